"""Read through a file's packets once, and note what its header cannot be trusted for.

A header says nothing of a track that starts late, of a join between recordings, or of the part of
a download that never came. Reading takes well under a hundredth of an encode's time.
"""

import contextlib
import functools
import math
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import av
from av.container import InputContainer

from jndenc import ffmpeg
from jndenc.ffmpeg.log import listing
from jndenc.media import probe
from jndenc.media.files import identity
from jndenc.media.timing import DISCONTINUITY

# In these, a stream may first be announced anywhere in the file.
HEADERLESS = {"mpegts", "mpeg", "flv"}
MOST_PROBED = int(probe.WHOLE_FILE["probesize"])
_USUAL_PROBE = 5_000_000
# Broadcasts switch these between stereo and surround, so every so many packets one is decoded.
_SWITCHING_CODECS = {"ac3", "eac3", "aac", "aac_latm", "mp2", "dts"}
_LAYOUT_INTERVAL = 50
# ffmpeg takes a larger step back, in seconds, for a discontinuity.
STEP_BACK = 0.1
# The frames by which MPEG-2 shows a reference later than it decodes it.
_USUAL_DELAY = 3
# A run is placed by its first seconds, since streams are interleaved only to about a second.
_OPENING_SECONDS = 4
# No frame of these codecs begins and ends with so many zeros.
_LEAST_BLANK = 64
_NEVER_BLANK = {"h264", "hevc", "vvc", "av1", "vp8", "vp9", "mpeg4", "mpeg2video", "mjpeg"}
_NEVER_BLANK |= {"prores", "dnxhd", "dvvideo", "ffv1"}


@dataclass
class PacketRun:
    """Packets of one stream whose times follow on, from `start` to `end` seconds.

    `before` has the number of packets that each stream had before it. It begins at the byte
    `place`; its first seconds end at `opening`, and its last packet is at `last`.
    """

    before: Mapping[int, int]
    place: int
    opening: int = 0
    last: int = 0
    start: float = math.inf
    end: float = -math.inf

    @property
    def anchor(self) -> float:
        return (self.place + self.opening) / 2


@dataclass
class StreamScan:
    """One stream's packets. `layouts` are the channel layouts that samples of its sound have."""

    kind: str
    packets: int = 0
    bytes: int = 0
    first_byte: int = 0
    runs: list[PacketRun] = field(default_factory=list)
    layouts: set[str] = field(default_factory=set)
    decoded_at: float = 0.0

    @property
    def seconds(self) -> float:
        return sum(run.end - run.start for run in self.runs if run.end > run.start)

    @property
    def end(self) -> float:
        return max((run.end for run in self.runs), default=0.0)


@dataclass
class Packets:
    """What a file holds. `probing` are the options with which ffmpeg finds all its streams.

    `spans` are the first and last bytes of each packet, in turn. `video_bytes` and `video_times`
    say where and when each frame is, and `indexed` where the index has frames. `unreached` are the
    kinds of the streams that appear too late to be probed. `error` is why reading stopped early.
    """

    tracks: dict[int, StreamScan]
    probing: dict[str, str]
    unreached: list[str]
    allows_jumps: bool
    spans: "array[int]" = field(default_factory=lambda: array("q"))
    video_bytes: "array[int]" = field(default_factory=lambda: array("q"))
    video_times: "array[float]" = field(default_factory=lambda: array("d"))
    indexed: list[int] = field(default_factory=list)
    blank_frames: int = 0
    ends_inside_a_packet: bool = False
    error: str = ""


def believable_pts(packet: av.Packet) -> int | None:
    """FFmpeg derives a missing pts from the next packet, which at a join is on another clock."""
    if packet.pts is None or packet.dts is None:
        return packet.pts
    delay = (packet.pts - packet.dts) * packet.time_base.numerator / packet.time_base.denominator
    return packet.pts if -STEP_BACK < delay < DISCONTINUITY else None


def _note_time(found: Packets, packet: av.Packet) -> None:
    track = found.tracks[packet.stream_index]
    stamp = packet.pts if packet.dts is None else packet.dts
    if stamp is None:
        return
    tick = packet.time_base.numerator / packet.time_base.denominator
    pts = believable_pts(packet) if found.allows_jumps else packet.pts
    if pts is None:
        pts = stamp if packet.pts is None else stamp + _USUAL_DELAY * (packet.duration or 0)
    shown = pts * tick
    latest = track.runs[-1].last if track.runs else 0
    place = latest if packet.pos is None else packet.pos
    step = stamp * tick - track.decoded_at
    jumps = track.kind in ("video", "audio") and not -STEP_BACK < step < DISCONTINUITY
    if jumps or not track.runs:
        before = {index: other.packets for index, other in found.tracks.items()}
        track.runs.append(PacketRun(before, place))
    track.decoded_at = stamp * tick
    run = track.runs[-1]
    run.start = min(run.start, shown)
    run.end = max(run.end, shown + (packet.duration or 0) * tick)
    run.last = place
    if shown < run.start + _OPENING_SECONDS:
        run.opening = place


