"""The files of a ladder's folder."""

import re

from jndenc.media.own_folder import OwnFolder

MASTER = "master.m3u8"
MANIFEST = "manifest.mpd"
PAGE = "index.html"
# As the DASH muxer takes them.
HEADER = "header-$RepresentationID$.mp4"
SEGMENT = "segment-$RepresentationID$-$Number%05d$.m4s"
_MEDIA = re.compile(r"media_\d+\.m3u8|header-\d+\.mp4|segment-\d+-\d+\.m4s|text-\d+\.(vtt|m3u8)")
FOLDER = OwnFolder("ladder", (MASTER, MANIFEST, PAGE), _MEDIA)


def playlist(stream: int) -> str:
    return f"media_{stream}.m3u8"


def header(stream: int) -> str:
    return f"header-{stream}.mp4"


def text(number: int, suffix: str = ".vtt") -> str:
    return f"text-{number}{suffix}"
