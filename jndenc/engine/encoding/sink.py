"""Send frames to a destination: encoded here by x264 or x265, or raw for ffmpeg's encoders."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import av

from jndenc.core.errors import EncoderError
from jndenc.core.frame import Frame
from jndenc.core.planes import pad_to
from jndenc.core.stopwatch import step, timed
from jndenc.encoders.frame_buffer import FrameBuffer
from jndenc.encoders.in_process import REORDER_FRAMES
from jndenc.encoders.log import Listener
from jndenc.engine.encoding.piping import Destination, Outlet, PipedStream
from jndenc.engine.encoding.rate_control import ControlFactory, RateControl
from jndenc.engine.encoding.side_data import with_side_data, with_text
from jndenc.engine.encoding.transport import Packet, Transport, stretched
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot


class Sender(contextlib.ExitStack):
    """Passes samples on, and opens the destination once it has seen their early dts.

    `ended` turns true if the destination has finished well without needing more.
    """

    def __init__(self, stream: PipedStream, destination: Destination, extradata: bytes) -> None:
        super().__init__()
        self._stream, self._destination, self.ended = stream, destination, False
        tag = None if stream.raw else stream.encoder.transport_tag
        self._transport = Transport(stream.video, tag, extradata, destination.default)
        self._held: list[Packet] = []
        self._outlet: Outlet | None = None
        self._first_dts = 0

    def send(self, sample: Packet, end: int | None = None) -> None:
        """With the last sample, give the time at which the video ends."""
        if self._destination.mark and not (self._held or self._outlet or self._stream.raw):
            packet = b"".join(map(bytes, sample.data))
            marked = with_text(packet, self._destination.mark, self._stream.encoder)
            sample = sample._replace(data=[marked])
        self._first_dts = min(self._first_dts, sample.dts)
        self._held.append(sample if end is None else stretched(sample, self._first_dts, end))
        if sample.dts >= 0:
            self._flush()

    def _flush(self) -> Outlet:
        held, self._held = self._held, []
        if not self._outlet:
            stream = replace(self._stream, early_dts=tuple(sample.dts for sample in held))
            self._outlet = self.enter_context(self._destination.open(stream))
        try:
            for sample in () if self.ended else held:
                self._outlet.write(self._transport.frame(sample))
        except BrokenPipeError:
            self._outlet.finish()
            self.ended = True
        return self._outlet

    def finish(self) -> None:
        outlet = self._flush()
        if not self.ended:
            outlet.finish()


class _EncoderClock:
    """Times in units of `tick`, where no two frames have the same."""

    def __init__(self, tick: int) -> None:
        self._tick = tick
        self._last = -1
        self._times: dict[int, int] = {}

    def stamp(self, pts: int) -> int:
        self._last = max(pts // self._tick, self._last + 1)
        self._times[self._last] = pts
        return self._last

    def decoding_time(self, dts: int) -> int:
        """Each dts but the first few is the stamp of a frame."""
        return self._times.pop(dts, dts * self._tick)


class Sink:
    """Use in a `with`, `write` each frame, then `finish`.

    The frames so far last from `first_pts` to `end_pts`. After `finish`, `shots` tells what a
    target did. A plan that meets one in this pass needs a `target_control`.
    """

    def __init__(
        self,
        plan: EncodePlan,
        destination: Destination,
        buffer: FrameBuffer | None = None,
        target_control: ControlFactory | None = None,
    ) -> None:
        self.plan, self._destination = plan, destination
        if plan.in_process:
            self._buffer = buffer or FrameBuffer(plan.coded, plan.has_offsets)
        self._held: list[Frame] = []
        # Of the frames inside the encoder, by their time on its clock; they have no planes.
        self._inside: dict[int, Frame] = {}
        self._clock = _EncoderClock(plan.encoder_tick)
        self._encoder: av.VideoCodecContext | None = None
        self._sender: Sender | None = None
        self._control = RateControl(plan)
        self._target_control = target_control
        self._listener: Listener | None = None
        self.shots: tuple[Shot, ...] = ()
        self.frames = self.first_pts = self.end_pts = 0

    @property
    def ended(self) -> bool:
        return bool(self._sender and self._sender.ended)

    @contextlib.contextmanager
    def _encoding(self) -> Iterator[None]:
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
        video, context = self.plan.coded, av.CodecContext.create(self.plan.codec, "w")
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
        context.width, context.height, context.pix_fmt = video.width, video.height, video.pix_fmt
        context.color_range, context.colorspace = video.colour.range, video.colour.matrix
        context.color_primaries, context.color_trc = video.colour.primaries, video.colour.transfer
        if video.aspect:
            context.sample_aspect_ratio = video.aspect
        if self._destination.global_header:
            context.flags |= av.codec.context.Flags.global_header
        # Any other value overrides x264's own choice: frame threads, or slices for zero latency.
        context.thread_type, context.thread_count = av.codec.context.ThreadType.NONE, 0
        with self._encoding():
            context.open()
        return context

    def _started(self) -> Sender:
        if not self._sender:
            plan = self.plan
            self._encoder = self._open_encoder() if plan.in_process else None
            raw = not plan.in_process
            stream = PipedStream(plan.coded, plan.codec, raw, self.first_pts, (), plan.encoder_tick)
            extradata = self._encoder and self._encoder.extradata
            self._sender = Sender(stream, self._destination, extradata or b"")
            if plan.config.target:
                assert self._target_control
                self._control = self._target_control(plan, extradata or b"")
        return self._sender

    def write(self, frame: Frame) -> None:
        if not self.frames:
            self.first_pts = frame.pts
        self._held.append(frame)
        self.frames, self.end_pts = self.frames + 1, frame.pts + frame.duration
        gop = self.plan.config.gop
        if self.frames > REORDER_FRAMES or (gop and not gop.bframes):
            self._send_held()

    @timed("handing over")
    def _send_held(self) -> None:
        sender, video = self._started(), self.plan.coded
        while self._held and not self.ended:
            frame = self._held.pop(0)
            pts = frame.pts - self.first_pts
            if self._encoder:
                stamp = self._clock.stamp(pts)
                buffer = self._buffer.load(self._control.entering(frame, stamp))
                buffer.time_base = self._encoder.time_base
                buffer.pts = stamp
                buffer.duration = frame.duration // self.plan.encoder_tick
                self._inside[stamp] = replace(
                    frame, planes=(), qp_offsets=None, qp_terms={}, score_forecast=None
                )
                self._encode(buffer)
            else:
                planes = list(map(pad_to, frame.planes, video.plane_shapes()))
                sender.send(Packet(planes, pts, pts, frame.duration))

    def _encode(self, buffer: av.VideoFrame | None) -> None:
        assert self._encoder and self._sender
        with self._encoding(), step("the encoder's first thread"):
            packets = self._encoder.encode(buffer)
        for packet in packets:
            assert packet.pts is not None and packet.dts is not None
            frame, key = self._inside.pop(packet.pts), packet.is_keyframe
            self._control.coded(packet)
            data = with_side_data(bytes(packet), key, frame.side_data, self.plan)
            end = self.end_pts - self.first_pts if not (buffer or self._inside) else None
            times = frame.pts - self.first_pts, self._clock.decoding_time(packet.dts)
            self._sender.send(Packet([data], *times, frame.duration, key), end)

    def _free_encoder(self) -> None:
        """Only now do x264 and x265 complete a first pass's files, and log their statistics."""
        self._encoder = None
        if self._listener:
            self._listener.close()
            self._listener = None

    def finish(self) -> None:
        self._send_held()
        if self._encoder and not self.ended:
            self._encode(None)
        self.shots = self._control.finish()
        self._free_encoder()
        self._started().finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._free_encoder()
        self._control.close()
        if self._sender:
            self._sender.close()
