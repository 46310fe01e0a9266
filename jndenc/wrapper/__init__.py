"""Split an ffmpeg command in two, with the stages in between.

The front ffmpeg decodes and runs the user's video filters. The back ffmpeg is the user's own
command, with its video taken from jndenc instead.
"""
