"""Decide before an encode that a video's original is to stay: by its mark, or from excerpts."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from jndenc.api.forecast import EXCERPT_FRAMES, forecast_from
from jndenc.api.job import EncodeJob
from jndenc.core.sizes import parse_size
from jndenc.core.streaming import Progress
from jndenc.encoders import find_encoder
from jndenc.encoders.options import parse_bitrate
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.rc.marks import Mark
from jndenc.settings import Encoder


class _Round(NamedTuple):
    """One try with so many `excerpts`, for a video of `least_length` times their frames or more.

    Its forecast settles the matter if it is `margin` times the largest size that would pay.
    """

    excerpts: int
    least_length: int
    margin: float


_ROUNDS = (
    _Round(excerpts=3, least_length=3, margin=1.3),
    _Round(excerpts=10, least_length=5, margin=1.12),
)
# Under this share of the largest size that would pay, no further round is tried.
_PROMISING = 0.9
# Without a target, an encode counts as coarser from this many steps of CRF above the mark's, or
# under this share of the source's bitrate.
_COARSER_CRF = 1.0
_COARSER_RATE = 0.9


class Kept(NamedTuple):
    """`encoded_bytes` is what the encode took or would take, if that is the reason."""

    reason: str
    encoded_bytes: int | None = None
    loses_content: bool = False


def for_losses(content: Sequence[str]) -> Kept:
    return Kept(f"an encode would lose {' and '.join(content)}", loses_content=True)


def pays(source_bytes: int, encoded_bytes: int, least: float) -> bool:
    """`least` is the share that must be saved."""
    return encoded_bytes < source_bytes and encoded_bytes <= (1 - least) * source_bytes


def too_little(source_bytes: int, encoded_bytes: int, is_forecast: bool = False) -> Kept:
    change = encoded_bytes / source_bytes - 1
    if is_forecast:
        outcome = f"{abs(change):.0%} {'larger' if change >= 0 else 'smaller'}"
        return Kept(f"excerpts show that the encode would be about {outcome}", encoded_bytes)
    if change >= 0:
        return Kept("the encode is no smaller", encoded_bytes)
    return Kept(f"the encode is only {-change:.1%} smaller", encoded_bytes)


def mark_of(path: Path) -> Mark | None:
    """It is in the first packet or in a tag."""
    with probe.open_input(path) as container:
        stream = probe.main_video(container, path)
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        first = next(probe.demux(container, stream), None)
        data = bytes(first) if first and first.size else b""
    return Mark.found_in(tags.get("encoder", "").encode(errors="replace") + b"\n" + data)


def _asks_for_less(video: Source, encoder: Encoder, mark: Mark) -> bool:
    size = video.path.stat().st_size
    picture = video.format.width, video.format.height
    target = encoder.target
    if isinstance(target, str) and mark.is_finer_than(target, *picture):
        return True
    if encoder.size is not None:
        return parse_size(encoder.size) < size
    if encoder.bitrate is not None:
        return parse_bitrate(encoder.bitrate) * (video.seconds or 0) < _COARSER_RATE * 8 * size
    if encoder.crf is None or target:
        return False
    crf = find_encoder(encoder.codec).crf_scale.to_x264(encoder.crf)
    return crf > mark.usual_crf(*picture) + _COARSER_CRF


def by_its_mark(video: Source, encoder: Encoder, mark: Mark) -> Kept | None:
    """Unless another codec, other filters or a coarser quality are asked for."""
    is_same_codec = video.stream.codec_context.codec.id == find_encoder(encoder.codec).codec_id
    is_changed = encoder.picture_changes and not mark.has_had(encoder.picture_changes)
    if not is_same_codec or is_changed or _asks_for_less(video, encoder, mark):
        return None
    return Kept(f"jndenc has encoded it already, for {mark.described}")


def by_excerpts(
    video: Source,
    open_job: Callable[[], AbstractContextManager[EncodeJob]],
    least: float,
    progress: Progress,
) -> Kept | None:
    """Only where it is clear that the encode would not save the share `least`."""
    size = video.path.stat().st_size
    largest = (1 - least) * size
    for trial in _ROUNDS:
        if (video.expected_frames or 0) < trial.least_length * trial.excerpts * EXCERPT_FRAMES:
            break
        with open_job() as job:
            forecast = forecast_from(job, trial.excerpts, progress)
        if forecast is None or forecast.bytes < _PROMISING * largest:
            break
        if forecast.bytes > trial.margin * largest:
            return too_little(size, forecast.bytes, is_forecast=True)
    return None
