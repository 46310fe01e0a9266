"""Have ffmpeg's DASH muxer cut rungs and sound into segments, and read those back.

It also writes an HLS playlist for each stream, and a manifest. Streams are numbered from the top
rung down, and the sound tracks follow.
"""

import io
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError
from jndenc.core.planes import Array
from jndenc.engine.encoding.piping import Outlet, PipedStream, to_file
from jndenc.engine.plan import EncodePlan
from jndenc.ladder import names
from jndenc.ladder.tracks import Tracks
from jndenc.pieces import joining
from jndenc.rc.reencoding import segment_rates

# Seconds by which sound may come out shorter, through an encoder's delay and padding.
_SOUND_SLACK = 0.3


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


def muxer_arguments(
    rungs: Sequence[Sequence[int]], sounds: int, seconds: float, manifest: str
) -> list[str]:
    """`rungs` has the numbers in each adaptation set of video.

    Each key frame of a rung begins a segment, and sound is cut where the picture is.
    """
    first_sound = sum(map(len, rungs))
    sets = [f"seg_duration=0.01,streams={','.join(map(str, group))}" for group in rungs]
    sets += [f"streams={first_sound + n}" for n in range(sounds)]
    sets = [f"id={number},{text}" for number, text in enumerate(sets)]
    arguments = ["-f", "dash", "-dash_segment_type", "mp4", "-adaptation_sets", " ".join(sets)]
    arguments += ["-seg_duration", f"{1.5 * seconds:g}", "-hls_playlist", "1"]
    return [*arguments, "-init_seg_name", names.HEADER, "-media_seg_name", names.SEGMENT, manifest]


def write(rungs: Sequence[Joined], tracks: Tracks, main: int, seconds: float, folder: Path) -> None:
    """`main` is the index of the source's video, and `seconds` the length of a segment."""
    arguments = [*ffmpeg.QUIET, "-y", *tracks.input_arguments()]
    for rung in rungs:
        arguments += rung.stream.input_arguments(url=ffmpeg.url(rung.path))
    for number, rung in enumerate(rungs):
        stream = rung.stream
        options = stream.output_options(stream.time_base("mp4"))
        if stream.encoder.quicktime_tag:
            options["tag"] = stream.encoder.quicktime_tag
        arguments += ["-map", f"{number + 1}:0", *ffmpeg.as_arguments(options, str(number))]
    for number, mapped in enumerate(tracks.sounds, len(rungs)):
        arguments += ["-map", f"0:{mapped.stream.index}", *mapped.arguments(number)]
    arguments += ["-map_metadata:g", "-1", "-map_chapters", "-1", "-strict", "unofficial"]
    arguments += ["-max_muxing_queue_size", str(10**7)]
    # The muxer refuses a set whose shapes differ at all, as they do once sizes are rounded.
    apart = [[number] for number in range(len(rungs))]
    arguments += muxer_arguments(apart, len(tracks.sounds), seconds, names.MANIFEST)
    for number, text in enumerate(tracks.texts):
        arguments += ["-map", f"0:{text.index}", "-c", "webvtt", names.text(number)]
    # The muxer would take a % or a $ in the folder's name for a pattern.
    with ffmpeg.Process([*arguments, *ffmpeg.anchor_start([f"0:{main}"])], cwd=folder) as process:
        process.wait("writing the ladder's segments")


@dataclass(frozen=True)
class Rendition:
    """One stream as it was read back. The arrays have a value for each segment.

    `starts` are in seconds, and `played` is the length of all its packets.
    """

    playlist: str
    files: list[str]
    sizes: Array
    seconds: Array
    starts: Array
    packets: int
    played: float
    extradata: bytes
    channels: int

    @property
    def bitrate(self) -> int:
        return round(8 * self.sizes.sum() / self.seconds.sum())

    @property
    def peak(self) -> int:
        return int(np.ceil(8 * segment_rates(self.sizes, self.seconds).max()))


def read_back(folder: Path, number: int) -> Rendition:
    """Each segment must decode from its own first packet, with the stream's header alone."""
    playlist = names.playlist(number)
    text = (folder / playlist).read_text()
    listed = re.findall(r"#EXTINF:([\d.]+).*\n(?:#.*\n)*(.+)", text)
    header = (folder / names.header(number)).read_bytes()
    sizes = []
    starts = []
    count = 0
    played = 0.0
    for _, name in listed:
        data = (folder / name).read_bytes()
        with av.open(io.BytesIO(header + data), "r", "mp4", {"probesize": "32"}) as container:
            stream = container.streams[0]
            packets = [packet for packet in container.demux() if packet.size]
            context = stream.codec_context
            assert isinstance(context, av.VideoCodecContext | av.AudioCodecContext)
            is_sound = stream.type == "audio"
            if not (is_sound or (packets and [*context.decode(packets[0]), *context.decode(None)])):
                raise EncoderError(f"{name} does not begin with a key frame")
            tick = float(stream.time_base or 0)
            starts.append(min((packet.pts or 0 for packet in packets), default=0) * tick)
            played += sum(packet.duration or 0 for packet in packets) * tick
            extradata = context.extradata or b""
            channels = getattr(context, "channels", 0)
        sizes.append(len(data))
        count += len(packets)
    if not listed:
        raise EncoderError(f"{playlist} lists no segment")
    seconds = np.array([float(length) for length, _ in listed])
    files = [name for _, name in listed]
    return Rendition(
        playlist,
        files,
        np.array(sizes),
        seconds,
        np.array(starts),
        count,
        played,
        extradata,
        channels,
    )


def faults(
    rungs: Sequence[Rendition], sounds: Sequence[Rendition], tracks: Tracks, plan: Sequence[range]
) -> list[str]:
    """How the ladder differs from what was planned. `plan` has each segment's frames."""
    found = []
    frames = plan[-1].stop
    for rung in rungs:
        if rung.packets < frames:
            found.append(f"{rung.playlist} shows {rung.packets} of {frames} frames")
        elif len(rung.files) != len(plan) or not np.allclose(rung.starts, rungs[0].starts, 0, 1e-3):
            found.append(f"the segments of {rung.playlist} are not aligned with the others")
    for sound, mapped in zip(sounds, tracks.sounds, strict=True):
        due = tracks.seconds_of(mapped.stream)
        if sound.played < due - _SOUND_SLACK:
            found.append(f"{sound.playlist} lasts {sound.played:.2f} s, not {due:.2f} s")
    return found
