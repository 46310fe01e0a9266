"""The ffmpeg command that writes an encode together with the rest of its source."""

import mmap
import re
from pathlib import Path

from av.stream import Disposition, Stream

from jndenc import ffmpeg
from jndenc.engine.encoding.piping import PipedStream
from jndenc.engine.plan import EncodePlan
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.output.containers import Container
from jndenc.output.streams import MappedStream, StreamPlan, label

# mkvmerge's statistics of the old video stream.
_STALE_TAG = re.compile(r"(BPS|NUMBER_OF_(BYTES|FRAMES)|_STATISTICS_\w+)(-\w+)?")
_COVER_TYPES = {"mjpeg": ("image/jpeg", "jpg"), "png": ("image/png", "png")}
# Phones name their keys for date, place and camera so.
_PHONE_KEYS = ("com.apple.", "com.android.")
_KEEPS_ANY_TAG = {"matroska", "webm", "nut", "flv", "asf"}
_BRANDS = ("major_brand", "minor_version", "compatible_brands")


def _dispositions(stream: Stream) -> str:
    return "+".join(str(flag.name) for flag in Disposition if stream.disposition & flag) or "0"


class Muxer:
    """The arguments that join a new video stream, input 1, with the rest of a source, input 0.

    `audio` is the setting of `Encoder`. `streams` are those of the source that the output keeps.
    """

    def __init__(
        self, source: Source, container: Container, suffix: str, scratch: Path, audio: str | None
    ) -> None:
        self._source = source
        self._container = container
        self.warnings: list[str] = []
        self._attachments: list[tuple[Path, str, str]] = []
        others = [s for s in source.all_streams if s.index != source.stream.index]
        if audio and not any(stream.type == "audio" for stream in others):
            self.warnings.append("`audio` has no effect: there is no sound")
        others = [s for s in others if not (audio == "none" and s.type == "audio")]
        if not source.path.is_file():
            self.warnings += [f"dropped {label(s)}: a pipe is read only once" for s in others]
            others = []
        others = [stream for stream in others if not self._rebuilt(stream, scratch)]
        plan = StreamPlan(source, others, container, scratch / f"trial{suffix}", audio)
        self.streams = plan.kept
        self.warnings += plan.warnings
        self._options = plan.output_options
        self._all_tags = self._needs_all_tags()

    def _rebuilt(self, stream: Stream, scratch: Path) -> bool:
        """Handle a stream that reaches the output in another form than a stream."""
        if stream.type == "data":
            # Muxers make timecode and chapter tracks anew, from the tag and the chapter list.
            chapters = stream.metadata.get("handler_name") == "SubtitleHandler"
            return "timecode" in stream.metadata or bool(
                chapters and self._source.container.chapters()
            )
        if not (probe.is_cover(stream) and self._container.name == "matroska"):
            return False
        # Matroska keeps posters as attachments; as a stream it would be a second video.
        mime, extension = _COVER_TYPES.get(stream.codec_context.name, ("image/bmp", "bmp"))
        poster = scratch / f"cover{stream.index}"
        extract = ["-map", f"0:{stream.index}", "-c", "copy", "-f", "data", ffmpeg.url(poster)]
        if ffmpeg.succeeds([*ffmpeg.QUIET, *self._source.input_arguments(), *extract], poster):
            name = stream.metadata.get("filename", f"cover.{extension}")
            self._attachments.append((poster, mime, name))
        else:
            self.warnings.append(f"dropped {label(stream)}: it cannot be read")
        return True

    def _needs_all_tags(self) -> bool:
        if not any(key.startswith(_PHONE_KEYS) for key in self._source.container.metadata):
            return False
        # ffmpeg writes either these keys or cover art into an MP4, and the cover matters more.
        if self._container.is_quicktime and not any(probe.is_cover(m.stream) for m in self.streams):
            return True
        if self._container.name not in _KEEPS_ANY_TAG:
            self.warnings.append("dropped the camera's keys for date and place; .mkv keeps them")
        return False

    @property
    def video_number(self) -> int:
        """The new video's place among the output's moving pictures."""
        moving = (m.stream for m in self.streams if m.stream.type == "video")
        return sum(s.index < self._source.stream.index and not probe.is_cover(s) for s in moving)

    def arguments(
        self, video: PipedStream, plan: EncodePlan, output: Path, mark: str = ""
    ) -> list[str]:
        """A `mark` takes the place of the encoder's name."""
        source = self._source
        main = source.stream
        container = self._container
        piped = video.input_arguments(-source.unused_lead([m.stream for m in self.streams]))
        ending = [*self._options, *container.output_arguments(plan, output, self._all_tags)]
        if not source.path.is_file():
            return [*ffmpeg.QUIET, *piped, *container.video_options(video, plan, 0), *ending]
        arguments = [*ffmpeg.QUIET, *source.input_arguments(), *piped, "-map_metadata", "0"]
        if self._all_tags:
            arguments += [word for key in _BRANDS for word in ("-metadata", f"{key}=")]
        if self._all_tags and (date := source.container.metadata.get("creation_time")):
            # ffmpeg reads a date that is stored twice as a list, and then writes none.
            arguments += ["-metadata", f"creation_time={date}"]
        streams = [*self.streams, MappedStream(main, "")]
        # MXF wants its video first.
        leading = main if container.needs_video else None
        streams.sort(
            key=lambda m: (m.stream is not leading, m.stream.type == "attachment", m.stream.index)
        )
        for position, mapped in enumerate(streams):
            stream = mapped.stream
            arguments += ["-map", "1:0" if stream is main else f"0:{stream.index}"]
            arguments += mapped.arguments(position)
            arguments += [f"-map_metadata:s:{position}", f"0:s:{stream.index}"]
            arguments += [f"-disposition:{position}", _dispositions(stream)]
            if stream is main:
                arguments += container.video_options(video, plan, position)
                if mark:
                    arguments += [f"-metadata:s:{position}", f"encoder={mark}"]
            if mapped.codec != "copy":
                for tag in filter(_STALE_TAG.fullmatch, stream.metadata):
                    arguments += [f"-metadata:s:{position}", f"{tag}="]
        for position, (poster, mime, name) in enumerate(self._attachments, len(streams)):
            arguments += ["-attach", ffmpeg.url(poster), f"-metadata:s:{position}"]
            arguments += [f"mimetype={mime}", f"-metadata:s:{position}", f"filename={name}"]
        return [*arguments, *ending, *ffmpeg.anchor_start([f"0:{main.index}"])]

    def finish(self, output: Path) -> None:
        """Rename the key that repeats the file's own date, which ffmpeg would read back as two."""
        if self._all_tags:
            with output.open("r+b") as file, mmap.mmap(file.fileno(), 0) as data:
                place = data.find(b"mdtacreation_time", 0, data.find(b"ilst"))
                if place >= 0:
                    data[place : place + 17] = b"mdtacreation_date"
