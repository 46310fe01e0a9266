"""Read a ladder's folder, with none of jndenc's own readers."""

import functools
import os
import re
from pathlib import Path

import pytest


def listed(folder, playlist):
    found = re.findall(r"#EXTINF:([\d.]+),\n(.+)", (folder / playlist).read_text())
    return [(float(seconds), folder / name) for seconds, name in found]


def whole(folder, number):
    """One stream's header and segments, as a player joins them."""
    segments = (path for _, path in listed(folder, f"media_{number}.m3u8"))
    path = folder.with_name(f"whole-{number}.mp4")
    path.write_bytes(b"".join(p.read_bytes() for p in (folder / f"header-{number}.mp4", *segments)))
    return path


def tags(folder, name):
    lines = re.findall(rf"#EXT-X-{name}:(.*)", (folder / "master.m3u8").read_text("utf-8"))
    pairs = (re.findall(r'([A-Z-]+)=("[^"]*"|[^,]*)', line) for line in lines)
    return [{key: value.strip('"') for key, value in found} for found in pairs]


@functools.cache
def _schema():
    """MPD_SCHEMA may name a copy of ISO's DASH-MPD.xsd, which is not ours to distribute."""
    path = os.environ.get("MPD_SCHEMA") or Path(__file__).parent / "data/mpd-subset.xsd"
    return pytest.importorskip("xmlschema").XMLSchema(os.fspath(path), allow="local")


def validate_manifest(folder):
    _schema().validate((folder / "manifest.mpd").read_text("utf-8"))
