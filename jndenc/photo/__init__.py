"""Turn a photo into the bytes of a JPEG that reaches a PSNR."""
