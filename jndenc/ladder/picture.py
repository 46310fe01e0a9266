"""Bring a title's picture into a form that players take: progressive 4:2:0, of 8 or 10 bits."""

from dataclasses import replace
from typing import NamedTuple

from jndenc.core.errors import InputError, UsageError
from jndenc.encoders import find_encoder
from jndenc.engine.tone_mapping import is_hdr, to_sdr
from jndenc.ffmpeg import graph_text
from jndenc.media.formats import BT709, UNSPECIFIED, VideoFormat, layout
from jndenc.media.source import Source
from jndenc.pieces.title import filtered_format
from jndenc.settings import Encoder

_PIX_FMTS = {8: "yuv420p", 10: "yuv420p10le"}
# Players take untagged video of more rows than this for BT.709, and of fewer for BT.601.
_SD_ROWS = 576


class Picture(NamedTuple):
    """The filters `graph` give the `format`, which is encoded as `pix_fmt`."""

    graph: str | None
    format: VideoFormat
    pix_fmt: str
    notes: list[str]


def _depth(video: VideoFormat, encoder: Encoder) -> int:
    found = find_encoder(encoder.codec)
    if not found.streamed_depth:
        raise UsageError(f"a ladder's `codec` is x264, x265 or libsvtav1, not {encoder.codec}")
    if encoder.pix_fmt is None:
        return min(8 if video.depth == 8 else 10, found.streamed_depth)
    if encoder.pix_fmt not in _PIX_FMTS.values():
        raise UsageError(f"a ladder's `pix_fmt` is {' or '.join(_PIX_FMTS.values())}")
    return layout(encoder.pix_fmt)[1]


def _tagged(video: VideoFormat) -> VideoFormat:
    """Untagged, the small rungs of an HD title would be shown in other colours than the large."""
    colour = video.colour
    if colour.matrix != UNSPECIFIED or video.height <= _SD_ROWS:
        return video
    primaries, transfer = (
        BT709 if tag == UNSPECIFIED else tag for tag in (colour.primaries, colour.transfer)
    )
    colour = replace(colour, matrix=BT709, primaries=primaries, transfer=transfer)
    return replace(video, colour=colour)


def playable(video: Source, encoder: Encoder) -> Picture:
    if video.format.presentation.dolby_profile == 5 and not encoder.vf:
        raise InputError(
            f"{video.path}: only a Dolby Vision decoder shows its profile 5; convert it to HDR10"
        )
    given = filtered_format(video, encoder.vf)
    depth = _depth(given, encoder)
    added = []
    notes = []
    if given.field_order:
        added.append(f"bwdif=mode=send_field:parity={given.field_order}")
        notes.append("the video is deinterlaced, to a frame for each field; `vf` can do otherwise")
    loses_hdr = is_hdr(given) and depth == 8
    if loses_hdr:
        added.append(to_sdr(given))
        notes.append("HDR is tone-mapped to 8-bit SDR; x265 and libsvtav1 keep it, at 10 bits")
    graph = encoder.vf
    found = given
    if added:
        graph = graph_text.between("null", encoder.vf or "null", ",".join(added))
        found = filtered_format(video, graph)
    family, own_depth = layout(found.pix_fmt)
    if not encoder.pix_fmt and (own_depth > depth or family in ("yuv422p", "yuv444p")):
        notes.append(f"{found.pix_fmt} is reduced to {_PIX_FMTS[depth]}, which players take")
    # Dolby Vision's data describe one size of picture. What lies under them plays anywhere.
    shown = replace(found.presentation, dolby_profile=0)
    if loses_hdr:
        shown = replace(shown, ambient=())
        found = replace(found, colour=replace(found.colour, mastering=None, light=None))
    return Picture(graph, _tagged(replace(found, presentation=shown)), _PIX_FMTS[depth], notes)