def _note_bytes(found: Packets, packet: av.Packet) -> None:
    if packet.pos is None:
        return
    # The packets of a laced block all bear the block's position.
    if found.spans and found.spans[-2] == packet.pos:
        found.spans[-1] += packet.size
    else:
        found.spans.extend((packet.pos, packet.pos + packet.size))


def _is_blank(packet: av.Packet) -> bool:
    data = memoryview(packet)
    return len(data) >= _LEAST_BLANK and not (any(data[:_LEAST_BLANK]) or any(data[-_LEAST_BLANK:]))


def _note_frame(found: Packets, packet: av.Packet, never_blank: bool) -> None:
    if packet.pos is not None:
        found.video_bytes.append(packet.pos)
        found.video_times.append(found.tracks[packet.stream_index].decoded_at)
    if never_blank and _is_blank(packet):
        found.blank_frames += 1


def _note_layout(track: StreamScan, packet: av.Packet) -> None:
    decoder = packet.stream.codec_context
    if decoder and decoder.codec.canonical_name in _SWITCHING_CODECS:
        with contextlib.suppress(av.FFmpegError):
            frames = packet.decode()
            track.layouts |= {f.layout.name for f in frames if isinstance(f, av.AudioFrame)}


def _read(container: InputContainer, video: int, found: Packets) -> None:
    never_blank = container.streams[video].codec_context.codec.canonical_name in _NEVER_BLANK
    for packet in probe.demux(container):
        if not packet.size:
            continue
        track = found.tracks[packet.stream_index]
        _note_time(found, packet)
        _note_bytes(found, packet)
        if packet.stream_index == video:
            _note_frame(found, packet, never_blank)
        elif track.kind == "audio" and track.packets % _LAYOUT_INTERVAL == 0:
            _note_layout(track, packet)
        if not track.packets:
            track.first_byte = packet.pos or 0
        track.packets += 1
        track.bytes += packet.size
        found.ends_inside_a_packet = packet.is_corrupt


def _pass(path: Path, video: int, probing: dict[str, str], unreached: list[str]) -> Packets:
    with probe.open_input(path, probing) as container:
        tracks = {stream.index: StreamScan(stream.type) for stream in container.streams}
        found = Packets(tracks, probing, unreached, probe.allows_jumps(container))
        try:
            _read(container, video, found)
        except av.FFmpegError as error:
            found.error = error.strerror or "an error"
        if container.format.name.startswith("matroska"):
            # Its index is loaded only for a seek.
            with contextlib.suppress(av.FFmpegError):
                container.seek(0)
            found.indexed = [entry.pos for entry in container.streams[video].index_entries]
    return found


def _late_streams(path: Path, video: int) -> list[tuple[str, int]]:
    """The kind and first byte of each stream that a usual probe misses. PyAV tells of none."""
    reading = ["-i", ffmpeg.url(path), "-map", f"0:{video}", "-c", "copy", "-f", "null", "-"]
    return listing.new_streams(ffmpeg.run([*ffmpeg.QUIET, *reading]).stderr)


@functools.lru_cache(maxsize=2)
def _read_once(path: Path, video: int, _identity: object) -> Packets:
    with probe.open_input(path) as container:
        format = container.format.name
        vague = [s.index for s in container.streams.audio if s.codec_context and not s.channels]
    if format not in HEADERLESS:
        return _pass(path, video, {}, [])
    # The ffmpeg program sets this by itself.
    probing = {"scan_all_pmts": "1"} if format == "mpegts" else {}
    found = _pass(path, video, probing, [])
    late = _late_streams(path, video)
    late += [("audio", found.tracks[n].first_byte) for n in vague if found.tracks[n].packets]
    if not late:
        return found
    farthest = max((byte for _, byte in late if byte < MOST_PROBED), default=0)
    probing |= probe.WHOLE_FILE | {"probesize": str(farthest + _USUAL_PROBE)}
    return _pass(path, video, probing, [kind for kind, byte in late if byte >= MOST_PROBED])


def read_packets(path: Path, video: int) -> Packets:
    """Of a regular file, whose stream of index `video` is the one to encode."""
    return _read_once(path.absolute(), video, identity(path))
