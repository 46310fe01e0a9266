"""The filters that turn HDR into 8-bit SDR. Eight bits of HDR would show bands."""

from jndenc.ffmpeg import graph_text
from jndenc.media.formats import UNSPECIFIED, VideoFormat
from jndenc.models.hdr import HLG, PQ

_BT2020 = 9
# HDR's reference white, 203 cd/m², becomes SDR's, and what is brighter is squeezed in below it.
_TO_SDR = (
    "zscale=t=linear:npl=203,format=gbrpf32le,zscale=p=bt709,tonemap=mobius:desat=0,"
    "zscale=t=bt709:m=bt709:r=tv:d=ordered,format=yuv420p"
)
_HDR_SIDE_DATA = (
    "MASTERING_DISPLAY_METADATA",
    "CONTENT_LIGHT_LEVEL",
    "AMBIENT_VIEWING_ENVIRONMENT",
    "DYNAMIC_HDR_PLUS",
    "DOVI_RPU_BUFFER",
    "DOVI_METADATA",
)
_WITHOUT_HDR_METADATA = ",".join(f"sidedata=mode=delete:type={kind}" for kind in _HDR_SIDE_DATA)


def is_hdr(video: VideoFormat) -> bool:
    return video.colour.transfer in (PQ, HLG)


def to_sdr(video: VideoFormat) -> str:
    """For frames of this format."""
    colour = video.colour
    matrix, primaries = (
        _BT2020 if tag == UNSPECIFIED else tag for tag in (colour.matrix, colour.primaries)
    )
    tags = f"colorspace={matrix}:color_primaries={primaries}:color_trc={colour.transfer}"
    return f"setparams={tags},{_TO_SDR}"


def with_tone_mapping(graph: str | None, video: VideoFormat) -> str:
    """After a `graph` that gives frames of this format. Nothing that describes HDR is left."""
    return graph_text.between("null", graph or "null", f"{to_sdr(video)},{_WITHOUT_HDR_METADATA}")
