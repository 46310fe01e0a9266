"""The versions of the programs that a comparison's figures depend on."""

import contextlib
import re
from fractions import Fraction

import av

import jndenc
from jndenc import ffmpeg
from jndenc.encoders import find_encoder
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.reports.compare_result import Versions

_SIDE = 256
_TRIAL = ("-f", "lavfi", "-i", f"color=s={_SIDE}x{_SIDE}", "-frames:v", "1")
# x264 and x265 write theirs into the stream. The others log it when they open.
_STATEMENTS = (
    r"x264 - (core \d+(?: r\d+\w*)?(?: [0-9a-f]+)?) -",
    r"x265 \(build \d+\) - ([\w.+-]+):",
    r"SVT-AV1 Encoder Lib (\S+)",
    r"\[lib(?:vpx|aom)[\w-]* @ \w+\] (v?\d+\.\d+\S*)",
    r"libvvenc version: (\S+)",
)


def _stated_in(text: str) -> str | None:
    found = (re.search(statement, text) for statement in _STATEMENTS)
    return next((match[1] for match in found if match), None)


def _in_ffmpeg(codec: str) -> str | None:
    done = ffmpeg.run(["-nostdin", "-hide_banner", *_TRIAL, "-c:v", codec, "-f", "nut", "-"])
    return _stated_in(done.stderr + done.stdout)


def _in_pyav(encoder: InProcessEncoder) -> str | None:
    context = av.CodecContext.create(encoder.name, "w")
    assert isinstance(context, av.VideoCodecContext)
    context.width = context.height = _SIDE
    context.pix_fmt = "yuv420p"
    context.time_base = Fraction(1, 25)
    if encoder.quiet_params:
        context.options = encoder.with_params({}, encoder.quiet_params)
    packets = []
    with contextlib.suppress(av.FFmpegError):
        packets = [*context.encode(av.VideoFrame(_SIDE, _SIDE, "yuv420p")), *context.encode(None)]
    return _stated_in(b"".join(map(bytes, packets)).decode("ascii", "replace"))


def program_versions(codec: str) -> Versions:
    encoder = find_encoder(codec)
    plain = _in_ffmpeg(encoder.name)
    return Versions(
        jndenc=jndenc.__version__,
        ffmpeg=ffmpeg.version(),
        pyav=av.__version__,
        encoder=_in_pyav(encoder) if isinstance(encoder, InProcessEncoder) else plain,
        plain_encoder=plain,
    )
