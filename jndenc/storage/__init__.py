"""Files behind URLs: on web servers, and in object stores such as S3."""
