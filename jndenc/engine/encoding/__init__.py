"""Hand finished frames to an encoder, and its packets to an ffmpeg or a file."""
