"""Probing, decoding, encoders and the ffmpeg process."""
