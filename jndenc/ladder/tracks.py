"""Decide how a title's sound and subtitles go into its ladder."""

from dataclasses import replace
from pathlib import Path

from av.audio.stream import AudioStream
from av.stream import Stream

from jndenc.core.errors import UsageError
from jndenc.media.source import Source
from jndenc.output.containers import Container
from jndenc.output.streams import MappedStream, StreamPlan, codec_name, label

# Sound or picture that starts no further apart than this, in seconds, counts as starting together.
TOGETHER = 0.05
_STREAMED_SOUND = ("aac", "ac3", "eac3", "opus", "flac", "mp3")
# In bit/s.
_CHANNEL_RATE = 64_000
_MOST_RATE = 448_000
_MOST_SAMPLE_RATE = 48_000


def _is_text(stream: Stream) -> bool:
    context = stream.codec_context
    return stream.type == "subtitle" and context is not None and context.codec.text_sub


class Tracks:
    """`sounds` and `texts` are kept. `audio` is the setting of `Encoder`.

    The ladder starts `origin` seconds into the file, and its picture lasts for so many `seconds`.
    """

    def __init__(
        self, video: Source, audio: str | None, origin: float, seconds: float, scratch: Path
    ) -> None:
        self.origin = origin
        self._video = video
        self._seconds = seconds
        self._audio = audio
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
        self.sounds = list(map(self._aligned, plan.kept))

    def _check_copy(self, stream: Stream) -> None:
        video = self._video
        # AAC begins with up to two packets that are not heard.
        is_aligned = abs(video.start_of(stream) - video.start - self.origin) <= 2 * TOGETHER
        if codec_name(stream) not in _STREAMED_SOUND:
            why = "players do not stream its codec"
        elif video.shifts or not is_aligned:
            why = "it does not run from the start without a gap"
        else:
            return
        raise UsageError(
            f"{video.path}: {label(stream)} cannot be copied: {why}; leave `audio` out"
        )

    def _aligned(self, mapped: MappedStream) -> MappedStream:
        """Players ignore a late start and stall at an early end, so silence fills both."""
        stream = mapped.stream
        assert isinstance(stream, AudioStream)
        if mapped.codec == "copy":
            self._check_copy(stream)
            return mapped
        rate = min(stream.sample_rate or _MOST_SAMPLE_RATE, _MOST_SAMPLE_RATE)
        filters = [
            f"aresample={rate}:async=1:first_pts=0",
            mapped.filters,
            f"apad=whole_dur={self._seconds:.3f}",
        ]
        bitrate = mapped.bitrate
        if not self._audio:
            bitrate = str(min(_CHANNEL_RATE * (stream.channels or 2), _MOST_RATE))
        return replace(mapped, bitrate=bitrate, filters=",".join(filter(None, filters)))

    def seconds_of(self, stream: Stream) -> float:
        """How long a sound track must last at least. An edit list may hide its beginning."""
        track = self._video.packets.tracks[stream.index]
        hidden = max(self._video.start + self.origin - self._video.start_of(stream), 0)
        return min(track.seconds - hidden, self._video.seconds or track.seconds)

    def input_arguments(self) -> list[str]:
        """ffmpeg's options for reading the source on the ladder's clock."""
        kept = [*(mapped.stream for mapped in self.sounds), *self.texts]
        offset = float(self._video.unused_lead(kept)) - self.origin
        return ["-itsoffset", f"{offset:.6f}", *self._video.input_arguments()]
