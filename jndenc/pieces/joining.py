"""Join separately encoded pieces of a video into one stream for ffmpeg."""

import contextlib
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError
from jndenc.core.planes import Array
from jndenc.engine.encoding.piping import Destination, PipedStream
from jndenc.engine.encoding.sink import Sender
from jndenc.engine.encoding.transport import Packet
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot
from jndenc.rc.vbv import Vbv

# Where MP4's demuxer does not know the tag that a format has in NUT.
_MP4_TAGS = {"hevc": "hev1"}
_START_CODES = (b"\0\0\1", b"\0\0\0\1")
# An access unit delimiter of H.264, HEVC or VVC. Nothing may come before it.
_DELIMITER = re.compile(rb"\0?\0\0\x01(?:\x09|\x46\x01|\0[\xa0-\xa7]).", re.DOTALL)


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

    def seconds(self, plan: EncodePlan) -> float:
        return float((self.end - self.pts) * plan.coded.time_base or 1 / plan.coded.rate)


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


def packet_bits(piece: Piece, plan: EncodePlan) -> list[tuple[float, float]]:
    """Each packet's bits, and the seconds until the next is decoded."""
    packets = [(pts, packet.size) for pts, packet in _packets(piece, plan)]
    times = sorted(pts for pts, _ in packets)
    seconds = np.diff([*times, piece.end]) * float(plan.coded.time_base)
    return [(8 * size, gap) for (_, size), gap in zip(packets, seconds.tolist(), strict=True)]


def drained(pieces: Sequence[Piece], plan: EncodePlan, start: float | None = None) -> Vbv:
    """The buffer after these pieces."""
    vbv = vbv_of(plan, start)
    assert vbv
    for piece in pieces:
        for bits, seconds in packet_bits(piece, plan):
            vbv.take(bits, seconds)
    return vbv


class Headers(NamedTuple):
    """A piece's extradata, its format's tag, and by how many frames its packets are reordered."""

    data: bytes
    tag: bytes
    depth: int


def headers_of(piece: Piece) -> Headers:
    with av.open(ffmpeg.url(piece.path)) as container:
        context = container.streams.video[0].codec_context
        tag = _MP4_TAGS.get(context.name, context.codec_tag)
        return Headers(context.extradata or b"", tag.encode(), context.reorder_depth)


def can_be_repeated(headers: bytes) -> bool:
    """Whether these are in the form that a packet can hold too."""
    return headers.startswith(_START_CODES)


def _with_headers(packet: bytes, headers: bytes) -> bytes:
    if not can_be_repeated(headers) or headers.lstrip(b"\0") in packet:
        return packet
    delimiter = _DELIMITER.match(packet)
    place = delimiter.end() if delimiter else 0
    return packet[:place] + headers + packet[place:]


class Joiner(contextlib.ExitStack):
    """Sends pieces on as a sink would have sent one encode. `add` each in turn, then `finish`.

    A piece's file is not needed once it has been added.
    """

    def __init__(self, plan: EncodePlan, destination: Destination) -> None:
        super().__init__()
        self._plan = plan
        self._destination = destination
        self._sender: Sender | None = None
        self._first_headers = b""
        self._origin = self._end = 0
        # As one encoder would time them, each dts is the pts of a frame that is shown earlier.
        self._due: deque[int] = deque()
        # The last packet is held back, since the video's last must say where that ends.
        self._held: Packet | None = None
        self.warnings: list[str] = []

    @property
    def ended(self) -> bool:
        """Whether the destination has finished early."""
        return bool(self._sender and self._sender.ended)

    def _open(self, piece: Piece, times: Sequence[int]) -> Sender:
        plan = self._plan
        self._first_headers, tag, depth = headers_of(piece)
        depth = max(depth, plan.encoder.reorder_depth)
        self._origin = piece.pts
        period = max(round(1 / plan.coded.rate / plan.coded.time_base), 1)
        # x264 and x265 make no B frames in so short a video. Others' may come in a later piece.
        if depth < len(times) or not plan.in_process:
            padded = [*times, *range(times[-1] + period, times[-1] + period * (depth + 1), period)]
            self._due.extend(time - (padded[depth] - piece.pts) for time in padded[:depth])
        stream = PipedStream(plan.coded, plan.codec, False, piece.pts, (), plan.encoder_tick)
        return self.enter_context(Sender(stream, self._destination, self._first_headers, tag))

    def _headers_to_repeat(self, piece: Piece) -> bytes:
        """What the piece's key frames must carry, since the container will not tell a decoder."""
        if self._plan.in_process:
            return b""
        own = headers_of(piece).data
        if not self._destination.global_header:
            return own
        if own == self._first_headers:
            return b""
        note = f"{self._plan.codec} changes its headers within the video, which some players refuse"
        self.warnings = [note]
        return own

    def add(self, piece: Piece) -> bool:
        """Return whether the destination wants more."""
        plan = self._plan
        times = sorted(pts for pts, _ in _packets(piece, plan))
        if len(times) < piece.frames:
            raise EncoderError(
                f"{piece.path}: {len(times)} of {piece.frames} frames; check the disk"
            )
        is_later = self._sender is not None
        self._sender = self._sender or self._open(piece, times)
        headers = self._headers_to_repeat(piece)
        self._due.extend(times)
        self._end = piece.end
        ends = dict(zip(times, [*times[1:], piece.end], strict=True))
        for pts, packet in _packets(piece, plan):
            data = _with_headers(bytes(packet), headers) if packet.is_keyframe else bytes(packet)
            if is_later and pts == piece.pts and plan.in_process:
                data = plan.in_process.without_banner(data)
            if self._held:
                self._sender.send(self._held)
            dts = self._due.popleft()
            if dts > pts:
                raise EncoderError(
                    f"{plan.codec} reorders more frames than its headers say, so its pieces "
                    "cannot be joined; give it fewer B frames"
                )
            shown = pts - self._origin
            self._held = Packet(
                [data], shown, dts - self._origin, ends[pts] - pts, packet.is_keyframe
            )
        return not self.ended

    def finish(self) -> None:
        if self._sender and self._held:
            self._sender.send(self._held, self._end - self._origin)
            self._sender.finish()


def join(pieces: Iterable[Piece], plan: EncodePlan, destination: Destination) -> list[str]:
    """Send all pieces on through a `Joiner`, and return its warnings."""
    with Joiner(plan, destination) as joiner:
        for piece in pieces:
            joiner.add(piece)
        joiner.finish()
    return joiner.warnings
