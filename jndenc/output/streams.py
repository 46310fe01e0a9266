"""Decide before an encode how each other stream is kept: copied, else converted, else dropped."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from av.audio.stream import AudioStream
from av.stream import Stream

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError, InputError, UsageError
from jndenc.ffmpeg.log import failures, listing
from jndenc.media import probe
from jndenc.media.packets import MOST_PROBED
from jndenc.media.source import Source
from jndenc.output import layouts
from jndenc.output.containers import Container

# "" leaves the choice to ffmpeg, which takes the container's usual encoder.
_SOUND_ENCODERS = ("", "aac", "libopus", "ac3")
_TEXT_ENCODERS = ("mov_text", "srt", "webvtt")
_PICTURE_ENCODERS = ("dvdsub", "dvbsub")
# MPEG-TS takes these only in the form that camcorders and discs use.
_BLU_RAY_ONLY = {"pcm_bluray", "pgssub"}
_TRIAL_SECONDS = 0.3


@dataclass(frozen=True)
class MappedStream:
    """A source stream that -map takes to the output, with its encoder and filters there."""

    stream: Stream
    codec: str = "copy"
    bitrate: str = ""
    filters: str = ""

    def arguments(self, position: int) -> list[str]:
        options = {"c": self.codec, "b": self.bitrate, "filter": self.filters}
        return ffmpeg.as_arguments({k: v for k, v in options.items() if v}, str(position))


class _MuxTrial(NamedTuple):
    """`cause` is why it failed, unless the container is to blame. `layout` is that of its sound."""

    passed: bool
    cause: str = ""
    layout: str = ""


def codec_name(stream: Stream) -> str | None:
    return stream.codec_context.name if stream.codec_context else getattr(stream, "name", None)


def label(stream: Stream) -> str:
    details = [codec_name(stream), stream.language, stream.metadata.get("filename")]
    kind = "cover art" if probe.is_cover(stream) else stream.type
    known = ", ".join(detail for detail in details if detail and detail != "und")
    return f"{kind} stream {stream.index}" + (f" ({known})" if known else "")


def is_gopro_track(source: Source, stream: Stream) -> bool:
    return listing.is_gopro_metadata(source.listed_streams.get(f"0:{stream.index}", ""))


def source_layouts(source: Source, stream: Stream) -> set[str]:
    """All the channel layouts that a sound track is known to have."""
    found = source.packets.tracks[stream.index].layouts
    if isinstance(stream, AudioStream) and stream.codec_context and stream.channels:
        return found | {stream.layout.name}
    return found


def encoded_sound(source: Source, stream: Stream, encoder: str, bitrate: str = "") -> MappedStream:
    """Sound for an encoder, in a layout that players know and that suits its widest part."""
    filters = []
    if source.shifts:
        # Many players ignore gaps in the times of sound, so silence fills those at joins.
        filters.append("aresample=async=1:min_hard_comp=0.02")
    found = source_layouts(source, stream)
    codec = encoder.removeprefix("lib").removeprefix("fdk_")
    layout = layouts.layout_for(codec, layouts.widest(found)) if found else ""
    if layout and found != {layout}:
        filters.append(f"aformat=channel_layouts={layout}")
    return MappedStream(stream, encoder, bitrate, ",".join(filters))


class StreamPlan:
    """`kept` are those of the `streams` that the container takes.

    `audio` is the setting of `Encoder`. Trials are written to the file `trial`.
    """

    def __init__(
        self,
        source: Source,
        streams: Sequence[Stream],
        container: Container,
        trial: Path,
        audio: str | None,
    ) -> None:
        self._source = source
        self._container = container
        self._path = trial
        self._audio = audio
        self.warnings: list[str] = []
        blu_ray = container.name == "mpegts" and _BLU_RAY_ONLY & set(map(codec_name, streams))
        self._options = ["-mpegts_m2ts_mode", "1"] if blu_ray else []
        if source.path.is_file():
            self._check_unreached()
        wanted = [self._as_asked(stream) for stream in streams if self._has_content(stream)]
        are_copies = all(mapped.codec == "copy" for mapped in wanted)
        if are_copies and (not wanted or self._try(wanted).passed):
            self.kept = wanted
            return
        self.kept = [fitted for mapped in wanted if (fitted := self._fit(mapped))]
        if len(self.kept) > 1 and not self._try(self.kept).passed:
            self._keep_what_fits_together()

    def _check_unreached(self) -> None:
        far = f"first appears over {MOST_PROBED / 1e6:.0f} MB into the file"
        for kind in self._source.packets.unreached:
            if kind == "audio" and self._audio != "none":
                raise InputError(
                    f"{self._source.path}: a sound track {far}; copy all into MKV first, "
                    "with ffmpeg's -probesize and -analyzeduration as large as the file"
                )
            if kind != "audio":
                self.warnings.append(f"dropped a {kind} stream that {far}")

    def _has_content(self, stream: Stream) -> bool:
        if stream.type == "audio" and not self._source.packets.tracks[stream.index].packets:
            self.warnings.append(f"dropped {label(stream)}: it is empty")
            return False
        return True

    def _as_asked(self, stream: Stream) -> MappedStream:
        codec, _, bitrate = (self._audio or "copy").partition(":")
        if stream.type == "audio" and codec != "copy":
            return encoded_sound(self._source, stream, codec, bitrate)
        return MappedStream(stream)

    def _conversions(self, stream: Stream) -> Iterator[MappedStream]:
        if stream.codec_context is None:
            return
        if stream.type == "subtitle":
            is_pictures = stream.codec_context.codec.bitmap_sub
            for encoder in _PICTURE_ENCODERS if is_pictures else _TEXT_ENCODERS:
                yield MappedStream(stream, encoder)
        elif stream.type == "audio":
            for encoder in _SOUND_ENCODERS:
                mapped = encoded_sound(self._source, stream, encoder or self._container.usual_sound)
                yield replace(mapped, codec=encoder)
            # MXF takes no other rate.
            yield MappedStream(stream, "", filters="aresample=48000")

    def _remixing(self, mapped: MappedStream, trial: _MuxTrial) -> str:
        """What an encoder does to the channels of a sound track, or "" if it keeps them."""
        found = source_layouts(self._source, mapped.stream)
        if mapped.codec == "copy" or not (found and trial.layout):
            return ""
        before = layouts.widest(found)
        is_remixed = layouts.is_remixed(before, trial.layout)
        return f"mixed {label(mapped.stream)} from {before} to {trial.layout}" if is_remixed else ""

    def _keep(self, mapped: MappedStream, trial: _MuxTrial) -> MappedStream:
        if remixing := self._remixing(mapped, trial):
            self.warnings.append(remixing)
        return mapped

    def _fit(self, mapped: MappedStream) -> MappedStream | None:
        stream = mapped.stream
        name = self._container.name
        asked = self._try([mapped])
        if asked.passed:
            return self._keep(mapped, asked)
        if self._audio and stream.type == "audio":
            why = f"cannot be encoded ({asked.cause})" if asked.cause else f"does not fit in {name}"
            raise UsageError(
                f"{self._source.path}: under `audio` {self._audio}, {label(stream)} {why}; "
                "choose another codec, or leave the choice to jndenc"
            )
        refusal = f"it cannot be copied ({asked.cause})" if asked.cause else ""
        tried = []
        for conversion in self._conversions(stream):
            tried.append((conversion, trial := self._try([conversion])))
            if trial.passed and not self._remixing(conversion, trial):
                break
        if passing := [pair for pair in tried if pair[1].passed]:
            why = refusal or f"{name} cannot hold it as it is"
            self.warnings.append(f"converted {label(stream)}: {why}")
            return self._keep(*min(passing, key=lambda pair: bool(self._remixing(*pair))))
        cause = next((trial.cause for _, trial in tried if trial.cause), "")
        if tried and stream.type == "audio" and self._container.usual_sound:
            cause = cause or "it takes none of the usual codecs"
            raise EncoderError(
                f"{self._source.path}: {label(stream)} cannot be converted for {name} ({cause}); "
                'write .mkv, or leave the sound out with `audio="none"`'
            )
        why = refusal or f"{name} cannot hold it"
        if stream.type in ("audio", "subtitle") and stream.codec_context is None:
            why += ", and there is no decoder to convert it"
        elif cause and stream.type == "subtitle":
            why += f", and converting it fails ({cause})"
        self.warnings.append(f"dropped {label(stream)}: {why}")
        return None

    def _keep_what_fits_together(self) -> None:
        """Some containers take only one stream of a kind."""
        together: list[MappedStream] = []
        for mapped in self.kept:
            trial = self._try([*together, mapped])
            if trial.passed:
                together.append(mapped)
            else:
                why = trial.cause or f"{self._container.name} cannot hold it beside the others"
                self.warnings.append(f"dropped {label(mapped.stream)}: {why}")
        self.kept = together

    def _is_mangled(self, stream: Stream) -> bool:
        """MP4's muxer copies any data, but can describe only GoPro's."""
        is_data = stream.type == "data" and self._container.is_quicktime
        return is_data and not is_gopro_track(self._source, stream)

    def _trial_arguments(self, streams: Sequence[MappedStream]) -> list[str]:
        """The trial lasts until all sound, and all that is converted, has begun."""
        awaited = [m.stream for m in streams if m.stream.type == "audio" or m.codec != "copy"]
        starts = [self._source.start_of(stream) for stream in awaited]
        seconds = max(max(starts, default=0) - self._source.start, 0) + _TRIAL_SECONDS
        arguments = [*ffmpeg.QUIET, *self._source.input_arguments()]
        if self._container.needs_video:
            arguments += ["-f", "lavfi", "-i", f"color=s=64x64:d={_TRIAL_SECONDS}", "-map", "1"]
        for position, mapped in enumerate(streams, int(self._container.needs_video)):
            arguments += ["-map", f"0:{mapped.stream.index}", *mapped.arguments(position)]
        arguments += ["-t", f"{seconds:.3f}", "-map_metadata:g", "-1", "-map_chapters", "-1"]
        arguments += ["-metadata:s:v", "timecode=", *self.output_options]
        arguments += ["-f", self._container.name, "-y", ffmpeg.url(self._path)]
        return [*arguments, *ffmpeg.anchor_start([f"0:{self._source.stream.index}"])]

    @property
    def output_options(self) -> list[str]:
        """Nothing is written until a late track's encoder has begun, so the rest must queue."""
        return [*self._options, "-max_muxing_queue_size", str(10**7)]

    def _try(self, streams: Sequence[MappedStream]) -> _MuxTrial:
        """Write the first moments of these streams, and see whether they read back as such."""
        if any(self._is_mangled(mapped.stream) for mapped in streams):
            return _MuxTrial(False)
        arguments = self._trial_arguments(streams)
        if ffmpeg.succeeds(arguments, self._path, unless=failures.muxed_as_private_data):
            return self._read_back(streams)
        done = ffmpeg.run(arguments)
        is_refusal = not done.returncode or "Could not write header" in done.stderr
        return _MuxTrial(False, "" if is_refusal else failures.cause(done.stderr.splitlines()))

    def _read_back(self, streams: Sequence[MappedStream]) -> _MuxTrial:
        wanted = Counter(mapped.stream.type for mapped in streams)
        is_transport_stream = self._container.name == "mpegts"
        with (
            contextlib.suppress(InputError),
            probe.open_input(self._path, probe.WHOLE_FILE) as written,
        ):
            found = Counter(stream.type for stream in written.streams)
            data = {codec_name(stream) for stream in written.streams.data}
            renamed = data - {codec_name(mapped.stream) for mapped in streams}
            # MPEG-TS takes any subtitles, as data that nothing reads.
            is_hidden = is_transport_stream and found["subtitle"] < wanted["subtitle"]
            is_alike = found["audio"] == wanted["audio"] and found["data"] <= wanted["data"]
            sounds = [s.layout.name for s in written.streams.audio if s.codec_context]
            return _MuxTrial(is_alike and not (is_hidden or renamed), layout="".join(sounds[:1]))
        # Subtitles that begin later leave a file with nothing to read.
        return _MuxTrial(not (wanted["audio"] or is_transport_stream))
