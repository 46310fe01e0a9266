"""The wording of ffmpeg's log, which no other module knows.

Each module holds pure functions from text to plain values.
"""
