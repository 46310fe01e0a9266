"""List what a video file holds: its tracks, what its pictures carry, its tags and its boxes."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import av
from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Stream

from jndenc.media import probe, side_data
from jndenc.media.formats import layout
from jndenc.media.source import Source
from jndenc.models import hdr
from jndenc.stock import bitstream, boxes, containers, holdings, tags
from jndenc.stock.holdings import Holding, Weight

_TRACK_NAMES = {
    "video": "a video track",
    "audio": "a sound track",
    "subtitle": "a subtitle track",
    "data": "a data track",
    "attachment": "an attachment",
    "cover": "cover art",
}
_CHROMA_SAMPLES = {"gray": 0, "yuv420p": 1, "yuv422p": 2, "yuv444p": 4}
# A track may lose this many seconds to an encoder's delay and padding.
_SOUND_SLACK = 0.4
# Encoders leave their name and settings in the stream. Apple's have these two UUIDs.
_ENCODERS_NOTE = re.compile(
    rb"^\x47\x56\x4a\xdc|^\x03\x87\xf4\x4e|x26[45] |jndenc|Lavc|MainConcept|Intel\(R\)|NVENC"
)
# A key frame of these may bring another size or format.
_CHANGING_CODECS = {"h264", "hevc", "vvc", "av1", "vp8", "vp9", "mpeg2video"}
_OPENING_PACKETS = 3

SECOND_VIEW = "its second view or layer, such as one eye of a spatial video"
ALPHA = "its transparency"


class Opening(NamedTuple):
    """What the first packets of a video stream tell."""

    has_second_layer: bool
    recorded: datetime | None
    # What came with the first frame: the names of its side data, and notes of unknown kinds.
    side_data: list[str]
    unknown_notes: list[bytes]


def read_opening(path: Path, index: int) -> Opening:
    has_second_layer = False
    recorded = None
    first = None
    with probe.open_input(path) as container, contextlib.suppress(av.FFmpegError):
        stream = container.streams.video[[s.index for s in container.streams.video].index(index)]
        context = stream.codec_context
        context.options = dict(probe.DECODER_LIMITS)
        packets = list(itertools.islice(probe.demux(container, stream), _OPENING_PACKETS))
        for packet in (bytes(packet) for packet in packets if packet.size):
            extradata = context.extradata or b""
            has_second_layer |= bitstream.has_second_layer(context.name, packet, extradata)
            if context.name == "dvvideo":
                recorded = recorded or bitstream.dv_date(packet)
        # None drains the decoder, which holds the first frame back for those before it.
        frames = (frame for packet in (*packets, None) for frame in stream.decode(packet))
        first = next(frames, None)
    if first is None:
        return Opening(has_second_layer, recorded, [], [])
    found = side_data.of_frame(first)
    if camcorder := found.get(side_data.CAMCORDER):
        recorded = bitstream.avchd_date(camcorder.removeprefix(side_data.CAMCORDER_PREFIX))
    notes = [
        note
        for note in side_data.user_data(first)
        if note != camcorder and not _ENCODERS_NOTE.search(note)
    ]
    return Opening(has_second_layer, recorded, list(found), notes)


def lost_views(source: Source) -> list[str]:
    """The warning for a stream of which decoders give only the first view."""
    may_have_more = source.stream.codec_context.name in ("hevc", "h264") and source.path.is_file()
    if may_have_more and read_opening(source.path, source.stream.index).has_second_layer:
        return [f"dropped {SECOND_VIEW}"]
    return []


def is_rebuilt(stream: Stream, container: InputContainer) -> bool:
    """Muxers make timecode and chapter tracks anew, from the tag and the chapter list."""
    has_chapters = stream.metadata.get("handler_name") == "SubtitleHandler" and container.chapters()
    return stream.type == "data" and ("timecode" in stream.metadata or bool(has_chapters))


def _sound_seconds(source: Source, stream: Stream) -> float:
    seconds = source.packets.tracks[stream.index].seconds
    # An edit list may hide some of the packets.
    if source.container.format.name.startswith("mov") and stream.duration and stream.time_base:
        return min(seconds, float(stream.duration * stream.time_base))
    return seconds


def sound_stock(source: Source) -> list[Holding]:
    tracks = source.packets.tracks
    sounds = [s for s in source.all_streams if s.type == "audio" and tracks[s.index].packets]
    if not sounds:
        return []
    decodable = [s for s in sounds if isinstance(s, AudioStream) and s.codec_context]
    channels = sum(stream.layout.nb_channels for stream in decodable)
    seconds = sum(_sound_seconds(source, stream) for stream in sounds)
    length = "some of its sound"
    return [
        holdings.feature(_TRACK_NAMES["audio"], Weight.CONTENT, len(sounds)),
        holdings.feature("channels of its sound", Weight.CONTENT, channels),
        Holding(length, (length,), Weight.CONTENT, "", seconds, _SOUND_SLACK * len(sounds)),
    ]


def _other_tracks(source: Source) -> Iterator[Holding]:
    def counts(stream: Stream) -> bool:
        is_empty = stream.type == "data" and not source.packets.tracks[stream.index].packets
        return not (stream.type == "audio" or is_empty or is_rebuilt(stream, source.container))

    streams = filter(counts, source.all_streams)
    kinds = Counter("cover" if probe.is_cover(s) else s.type for s in streams)
    kinds.update(source.packets.unreached)
    for kind, count in kinds.items():
        name = _TRACK_NAMES.get(kind, _TRACK_NAMES["data"])
        yield holdings.feature(name, Weight.CONTENT, count)


def _pictures(source: Source, keys_only: bool) -> Iterator[av.VideoFrame]:
    # Damage is judged where the frames are encoded or scored.
    with probe.open_input(source.path) as container, contextlib.suppress(av.FFmpegError):
        stream = probe.main_video(container, source.path)
        stream.codec_context.options = dict(probe.DECODER_LIMITS)
        for packet in probe.demux(container, stream):
            if packet.is_keyframe or not (keys_only and packet.size):
                with contextlib.suppress(av.FFmpegError):
                    yield from stream.decode(packet)


def _is_transparent(source: Source) -> bool:
    """GIF and ProRes 4444 always have an alpha channel, which is mostly opaque throughout."""
    for frame in _pictures(source, keys_only=False) if source.has_alpha else ():
        has_channel = any(component.is_alpha for component in frame.format.components)
        if not has_channel or frame.to_ndarray(format="rgba")[..., 3].min() < 255:
            return True
    return False


def format_stock(source: Source) -> list[Holding]:
    """What a change of the picture's format may lose. An encode keeps the first frame's."""
    first = source.format
    formats = {(first.pix_fmt, first.colour.transfer)}
    sizes = []
    may_change = source.stream.codec_context.codec.canonical_name in _CHANGING_CODECS
    for frame in _pictures(source, keys_only=True) if may_change else ():
        formats.add((frame.format.name, frame.color_trc))
        sizes.append(frame.width * frame.height)
    layouts = [layout(pix_fmt) for pix_fmt, _ in formats]
    depth = max(depth for _, depth in layouts)
    chroma = max(_CHROMA_SAMPLES[family] for family, _ in layouts)
    found = [
        holdings.feature("bits of its depth", Weight.CONTENT, depth),
        holdings.feature("some of its colour's resolution", Weight.CONTENT, chroma),
    ]
    if any(transfer in (hdr.PQ, hdr.HLG) for _, transfer in formats):
        found.append(holdings.feature("its HDR range", Weight.CONTENT))
    if sizes and max(sizes) > sizes[0]:
        found.append(holdings.feature("the size of its later pictures", Weight.CONTENT))
    return found


def picture_stock(source: Source, opening: Opening) -> list[Holding]:
    """What the pictures hold or carry, of which an encode warns by itself if it is dropped."""
    found = format_stock(source)
    if _is_transparent(source):
        found.append(holdings.feature(ALPHA, Weight.CONTENT))
    for name in (*opening.side_data, *side_data.names(source.format.presentation)):
        is_description = name in (side_data.CAMCORDER, side_data.AMBIENT)
        found.append(
            holdings.feature(name, Weight.DESCRIPTION if is_description else Weight.CONTENT)
        )
    return found


def _tags(container: InputContainer) -> Iterator[Holding]:
    pairs = list(tags.meaningful(container.metadata).items())
    for stream in container.streams:
        # A track's date is its file's, or that of the muxing.
        own = tags.meaningful(stream.metadata).items()
        pairs += [(key, value) for key, value in own if key.lower() != "creation_time"]
    for key, value in pairs:
        yield from holdings.of_text(tags.NAME, key, value)
    for key, value in container.metadata.items():
        yield from (replace(h, is_optional=True) for h in holdings.of_text(tags.NAME, key, value))
    chapters = container.chapters()
    if chapters:
        yield holdings.feature("its chapters", Weight.DESCRIPTION, len(chapters))
    for chapter in chapters:
        yield from holdings.of_text("its chapters", "", chapter["metadata"].get("title", ""))


def metadata_stock(path: Path, opening: Opening | None = None) -> list[Holding]:
    """All that is neither a track nor in `picture_stock`. `opening` is that of its video."""
    with probe.open_input(path) as container, boxes.mapped(path) as data:
        found = [*_tags(container), *containers.stock(data, container.format.name)]
    if not opening:
        return found
    if opening.has_second_layer:
        found.append(holdings.feature(SECOND_VIEW, Weight.CONTENT))
    if opening.recorded:
        found += holdings.of_text("the date of the recording", "", opening.recorded.isoformat())
    name = "a camera's or encoder's notes inside the video stream"
    notes = opening.unknown_notes
    return found + [holdings.of_bytes(name, n[:16].hex(), n, Weight.DESCRIPTION) for n in notes]


def video_stock(source: Source) -> list[Holding]:
    """All that a regular file holds."""
    opening = read_opening(source.path, source.stream.index)
    return [
        *sound_stock(source),
        *_other_tracks(source),
        *picture_stock(source, opening),
        *metadata_stock(source.path, opening),
    ]
