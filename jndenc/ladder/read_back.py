"""Read a ladder's playlists and segments as a player does, with nothing but its folder to go by."""

import io
import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.audio.stream import AudioStream
from av.video.stream import VideoStream

from jndenc.core.errors import EncoderError
from jndenc.core.planes import Array
from jndenc.ladder import fragments
from jndenc.ladder.codec_strings import codec_string
from jndenc.ladder.subtitles import caption_services

Tag = dict[str, str]

_ATTRIBUTE = re.compile(r'([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_ENTRY = re.compile(r"#EXTINF:([\d.]+),\n(?:#EXT-X-BYTERANGE:(\d+)@0\n)?(.+)")


def tags(playlist: str, name: str) -> list[Tag]:
    """The attributes of each tag of this name. A variant's has the line below it as its URI."""
    found = []
    for line, following in itertools.pairwise([*playlist.split("\n"), ""]):
        if line.startswith(f"#EXT-X-{name}:"):
            pairs = _ATTRIBUTE.findall(line.partition(":")[2])
            uri = {"URI": following} if name == "STREAM-INF" else {}
            found.append({key: quoted or bare for key, quoted, bare in pairs} | uri)
    return found


class Playlist(NamedTuple):
    """`counts` are the bytes of each file that are listed, or 0 for all."""

    text: str
    target: int
    files: list[str]
    seconds: Array
    counts: list[int]

    @classmethod
    def read(cls, path: Path) -> "Playlist":
        text = path.read_text("utf-8")
        target = re.search(r"^#EXT-X-TARGETDURATION:(\d+)$", text, re.MULTILINE)
        entries = _ENTRY.findall(text)
        if not (target and entries):
            raise EncoderError(f"{path.name} lists no segment")
        seconds, counts, files = zip(*entries, strict=True)
        lengths = np.array(seconds, float)
        return cls(text, int(target[1]), list(files), lengths, [int(n or 0) for n in counts])

    @property
    def starts(self) -> Array:
        return self.seconds.cumsum() - self.seconds


class _Segment(NamedTuple):
    """Times are in seconds: `shown` of its first packet, and the others on the decoder's clock."""

    size: int
    packets: int
    shown: float
    decoded: float
    decoded_end: float
    key_bytes: int
    captions: set[str]


@dataclass(frozen=True)
class Stream:
    """A media playlist and what its segments hold. `transfer` and `size` are of decoded frames."""

    playlist: Playlist
    segments: list[_Segment]
    codecs: str
    channels: int
    size: str
    transfer: int

    @property
    def is_video(self) -> bool:
        return not self.channels

    def column(self, name: str) -> Array:
        return np.array([getattr(segment, name) for segment in self.segments])

    @property
    def captions(self) -> set[str]:
        return set().union(*(segment.captions for segment in self.segments))


def read_stream(folder: Path, name: str) -> Stream:
    """Each segment must decode from its own first packet, with the stream's header alone."""
    playlist = Playlist.read(folder / name)
    header = (folder / tags(playlist.text, "MAP")[0]["URI"]).read_bytes()
    segments = []
    for file in playlist.files:
        data = (folder / file).read_bytes()
        with av.open(io.BytesIO(header + data), "r", "mp4", {"probesize": "32"}) as container:
            stream = container.streams[0]
            assert isinstance(stream, AudioStream | VideoStream)
            packets = [packet for packet in container.demux() if packet.size]
            if not packets or any(packet.is_corrupt for packet in packets):
                raise EncoderError(f"{file} is cut off")
            size, transfer, captions = "", 0, set()
            if isinstance(stream, VideoStream):
                frames = [*stream.decode(packets[0]), *stream.decode(None)]
                if not (frames and frames[0].key_frame):
                    raise EncoderError(f"{file} does not begin with a key frame")
                size, transfer = f"{frames[0].width}x{frames[0].height}", frames[0].color_trc
                captions = caption_services(data)
            tick = float(stream.time_base or 0)
            start, duration, key_bytes = fragments.timing_of(data)
            shown = min(packet.pts or 0 for packet in packets)
            times = shown * tick, start * tick, (start + duration) * tick
            segments.append(_Segment(len(data), len(packets), *times, key_bytes, captions))
            if len(segments) == 1:
                codecs = codec_string(stream)
                channels = getattr(stream.codec_context, "channels", 0)
    return Stream(playlist, segments, codecs, channels, size, transfer)
