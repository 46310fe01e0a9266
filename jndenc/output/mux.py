"""The ffmpeg command that writes an encode together with the rest of its source."""

import re
from datetime import UTC
from pathlib import Path

from av.stream import Disposition, Stream

from jndenc import ffmpeg
from jndenc.core.errors import InputError
from jndenc.engine.encoding.piping import PipedStream
from jndenc.engine.plan import EncodePlan
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.output.carried_boxes import Carried, copyable_tracks
from jndenc.output.containers import Container
from jndenc.output.streams import MappedStream, StreamPlan, is_gopro_track, label
from jndenc.stock import holdings, tags
from jndenc.stock.video import is_rebuilt, metadata_stock, read_opening

# mkvmerge's statistics of the old video stream.
_STALE_TAG = re.compile(r"(BPS|NUMBER_OF_(BYTES|FRAMES)|_STATISTICS_\w+)(-\w+)?")
_COVER_TYPES = {"mjpeg": ("image/jpeg", "jpg"), "png": ("image/png", "png")}
# Photo libraries take a video's local time and zone from this key.
_LOCAL_TIME_KEY = "com.apple.quicktime.creationdate"
# A file that starts within so many seconds of 0 keeps its times.
_SAME_START = 0.002


def _dispositions(stream: Stream) -> str:
    return "+".join(str(flag.name) for flag in Disposition if stream.disposition & flag) or "0"


class Muxer:
    """The arguments that join a new video stream, input 1, with the rest of a source, input 0.

    `audio` is the setting of `Encoder`. `keeps_times` says that no filter may have moved a frame.
    `streams` are those of the source that ffmpeg copies or converts, and `dropped` names those
    that the output will lack.
    """

    def __init__(
        self,
        source: Source,
        container: Container,
        suffix: str,
        scratch: Path,
        audio: str | None,
        keeps_times: bool = True,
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
        self._is_same_family = container.is_quicktime and "mov" in source.container.format.name
        self._keeps_times = keeps_times and abs(source.start) < _SAME_START
        self._copied_tracks = self._tracks_to_copy(others)
        others = [stream for stream in others if stream.id not in self._copied_tracks]
        plan = StreamPlan(source, others, container, scratch / f"trial{suffix}", audio)
        self.streams = plan.kept
        self.warnings += plan.warnings
        self._options = plan.output_options
        kept = {mapped.stream.index for mapped in plan.kept}
        self.dropped = [
            label(stream)
            for stream in others
            if stream.index not in kept and source.packets.tracks[stream.index].packets
        ]
        is_file = source.path.is_file()
        self._opening = read_opening(source.path, source.stream.index) if is_file else None

    def _rebuilt(self, stream: Stream, scratch: Path) -> bool:
        """Handle a stream that reaches the output in another form than a stream."""
        if stream.type == "data":
            return is_rebuilt(stream, self._source.container)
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

    def _tracks_to_copy(self, streams: list[Stream]) -> set[int]:
        """The numbers of the data tracks that ffmpeg would mangle, and that jndenc can copy."""
        source = self._source
        ids = [s.id for s in streams if s.type == "data" and not is_gopro_track(source, s)]
        if not (ids and self._is_same_family and self._keeps_times):
            return set()
        return copyable_tracks(source.path, ids)

    def _dates(self) -> dict[str, str]:
        """The tags that keep the source's date, where copying its own would not."""
        own = {k.lower(): v for k, v in tags.meaningful(self._source.container.metadata).items()}
        # Some cameras date only their tracks.
        date = own.get("creation_time") or self._source.stream.metadata.get("creation_time")
        dates = {"creation_time": date} if date else {}
        if recorded := self._opening and self._opening.recorded:
            # A time without a zone is taken for UTC, so that it reads the same everywhere.
            universal = recorded.replace(tzinfo=recorded.tzinfo or UTC).astimezone(UTC)
            dates.setdefault("creation_time", f"{universal:%Y-%m-%dT%H:%M:%SZ}")
            dates["date"] = recorded.isoformat()
        elif self._container.name == "avi" and dates:
            # ffmpeg writes no other date into an AVI.
            dates["date"] = dates["creation_time"]
        return {key: value for key, value in dates.items() if key != "date" or key not in own}

    @property
    def video_number(self) -> int:
        """The new video's place among the output's moving pictures."""
        moving = (m.stream for m in self.streams if m.stream.type == "video")
        return sum(s.index < self._source.stream.index and not probe.is_cover(s) for s in moving)

    def _in_order(self) -> list[MappedStream]:
        """All that ffmpeg writes, with the video."""
        main = self._source.stream
        # MXF wants its video first.
        leading = main if self._container.needs_video else None
        return sorted(
            [*self.streams, MappedStream(main, "")],
            key=lambda m: (m.stream is not leading, m.stream.type == "attachment", m.stream.index),
        )

    def arguments(
        self, video: PipedStream, plan: EncodePlan, output: Path, mark: str = ""
    ) -> list[str]:
        """A `mark` takes the place of the encoder's name."""
        source = self._source
        main = source.stream
        container = self._container
        piped = video.input_arguments(-source.unused_lead([m.stream for m in self.streams]))
        ending = [*self._options, *container.output_arguments(plan, output)]
        if not source.path.is_file():
            return [*ffmpeg.QUIET, *piped, *container.video_options(video, plan, 0), *ending]
        arguments = [*ffmpeg.QUIET, *source.input_arguments(), *piped, "-map_metadata", "0"]
        for key, value in self._dates().items():
            arguments += ["-metadata", f"{key}={value}"]
        streams = self._in_order()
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

    def _keys_for(self, output: Path) -> dict[str, str]:
        """The source's tags that an MP4 or MOV has no field for, named as phones would."""
        written = metadata_stock(output)
        keys = {
            key.lower().replace(".iso6709", ".ISO6709"): value
            for key, value in tags.meaningful(self._source.container.metadata).items()
            if holdings.missing(holdings.of_text(tags.NAME, key, value), written)
        }
        if recorded := self._opening and self._opening.recorded:
            keys.setdefault(_LOCAL_TIME_KEY, f"{recorded:%Y-%m-%dT%H:%M:%S%z}")
        return keys

    def _carried(self, output: Path) -> Carried:
        if not self._is_same_family:
            return Carried(keys=self._keys_for(output))
        old_ids = [m.stream.id for m in self._in_order() if not probe.is_cover(m.stream)]
        with probe.open_input(output) as written:
            new_ids = [stream.id for stream in written.streams if not probe.is_cover(stream)]
        ids = dict(zip(old_ids, new_ids, strict=False))
        return Carried(self._source.path, ids, self._copied_tracks, self._keeps_times)

    def finish(self, output: Path) -> None:
        """Add what ffmpeg leaves out of an MP4 or MOV."""
        if self._container.is_quicktime and self._source.path.is_file():
            self._carried(output).add_to(output)

    def metadata_losses(self, output: Path) -> list[str]:
        """Warnings for the source's tags, boxes and trailers that a finished output lacks."""
        if not self._opening:
            return []
        before = metadata_stock(self._source.path, self._opening)
        if all(holding.is_optional for holding in before):
            return []
        try:
            with probe.open_input(output) as written:
                index = probe.main_video(written, output).index
            after = metadata_stock(output, read_opening(output, index))
        except InputError:
            # A bare stream that cannot be probed has no place for any of them.
            after = []
        return [
            f"dropped {phrase}" for phrase in holdings.describe(holdings.missing(before, after))
        ]
