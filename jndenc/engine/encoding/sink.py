"""Send frames to a destination: encoded here by x264 or x265, or raw for ffmpeg's encoders."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import av

from jndenc.core.errors import EncoderError
from jndenc.core.frame import Frame
from jndenc.core.planes import pad_to
from jndenc.core.stopwatch import timed
from jndenc.encoders.frame_buffer import FrameBuffer
from jndenc.encoders.in_process import REORDER_FRAMES
from jndenc.encoders.log import Listener
from jndenc.engine.encoding.piping import Destination, Outlet, PipedStream
from jndenc.engine.encoding.rate_control import ControlFactory, RateControl
from jndenc.engine.encoding.reserving import Placeholders, with_room_for
from jndenc.engine.encoding.side_data import added_bytes, with_side_data, with_text
from jndenc.engine.encoding.transport import Packet, Transport, stretched
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot


class Sender(contextlib.ExitStack):
    """Writes packets to a destination.

    ffmpeg's command must name the negative dts at a stream's start, so the destination is opened
    only once those have passed. `ended` turns true if it finishes early and without an error, as
    under -frames. `tag` is as in `Transport`.
    """

    def __init__(
        self, stream: PipedStream, destination: Destination, extradata: bytes, tag: bytes | None
    ) -> None:
        super().__init__()
        self._stream = stream
        self._destination = destination
        self._transport = Transport(stream.video, tag, extradata, destination.default)
        self._waiting: list[Packet] = []
        self._outlet: Outlet | None = None
        self._first_dts = 0
        self.ended = False

    def send(self, packet: Packet, end: int | None = None) -> None:
        """With the last packet, give the time at which the video ends."""
        is_first = not (self._waiting or self._outlet)
        if is_first and self._destination.mark and not self._stream.raw:
            data = b"".join(map(bytes, packet.data))
            marked = with_text(data, self._destination.mark, self._stream.encoder)
            packet = packet._replace(data=[marked])
        self._first_dts = min(self._first_dts, packet.dts)
        self._waiting.append(packet if end is None else stretched(packet, self._first_dts, end))
        if packet.dts >= 0:
            self._flush()

    def _flush(self) -> Outlet:
        packets = self._waiting
        self._waiting = []
        if not self._outlet:
            stream = replace(self._stream, early_dts=tuple(packet.dts for packet in packets))
            self._outlet = self.enter_context(self._destination.open(stream))
        try:
            for packet in () if self.ended else packets:
                self._outlet.write(self._transport.wrap(packet))
        except BrokenPipeError:
            self._outlet.finish()
            self.ended = True
        return self._outlet

    def finish(self) -> None:
        outlet = self._flush()
        if not self.ended:
            outlet.finish()


class _EncoderClock:
    """Converts times to the encoder's coarser time base and back. There, no two may be equal."""

    def __init__(self, tick: int) -> None:
        self._tick = tick
        self._last = -1
        self._pts_by_stamp: dict[int, int] = {}

    def stamp(self, pts: int) -> int:
        self._last = max(pts // self._tick, self._last + 1)
        self._pts_by_stamp[self._last] = pts
        return self._last

    def decoding_time(self, dts: int) -> int:
        """An encoder reuses the frames' stamps as dts, except for the first few, negative ones."""
        return self._pts_by_stamp.pop(dts, dts * self._tick)


class Sink:
    """Use in a `with`, `write` each frame, then `finish`.

    The frames written so far last from `first_pts` to `end_pts`. After `finish`, `shots` tells what
    a target did. A plan that meets its target in one pass needs a `target_control`.
    """

    def __init__(
        self,
        plan: EncodePlan,
        destination: Destination,
        buffer: FrameBuffer | None = None,
        target_control: ControlFactory | None = None,
    ) -> None:
        self.plan = plan
        self._destination = destination
        if plan.in_process:
            self._buffer = buffer or FrameBuffer(plan.coded, plan.has_offsets)
        self._waiting: list[Frame] = []
        # The frames whose packets are still to come, by stamp. They keep no arrays, to save memory.
        self._in_encoder: dict[int, Frame] = {}
        self._clock = _EncoderClock(plan.encoder_tick)
        self._encoder: av.VideoCodecContext | None = None
        self._sender: Sender | None = None
        self._control = RateControl(plan)
        self._placeholders = Placeholders(plan)
        self._target_control = target_control
        self._listener: Listener | None = None
        self.shots: tuple[Shot, ...] = ()
        self.frames = self.first_pts = self.end_pts = 0

    @property
    def ended(self) -> bool:
        return bool(self._sender and self._sender.ended)

    @contextlib.contextmanager
    def _encoding(self) -> Iterator[None]:
        """Wraps each call of the encoder, to explain its errors and to pass on its log."""
        try:
            yield
        except av.FFmpegError as error:
            raise EncoderError(
                f"{self.plan.codec} stopped while {self._destination.task} ({error.strerror}); "
                "check its settings against the picture size and format, "
                "and a second pass against its first"
            ) from error
        finally:
            if self._listener:
                self._listener.show()

    def _open_encoder(self) -> av.VideoCodecContext:
        video = self.plan.coded
        context = av.CodecContext.create(self.plan.codec, "w")
        assert isinstance(context, av.VideoCodecContext)
        assert self.plan.in_process
        handover = self.plan.handover(self.frames, self._destination.global_header)
        if log := self._destination.log:
            handover = replace(handover, log_level=log.level)
            self._listener = Listener(log)
        options = self.plan.in_process.final_options(self.plan.options, handover)
        context.options = options | (self._listener.options if self._listener else {})
        context.time_base = video.time_base * self.plan.encoder_tick
        context.framerate = video.rate
        context.width = video.width
        context.height = video.height
        context.pix_fmt = video.pix_fmt
        context.color_range = video.colour.range
        context.colorspace = video.colour.matrix
        context.color_primaries = video.colour.primaries
        context.color_trc = video.colour.transfer
        if video.aspect:
            context.sample_aspect_ratio = video.aspect
        if self._destination.global_header:
            context.flags |= av.codec.context.Flags.global_header
        # Any other value overrides x264's own choice: frame threads, or slices for zero latency.
        context.thread_type = av.codec.context.ThreadType.NONE
        context.thread_count = 0
        with self._encoding():
            context.open()
        return context

    def _open_sender(self) -> Sender:
        """The first call opens the encoder too, since the stream begins with its extradata."""
        if self._sender:
            return self._sender
        self.plan = plan = with_room_for(self.plan, self._waiting)
        self._control = RateControl(plan)
        extradata = b""
        if plan.in_process:
            self._encoder = self._open_encoder()
            extradata = self._encoder.extradata or b""
        tag = plan.in_process.transport_tag if plan.in_process else None
        stream = PipedStream(plan.coded, plan.codec, not tag, self.first_pts, (), plan.encoder_tick)
        self._sender = Sender(
            replace(stream, device=plan.device), self._destination, extradata, tag
        )
        if plan.config.target:
            assert self._target_control
            self._control = self._target_control(plan, extradata)
        return self._sender

    def write(self, frame: Frame) -> None:
        if not self.frames:
            self.first_pts = frame.pts
        self._waiting.append(frame)
        self.frames += 1
        self.end_pts = frame.pts + frame.duration
        # A very short video must be encoded without B frames, so the encoder opens only once the
        # video is known to be longer, or to have none anyway.
        gop = self.plan.config.gop
        has_no_b_frames = gop and not gop.bframes
        if self.frames > REORDER_FRAMES or has_no_b_frames:
            self._send_waiting()

    @timed("handing over")
    def _send_waiting(self) -> None:
        sender = self._open_sender()
        while self._waiting and not self.ended:
            frame = self._waiting.pop(0)
            pts = frame.pts - self.first_pts
            if self._encoder:
                stamp = self._clock.stamp(pts)
                blank = self._placeholders.buffer_for(frame) or self._buffer
                buffer = blank.load(self._control.entering(frame, stamp))
                buffer.time_base = self._encoder.time_base
                buffer.pts = stamp
                buffer.duration = frame.duration // self.plan.encoder_tick
                self._in_encoder[stamp] = replace(
                    frame, planes=(), qp_offsets=None, qp_terms={}, score_forecast=None
                )
                self._encode(buffer)
            else:
                planes = list(map(pad_to, frame.planes, self.plan.coded.plane_shapes()))
                sender.send(Packet(planes, pts, pts, frame.duration))

    def _encode(self, buffer: av.VideoFrame | None) -> None:
        """None flushes the encoder."""
        assert self._encoder and self._sender
        with self._encoding(), timed("the encoder's first thread"):
            packets = self._encoder.encode(buffer)
        for packet in packets:
            assert packet.pts is not None and packet.dts is not None
            frame = self._in_encoder.pop(packet.pts)
            self._control.coded(packet)
            bare = self._placeholders.cut_from(bytes(packet))
            data = with_side_data(bare, packet.is_keyframe, frame.side_data, self.plan)
            if packet.is_keyframe:
                expected = len(bare) + added_bytes(frame.side_data, self.plan)
                self._placeholders.owe(len(data) - expected)
            pts = frame.pts - self.first_pts
            dts = self._clock.decoding_time(packet.dts)
            is_last = buffer is None and not self._in_encoder
            end = self.end_pts - self.first_pts if is_last else None
            self._sender.send(Packet([data], pts, dts, frame.duration, packet.is_keyframe), end)

    def _free_encoder(self) -> None:
        """x264 and x265 complete a first pass's files and log statistics only when freed."""
        self._encoder = None
        if self._listener:
            self._listener.close()
            self._listener = None

    def finish(self) -> None:
        self._send_waiting()
        if self._encoder and not self.ended:
            self._encode(None)
        self.shots = self._control.finish()
        self._free_encoder()
        self._open_sender().finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.plan.in_process:
            self._buffer.wait()
        self._free_encoder()
        self._control.close()
        if self._sender:
            self._sender.close()
