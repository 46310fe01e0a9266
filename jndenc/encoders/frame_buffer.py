"""The one place where a frame's pixels, forced type and QP offsets reach the encoder."""

from concurrent.futures import Future

import av
import numpy as np
from av.video.frame import PictureType

from jndenc.core.frame import Frame
from jndenc.core.planes import MACROBLOCK, Floats, block_count, pad_to
from jndenc.core.streaming import thread_pool
from jndenc.encoders.regions import RegionFrame, qp_range
from jndenc.media.convert import fill
from jndenc.media.formats import VideoFormat
from jndenc.media.graphs import through

_FORCED_TYPES = {"I": PictureType.I, "P": PictureType.P, "B": PictureType.B}
BLANK_CAPTION = b"\xfa"


def _with_captions(video: VideoFormat, count: int) -> av.VideoFrame:
    """PyAV cannot attach side data to a frame, but a decoder passes on that of a packet."""
    kind = av.packet.packet_sidedata_type_from_literal("a53_cc")
    # PyAV's stubs lack these arguments.
    captions = av.packet.PacketSideData(kind, count)  # type: ignore[call-arg]
    captions.update(BLANK_CAPTION * count)
    packet = av.Packet(video.frame_bytes)
    packet.set_sidedata(captions)
    decoder = av.CodecContext.create("rawvideo", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.width = video.width
    decoder.height = video.height
    decoder.pix_fmt = video.pix_fmt
    return decoder.decode(packet)[0]


def _blank_frame(video: VideoFormat, captions: int) -> av.VideoFrame:
    # addroi needs room for its marker; encoders' smallest pictures have it.
    frame = av.VideoFrame(video.width, video.height, video.pix_fmt)
    if captions:
        frame = _with_captions(video, captions)
    if not video.field_order:
        return frame
    # x264 takes the field order from flags that only a filter can set.
    return through(frame, ("setfield", video.field_order))


def _users_offsets(video: VideoFormat) -> Floats:
    """As ffmpeg reads `addroi`: a region grows to whole blocks, and the first wins an overlap."""
    offsets = np.zeros((block_count(video.height), block_count(video.width)), np.float32)
    for left, top, right, bottom, offset in reversed(video.regions):
        rows = slice(top // MACROBLOCK, block_count(bottom))
        offsets[rows, left // MACROBLOCK : block_count(right)] = offset * qp_range(video.depth)
    return offsets


class FrameBuffer:
    """The one PyAV frame that every frame is copied into. Sinks may use it one after another.

    It carries so many bytes of blank `captions`.
    """

    def __init__(self, video: VideoFormat, offsets: bool, captions: int = 0) -> None:
        self._frame = _blank_frame(video, captions)
        self._users_offsets = _users_offsets(video)
        self._regions: Future[RegionFrame] | None = None
        self._allocator = thread_pool(1, "regions")
        if offsets:
            # This takes a moment, which passes anyway while the first frames are analysed.
            self._regions = self._allocator.submit(RegionFrame, self._frame)

    def wait(self) -> None:
        """Until it is ready, and its thread has ended. Call this even if no frame was loaded."""
        self._allocator.shutdown()

    def load(self, frame: Frame) -> av.VideoFrame:
        self.wait()
        buffer = self._frame
        if self._regions:
            # x265 keeps a map in force until it gets another, and crashes if the first is late.
            regions, offsets = self._regions.result(), self._users_offsets
            if frame.qp_offsets is not None:
                offsets = offsets + pad_to(frame.qp_offsets, offsets.shape)
            regions.set(offsets)
            buffer = regions.frame
        fill(buffer, frame)
        forced = _FORCED_TYPES.get(frame.frame_type, PictureType.NONE)
        buffer.pict_type = PictureType.I if frame.key else forced
        return buffer
