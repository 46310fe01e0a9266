"""Decide how a title's sound and subtitles go into its ladder."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from av.audio.stream import AudioStream
from av.stream import Stream

from jndenc.core.errors import UsageError
from jndenc.ladder.languages import language_tag
from jndenc.media.source import Source
from jndenc.output import layouts
from jndenc.output.containers import Container
from jndenc.output.streams import (
    MappedStream,
    StreamPlan,
    codec_name,
    encoded_sound,
    label,
    source_layouts,
)

# Sound or picture that starts no further apart than this, in seconds, counts as starting together.
TOGETHER = 0.05
# Copied sound may end this many seconds early; its last packet is then said to last so much longer.
_MOST_STRETCH = 0.4
_STREAMED_SOUND = ("aac", "ac3", "eac3", "opus", "flac", "mp3")
# In bit/s.
_CHANNEL_RATE = 64_000
_MOST_RATE = 448_000
_MOST_SAMPLE_RATE = 48_000


class Sound(NamedTuple):
    """One way in which the ladder has the sound `track` of this number."""

    track: int
    mapped: MappedStream


def _is_text(stream: Stream) -> bool:
    context = stream.codec_context
    return stream.type == "subtitle" and context is not None and context.codec.text_sub


def _codec_of(mapped: MappedStream) -> str | None:
    if mapped.codec == "copy":
        # PyAV names a stream by its decoder, such as mp3float.
        context = mapped.stream.codec_context
        return context.codec.canonical_name if context else codec_name(mapped.stream)
    encoder = mapped.codec.removeprefix("lib").removeprefix("fdk_")
    return encoder.removesuffix("lame").removesuffix("_fixed").removesuffix("_at")


def wanted_sound(video: Source, audio: str | None) -> list[Stream]:
    sounds = (stream for stream in video.all_streams if stream.type == "audio")
    return [] if audio == "none" else [s for s in sounds if video.packets.tracks[s.index].packets]


class Tracks:
    """`streams` are the sound tracks that are kept, and `texts` the subtitles.

    `sounds` has each of those `streams`, and then again as stereo AAC any that is not that, since
    only this plays everywhere. `audio` is the setting of `Encoder`. The ladder starts `origin`
    seconds into the file, and lasts for so many `seconds`.
    """

    def __init__(
        self, video: Source, audio: str | None, origin: float, seconds: float, scratch: Path
    ) -> None:
        self.origin = origin
        self.is_chosen = audio is not None
        self._video = video
        self._seconds = seconds
        others = [stream for stream in video.all_streams if stream.index != video.stream.index]
        sounds = [stream for stream in others if stream.type == "audio"]
        self.texts = list(filter(_is_text, others))
        self.warnings = [
            f"dropped {label(stream)}: a ladder holds one video, sound and text subtitles"
            for stream in others
            if stream.type != "audio" and not _is_text(stream)
        ]
        if video.container.chapters():
            self.warnings.append("dropped the chapters: a ladder has no place for them")
        if audio and not sounds:
            self.warnings.append("`audio` has no effect: there is no sound")
        wanted = [] if audio == "none" else sounds
        plan = StreamPlan(video, wanted, Container.named("mp4"), scratch / "a.mp4", audio or "aac")
        self.warnings += plan.warnings
        self.streams = [mapped.stream for mapped in plan.kept]
        own = list(map(Sound, range(len(plan.kept)), map(self._streamed, plan.kept)))
        others_than_usual = [sound for sound in own if not self._plays_everywhere(sound.mapped)]
        self.sounds = own + [Sound(n, self._stereo(m.stream)) for n, m in others_than_usual]
        self.warnings += [
            f"{label(stream)} is offered without a language, since that is no known code"
            for stream in (*self.streams, *self.texts)
            if not language_tag(stream.language)
        ]

    def _channels(self, stream: Stream) -> int:
        found = source_layouts(self._video, stream)
        return layouts.channel_count(layouts.widest(found)) if found else 2

    def _plays_everywhere(self, mapped: MappedStream) -> bool:
        return _codec_of(mapped) == "aac" and self._channels(mapped.stream) <= 2

    def _stereo(self, stream: Stream) -> MappedStream:
        channels = min(self._channels(stream), 2)
        mapped = encoded_sound(self._video, stream, "aac", str(_CHANNEL_RATE * channels))
        if self._channels(stream) > 2:
            # Without this, a mix of loud channels would clip.
            mixing = "aresample=out_chlayout=stereo:rematrix_maxval=1"
            mapped = replace(mapped, filters=",".join(filter(None, (mapped.filters, mixing))))
        return self._filled(mapped)

    def _as_aac(self, mapped: MappedStream) -> MappedStream:
        rate = min(_CHANNEL_RATE * self._channels(mapped.stream), _MOST_RATE)
        return self._filled(encoded_sound(self._video, mapped.stream, "aac", str(rate)))

    def _streamed(self, mapped: MappedStream) -> MappedStream:
        video = self._video
        stream = mapped.stream
        if not self.is_chosen:
            return self._as_aac(mapped)
        # AAC begins with up to two packets that are not heard.
        is_aligned = abs(video.start_of(stream) - video.start - self.origin) <= 2 * TOGETHER
        refusal = f"{video.path}: {label(stream)} cannot be"
        if _codec_of(mapped) not in _STREAMED_SOUND:
            how = "copied" if mapped.codec == "copy" else f"streamed as {mapped.codec}"
            raise UsageError(f"{refusal} {how}: players do not stream its codec; leave `audio` out")
        if mapped.codec != "copy":
            return self._filled(mapped)
        if video.shifts or not is_aligned:
            why = "it does not run from the start without a gap"
            raise UsageError(f"{refusal} copied: {why}; leave `audio` out")
        if video.end_of(stream) - video.start - self.origin < self._seconds - _MOST_STRETCH:
            why = "it ends early, and players would stall unless silence follows it"
            self.warnings.append(f"converted {label(stream)} to AAC: {why}")
            return self._as_aac(mapped)
        return mapped

    def _filled(self, mapped: MappedStream) -> MappedStream:
        """Players ignore a late start and stall at an early end, so silence fills both."""
        assert isinstance(mapped.stream, AudioStream)
        rate = min(mapped.stream.sample_rate or _MOST_SAMPLE_RATE, _MOST_SAMPLE_RATE)
        filters = [
            f"aresample={rate}:async=1:first_pts=0",
            mapped.filters,
            f"apad=whole_dur={self._seconds:.3f}",
        ]
        return replace(mapped, filters=",".join(filter(None, filters)))

    def seconds_of(self, stream: Stream) -> float:
        """How long a sound track must last at least. An edit list may hide its beginning."""
        track = self._video.packets.tracks[stream.index]
        hidden = max(self._video.start + self.origin - self._video.start_of(stream), 0)
        return min(track.seconds - hidden, self._video.seconds or track.seconds)

    def input_arguments(self) -> list[str]:
        """ffmpeg's options for reading the source on the ladder's clock."""
        offset = float(self._video.unused_lead([*self.streams, *self.texts])) - self.origin
        return ["-itsoffset", f"{offset:.6f}", *self._video.input_arguments()]
