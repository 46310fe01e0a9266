"""Encode a title in segments, at several sizes: the ground of ladders and of a size limit."""
