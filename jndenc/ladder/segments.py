"""Have ffmpeg put each rung and each sound track into MP4, and cut those into segments.

Streams are numbered from the top rung down, one codec after another, and the sound follows.
"""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.audio.stream import AudioStream
from av.video.stream import VideoStream

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError
from jndenc.core.planes import Array
from jndenc.engine.encoding.piping import Outlet, PipedStream, mp4_time_base, to_file
from jndenc.engine.plan import EncodePlan
from jndenc.ladder import fragments, names
from jndenc.ladder.codec_strings import codec_string
from jndenc.ladder.fragments import Sample
from jndenc.ladder.subtitles import corrected_vtt
from jndenc.ladder.tracks import Tracks
from jndenc.pieces import joining
from jndenc.rc.reencoding import segment_rates
from jndenc.stock import boxes

# The header of such a file serves for segments too. AC-3's needs a first packet, hence the delay.
_AS_FRAGMENTS = (
    *("-f", "mp4", "-movflags", "+delay_moov+default_base_moof", "-frag_duration", "10000000"),
    *("-strict", "unofficial", "-map_metadata:g", "-1", "-map_chapters", "-1"),
)


class Joined(NamedTuple):
    """A whole rung in the file `path`, as it would be piped to ffmpeg."""

    path: Path
    stream: PipedStream


def join_rung(pieces: Sequence[joining.Piece], plan: EncodePlan, path: Path) -> Joined:
    file = to_file(path, global_header=True)
    sent: list[PipedStream] = []

    def noting(stream: PipedStream) -> AbstractContextManager[Outlet]:
        sent.append(stream)
        return file.open(stream)

    joining.join(pieces, plan, replace(file, open=noting))
    return Joined(path, replace(sent[0], pts=0))


def mux_rung(rung: Joined) -> Path:
    """Replace its file by an MP4."""
    stream = rung.stream
    path = rung.path.with_suffix(".mp4")
    options = stream.output_options(mp4_time_base(1 / stream.video.rate))
    if stream.encoder.quicktime_tag:
        options["tag"] = stream.encoder.quicktime_tag
    arguments = [*ffmpeg.QUIET, "-y", *stream.input_arguments(url=ffmpeg.url(rung.path))]
    arguments += [*ffmpeg.as_arguments(options, "0"), *_AS_FRAGMENTS, ffmpeg.url(path)]
    with ffmpeg.Process(arguments) as process:
        process.wait("joining a rung")
    rung.path.unlink()
    return path


def mux_tracks(tracks: Tracks, main: int, work: Path, folder: Path) -> list[Path]:
    """Write the subtitles into `folder`, and return an MP4 for each sound.

    `main` is the index of the source's video.
    """
    if not (tracks.sounds or tracks.texts):
        return []
    paths = [work / f"sound-{number}.mp4" for number in range(len(tracks.sounds))]
    arguments = [*ffmpeg.QUIET, "-y", *tracks.input_arguments()]
    for sound, path in zip(tracks.sounds, paths, strict=True):
        arguments += ["-map", f"0:{sound.mapped.stream.index}", *sound.mapped.arguments(0)]
        arguments += [*_AS_FRAGMENTS, ffmpeg.url(path)]
    texts = [folder / names.text(number) for number in range(len(tracks.texts))]
    for stream, path in zip(tracks.texts, texts, strict=True):
        arguments += ["-map", f"0:{stream.index}", "-c", "webvtt", ffmpeg.url(path)]
    with ffmpeg.Process([*arguments, *ffmpeg.anchor_start([f"0:{main}"])]) as process:
        process.wait("writing the ladder's sound and subtitles")
    for path in texts:
        path.write_bytes(corrected_vtt(path.read_text("utf-8", "replace")).encode())
    return paths


@dataclass(frozen=True)
class Rendition:
    """One stream's segments. `edges` has the time at which each begins, and then the end.

    Times count in ticks, `scale` to the second. `key_bytes` are as in `fragments.Timing`.
    """

    number: int
    codecs: str
    scale: int
    edges: list[int]
    sizes: Array
    key_bytes: Array
    channels: int = 0
    sample_rate: int = 0

    @property
    def playlist(self) -> str:
        return names.playlist(self.number)

    @property
    def files(self) -> list[str]:
        return [names.segment(self.number, place) for place in range(len(self.sizes))]

    @property
    def seconds(self) -> Array:
        return np.diff(self.edges) / self.scale

    def mean_of(self, sizes: Array) -> int:
        """In bit/s, for so many bytes of each segment."""
        return round(8 * sizes.sum() / self.seconds.sum())

    def peak_of(self, sizes: Array) -> int:
        return int(np.ceil(8 * segment_rates(sizes, self.seconds).max()))

    @property
    def bitrate(self) -> int:
        return self.mean_of(self.sizes)

    @property
    def peak(self) -> int:
        return self.peak_of(self.sizes)


class _Packet(NamedTuple):
    pts: int
    duration: int
    data: bytes


