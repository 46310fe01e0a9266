"""Containers for one video file, and what ffmpeg needs to be told to write each well."""

import contextlib
import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import av
from av.format import Flags

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError, JndencError, UsageError
from jndenc.encoders import encoder_named, find_encoder
from jndenc.engine.encoding.piping import PipedStream, encoder_tag
from jndenc.engine.plan import EncodePlan
from jndenc.media.source import Source

_QUICKTIME = {"mp4", "mov", "ipod", "3gp", "3g2", "f4v"}


@dataclass(frozen=True)
class Container:
    name: str
    global_header: bool

    @classmethod
    def for_path(cls, path: Path) -> "Container":
        """The container that a file name's extension selects."""
        try:
            with av.open(f"file:unwritten{path.suffix}", "w") as container:
                name = container.format.name
                flags = Flags(container.format.flags)
        except (ValueError, av.FFmpegError):
            raise UsageError(
                f"{path}: the extension names no container; use .mp4, .mkv or another of ffmpeg's"
            ) from None
        if Flags.no_file in flags:
            remedy = "use .mp4 or .mkv"
            if name == "image2":
                remedy += ", or `jndenc jpeg` for a photo"
            raise UsageError(f"{path}: {name} is not one video file; {remedy}")
        return cls(name, Flags.global_header in flags)

    @classmethod
    def named(cls, name: str) -> "Container":
        """The container with this extension, or with this name in ffmpeg."""
        with contextlib.suppress(UsageError):
            return cls.for_path(Path(f"video.{name.lstrip('.')}"))
        with contextlib.suppress(ValueError):
            flags = Flags(av.ContainerFormat(name, "w").flags)
            if Flags.no_file not in flags:
                return cls(name, Flags.global_header in flags)
        raise UsageError(f'`format` {name!r} names no container for one file; use "mp4" or "mkv"')

    @property
    def is_quicktime(self) -> bool:
        return self.name in _QUICKTIME

    @property
    def needs_video(self) -> bool:
        """MXF takes no sound without a video, which must come first."""
        return self.name.startswith("mxf")

    @property
    def usual_sound(self) -> str:
        """The encoder that ffmpeg chooses for sound; "" if the container holds none."""
        with av.open("file:unwritten", "w", format=self.name) as container:
            name = container.default_audio_codec
        return "" if name == "none" else name

    def check_codec(self, codec: str, path: Path) -> None:
        """Refuse at once the pair that users try most; the muxer judges the others."""
        if self.name == "webm" and not encoder_named(codec).fits_webm:
            raise EncoderError(
                f"{path}: WebM cannot hold {codec}'s video; "
                "set `codec` to libvpx-vp9 or libsvtav1, or write .mp4 or .mkv"
            )

    def video_options(self, stream: PipedStream, plan: EncodePlan, index: int) -> list[str]:
        """ffmpeg's options for writing an encode as the stream `index`."""
        options = stream.output_options(stream.time_base(self.name))
        if stream.raw:
            options |= plan.options
        if self.is_quicktime and plan.encoder.quicktime_tag:
            options["tag"] = plan.encoder.quicktime_tag
        tag = [f"-metadata:s:{index}", encoder_tag(plan.codec)]
        return [*ffmpeg.as_arguments(options, str(index)), *tag]

    def output_arguments(self, plan: EncodePlan, path: Path) -> list[str]:
        options = []
        if self.is_quicktime:
            options = ["-movflags", "+faststart"]
            if plan.coded.presentation.needs_mp4:
                options += ["-strict", "unofficial"]
        return [*options, "-f", self.name, "-y", ffmpeg.url(path)]


@functools.cache
def can_hold(suffix: str, codec: str) -> bool:
    """Whether a file with this extension takes an encoder's video, found by writing one frame."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"trial{suffix}")
        frame = ["-f", "lavfi", "-i", "color=s=352x288", "-frames:v", "1"]
        frame += ["-c:v", find_encoder(codec).name, ffmpeg.url(path)]
        if not ffmpeg.succeeds([*ffmpeg.QUIET, *frame], path):
            # An encoder that does not run on this machine says nothing about the container.
            return suffix != ".mkv" and not can_hold(".mkv", codec)
        try:
            Container.for_path(path)
            with Source(path):
                return True
        except JndencError:
            return False
