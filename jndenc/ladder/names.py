"""The files of a ladder's folder. Streams are numbered as in `segments`."""

import re

from jndenc.media.own_folder import OwnFolder

MASTER = "master.m3u8"
MANIFEST = "manifest.mpd"
PAGE = "index.html"
# As DASH's templates have them.
HEADER = "header-$RepresentationID$.mp4"
SEGMENT = "segment-$RepresentationID$-$Number%05d$.m4s"
# A folder, and the files in it.
THUMBNAILS = "thumbnails"
THUMBNAIL_INDEX = "index.vtt"
SHEET = "sheet-%d.jpg"

_MEDIA = (
    r"(media|iframes)_\d+\.m3u8|header-\d+\.mp4|segment-\d+-\d+\.m4s|text-\d+\.(vtt|m3u8)"
    r"|thumbnails/(index\.vtt|sheet-\d+\.jpg)"
)
FOLDER = OwnFolder("ladder", (MASTER, MANIFEST, PAGE), re.compile(_MEDIA), (THUMBNAILS,))


def playlist(stream: int) -> str:
    return f"media_{stream}.m3u8"


def key_frames(stream: int) -> str:
    return f"iframes_{stream}.m3u8"


def header(stream: int) -> str:
    return f"header-{stream}.mp4"


def segment(stream: int, place: int) -> str:
    """`place` counts from 0."""
    return f"segment-{stream}-{place + 1:05}.m4s"


def text(number: int, suffix: str = ".vtt") -> str:
    return f"text-{number}{suffix}"
