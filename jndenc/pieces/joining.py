"""Join separately encoded pieces of a video into one stream for ffmpeg."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import av
import numpy as np

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError
from jndenc.core.planes import Array
from jndenc.core.streaming import neighbourhoods
from jndenc.engine.encoding.piping import Destination, PipedStream
from jndenc.engine.encoding.sink import Sender
from jndenc.engine.encoding.transport import Packet
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot
from jndenc.rc.vbv import Vbv


@dataclass(frozen=True)
class Piece:
    """A file of `frames` frames, shown from `pts` to `end` in the video's time base.

    `shots` tells what a target did, counting from the piece's first frame.
    """

    path: Path
    pts: int
    frames: int
    end: int
    shots: tuple[Shot, ...] = ()


def shots_of(pieces: Sequence[Piece]) -> tuple[Shot, ...]:
    """Those of a whole video's pieces, counting from its first frame."""
    shots = []
    first = 0
    for piece in pieces:
        shots += [replace(shot, start=first + shot.start) for shot in piece.shots]
        first += piece.frames
    return tuple(shots)


def _packets(piece: Piece, plan: EncodePlan) -> Iterator[tuple[int, av.Packet]]:
    """A piece's packets, each with its time in the whole video."""
    first = None
    with av.open(ffmpeg.url(piece.path), options={"probesize": "32"}) as container:
        for packet in container.demux(video=0):
            if packet.size and packet.pts is not None:
                first = packet.pts if first is None else first
                seconds = (packet.pts - first) * packet.time_base
                yield piece.pts + round(seconds / plan.coded.time_base), packet


def frame_times(pieces: Sequence[Piece], plan: EncodePlan) -> Array:
    """In seconds: the time of each of their frames, and then that of the last one's end."""
    stamps = sorted(pts for piece in pieces for pts, _ in _packets(piece, plan))
    end = max(pieces[-1].end, stamps[-1] + 1)
    return np.append(stamps, end) * float(plan.coded.time_base)


def coded_bytes(piece: Piece, plan: EncodePlan) -> int:
    return sum(packet.size for _, packet in _packets(piece, plan))


def joined_bytes(piece: Piece, plan: EncodePlan) -> int:
    """As `coded_bytes`, in the middle of a stream."""
    first = bytes(next(_packets(piece, plan))[1])
    banner = len(first) - len(plan.in_process.without_banner(first)) if plan.in_process else 0
    return coded_bytes(piece, plan) - banner


def frame_types(piece: Piece, plan: EncodePlan) -> str:
    """I, P or B for each frame, in the order shown. A B frame is coded after a later one."""
    types = {}
    latest = piece.pts
    for pts, packet in _packets(piece, plan):
        types[pts] = "I" if packet.is_keyframe else "B" if pts < latest else "P"
        latest = max(latest, pts)
    return "".join(types[pts] for pts in sorted(types))


def vbv_of(plan: EncodePlan, start: float | None = None) -> Vbv | None:
    """The buffer of the plan's rate cap; `start` replaces the share that is full at first."""
    buffer = plan.config.buffer
    if not (buffer and plan.config.maxrate):
        return None
    return Vbv(plan.config.maxrate, buffer.bits, buffer.start if start is None else start)


def drained(pieces: Sequence[Piece], plan: EncodePlan, start: float | None = None) -> Vbv:
    """The buffer after these pieces."""
    vbv = vbv_of(plan, start)
    assert vbv
    for piece in pieces:
        packets = [(pts, packet.size) for pts, packet in _packets(piece, plan)]
        times = sorted(pts for pts, _ in packets)
        for (_, size), time, due in zip(packets, times, [*times[1:], piece.end], strict=True):
            vbv.take(8 * size, float((due - time) * plan.coded.time_base))
    return vbv


def _joined_packets(pieces: Sequence[Piece], plan: EncodePlan, depth: int) -> Iterator[Packet]:
    """As one encoder would time them: each dts is the pts of the frame shown `depth` earlier."""
    origin = pieces[0].pts
    due: deque[int] = deque()
    for piece in pieces:
        times = sorted(pts for pts, _ in _packets(piece, plan))
        if len(times) < piece.frames:
            raise EncoderError(
                f"{piece.path}: {len(times)} of {piece.frames} frames; check the disk"
            )
        if piece is pieces[0] and depth < len(times):
            due.extend(time - (times[depth] - origin) for time in times[:depth])
        due.extend(times)
        ends = dict(zip(times, [*times[1:], piece.end], strict=True))
        for pts, packet in _packets(piece, plan):
            data = bytes(packet)
            begins_later_piece = pts == piece.pts and piece is not pieces[0]
            if begins_later_piece and plan.in_process:
                data = plan.in_process.without_banner(data)
            dts = due.popleft()
            yield Packet([data], pts - origin, dts - origin, ends[pts] - pts, packet.is_keyframe)


def join(pieces: Sequence[Piece], plan: EncodePlan, destination: Destination) -> None:
    """Send the pieces on as a sink would have sent one encode."""
    with av.open(ffmpeg.url(pieces[0].path)) as first:
        context = first.streams.video[0].codec_context
        extradata = context.extradata or b""
        depth = context.reorder_depth
    stream = PipedStream(plan.coded, plan.codec, False, pieces[0].pts, (), plan.encoder_tick)
    with Sender(stream, destination, extradata) as sender:
        for (packet, *later), _ in neighbourhoods(_joined_packets(pieces, plan, depth), 0, 1):
            sender.send(packet, None if later else pieces[-1].end - pieces[0].pts)
        sender.finish()