class WholeStream:
    """An MP4 from `mux_rung` or `mux_tracks`, which becomes the stream of this `number`."""

    def __init__(self, path: Path, number: int) -> None:
        self.path = path
        self._number = number
        with av.open(ffmpeg.url(path)) as container:
            stream = container.streams[0]
            assert isinstance(stream, AudioStream | VideoStream)
            self._scale = Fraction(stream.time_base or 1).denominator
            self._codecs = codec_string(stream)
            self._is_video = isinstance(stream, VideoStream)
            self._channels = getattr(stream.codec_context, "channels", 0)
            self._sample_rate = getattr(stream.codec_context, "sample_rate", 0)
        self._shown: list[int] = []
        self._end = 0
        for packet in self._packets():
            self._shown.append(packet.pts)
            self._end = max(self._end, packet.pts + packet.duration)
        if not self._shown:
            raise EncoderError(f"{names.playlist(number)} has no packets")

    def _packets(self) -> Iterator[_Packet]:
        with av.open(ffmpeg.url(self.path)) as container:
            for packet in container.demux():
                if packet.size:
                    yield _Packet(packet.pts or 0, packet.duration or 0, bytes(packet))

    @property
    def end(self) -> float:
        return self._end / self._scale

    @property
    def reordering(self) -> int:
        """The most frames that are decoded before one of this video's, and shown after it."""
        ranks = np.argsort(np.argsort(self._shown))
        return int((np.arange(len(ranks)) - ranks).max())

    def _write(
        self, folder: Path, delay: int, edges: list[int], parts: Iterable[tuple[int, list[Sample]]]
    ) -> Rendition:
        """`parts` has each segment's decoding time and samples."""
        with boxes.mapped(self.path) as whole:
            (folder / names.header(self._number)).write_bytes(fragments.header(whole, delay))
        sizes = []
        key_bytes = []
        for place, (start, samples) in enumerate(parts):
            data = fragments.fragment(place + 1, start, samples, self._is_video)
            sizes.append((folder / names.segment(self._number, place)).write_bytes(data))
            key_bytes.append(fragments.timing_of(data).key_bytes)
        measures = edges, np.array(sizes), np.array(key_bytes), self._channels, self._sample_rate
        return Rendition(self._number, self._codecs, self._scale, *measures)

    def cut_video(
        self, folder: Path, plan: Sequence[range], end: float, delay_seconds: float
    ) -> Rendition:
        """Into segments of the frames in `plan`. The last frame is shown until `end`."""
        if len(self._shown) != plan[-1].stop:
            counts = f"{len(self._shown)} of {plan[-1].stop} frames"
            raise EncoderError(f"{names.playlist(self._number)} shows {counts}")
        delay = round(delay_seconds * self._scale)
        first = self._shown[0]
        last_end = max(round(end * self._scale), max(self._shown) - first + 1)
        edges = [*(self._shown[span.start] - first for span in plan), last_end]

        def parts() -> Iterator[tuple[int, list[Sample]]]:
            packets = self._packets()
            for span, stop in zip(plan, edges[1:], strict=True):
                own = list(itertools.islice(packets, len(span)))
                shown = [packet.pts - first for packet in own]
                decoded = fragments.decoding_times(shown, delay)
                durations = np.diff([*decoded, stop]).tolist()
                offsets = (np.subtract(shown, decoded) + delay).tolist()
                yield decoded[0], list(map(Sample, (p.data for p in own), durations, offsets))

        return self._write(folder, delay, edges, parts())

    def write_key_frames(self, path: Path, plan: Sequence[range]) -> None:
        """An MP4 of each segment's first frame alone, a second apart."""
        starts = {span.start for span in plan}
        keys = (packet.data for number, packet in enumerate(self._packets()) if number in starts)
        with boxes.mapped(self.path) as whole, path.open("wb") as file:
            file.write(fragments.header(whole, 0))
            for place, data in enumerate(keys):
                samples = [Sample(data, self._scale)]
                file.write(fragments.fragment(place + 1, place * self._scale, samples, True))

    def cut_sound(self, folder: Path, cuts: Sequence[float], end: float) -> Rendition:
        """At the packets nearest to these `cuts`, in seconds. The last lasts until `end`."""
        shown = self._shown
        # What lies before 0 only prepares the decoder.
        delay = max(-shown[0], 0)
        middles = np.convolve(shown, [0.5, 0.5], "valid").tolist() if shown[1:] else []
        nearest = {bisect.bisect(middles, cut * self._scale) for cut in cuts}
        starts = [0, *sorted(place for place in nearest if place and shown[place] > 0)]
        stop = max(round(end * self._scale), shown[-1] + 1)
        durations = np.diff([*shown, stop]).tolist()

        def parts() -> Iterator[tuple[int, list[Sample]]]:
            samples = map(Sample, (packet.data for packet in self._packets()), durations)
            for start, following in itertools.pairwise([*starts, len(shown)]):
                yield shown[start] + delay, list(itertools.islice(samples, following - start))

        edges = [0, *(shown[place] for place in starts[1:]), stop]
        return self._write(folder, delay, edges, parts())
