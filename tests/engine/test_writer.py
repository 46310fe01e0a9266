import io
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from support import decode, describe, make_clip, photo, read_plane, rms, run_ffmpeg

import jndenc
from jndenc import Encoder, Processing, UsageError, Writer

PLAIN = Processing(stages="none")
FINE = Encoder(crf=4, preset="ultrafast")
COLOUR = np.full((32, 48, 3), (200, 40, 90), np.uint8)
GREY = np.full((32, 48), 60, np.uint8)


def write(output, frames, encoder=FINE, processing=PLAIN, **options):
    with Writer(output, encoder=encoder, processing=processing, **options) as video:
        for frame in frames:
            video.write(frame)
    return video.result


def shown(path):
    """The first frame's middle pixel, as a player that reads the tags shows it."""
    exact = ["-sws_flags", "accurate_rnd+full_chroma_int", "-pix_fmt", "rgb24"]
    data = run_ffmpeg("-i", path, "-frames", 1, *exact, "-f", "rawvideo", "-").stdout
    return np.frombuffer(data, np.uint8).reshape(32, 48, 3)[16, 24].astype(int)


def times(path):
    return [round(frame.time, 4) for frame in decode(path)]


@pytest.mark.parametrize("encoder", [Encoder(), Encoder(target="jnd", preset="veryfast")])
def test_decoded_frames_give_what_their_file_gives(clip, tmp_path, encoder):
    theirs = jndenc.encode(clip, tmp_path / "a.mp4", encoder)
    ours = write(tmp_path / "b.mp4", decode(clip), encoder, Processing())
    assert (ours.frames, ours.stages, ours.shots) == (theirs.frames, theirs.stages, theirs.shots)
    assert ours.bytes == ours.output.stat().st_size and not ours.warnings
    np.testing.assert_array_equal(read_plane(ours.output), read_plane(theirs.output))
    assert times(ours.output) == times(theirs.output)


IMAGES = {
    "uint8": (COLOUR, COLOUR),
    "uint16": (COLOUR.astype(np.uint16) * 257, COLOUR),
    "big-endian": ((COLOUR.astype(np.uint16) * 256).astype(">u2"), COLOUR),
    "float": (COLOUR / 255, COLOUR),
    "rgba": (np.dstack([COLOUR, GREY | 255]), COLOUR),
    "strided": (np.asfortranarray(COLOUR[::-1, :, ::-1])[..., ::-1], COLOUR),
    "grey": (GREY, GREY),
    "one channel": (GREY[..., None], GREY),
    "PIL P": (Image.fromarray(COLOUR).quantize(), COLOUR),
    "PIL CMYK": (Image.fromarray(COLOUR).convert("CMYK"), COLOUR),
    "PIL LA": (Image.fromarray(GREY).convert("LA"), GREY),
    "PIL I;16": (Image.fromarray(GREY.astype(np.uint16) * 257), GREY),
    "PyAV BGR": (av.VideoFrame.from_ndarray(COLOUR[..., ::-1].copy(), "bgr24"), COLOUR),
}


@pytest.mark.parametrize("name", IMAGES)
def test_images_become_tagged_420_in_their_true_colours(tmp_path, name):
    image, expected = IMAGES[name]
    result = write(tmp_path / "a.mp4", [image] * 3, rate=30)
    stream = describe(result.output)["streams"][0]
    assert stream["picture"] == (48, 32, "yuv420p", 0)
    assert (stream["colour"], stream["primaries"]) == ((1, 1, 1), 1)
    assert np.abs(shown(result.output) - expected[0, 0]).max() <= 2
    assert times(result.output) == [0, 0.0333, 0.0667] and not result.warnings


@pytest.mark.parametrize(
    "frames, warning",
    [
        ([COLOUR[:31, :47]], "padded from 47x31 to 48x32"),
        ([COLOUR, COLOUR[:20, :20]], "scaled to 48x32"),
        ([COLOUR, np.dstack([COLOUR, GREY])], "dropped the alpha channel"),
        ([COLOUR.astype(np.uint16) * 4], "10 or 12 bits"),
    ],
)
def test_what_is_changed_is_named(tmp_path, frames, warning):
    result = write(tmp_path / "a.mp4", frames)
    assert read_plane(result.output).shape == (len(frames), 32, 48)
    assert len(result.warnings) == 1 and warning in result.warnings[0]


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_reused_buffer_is_copied(tmp_path, as_frame):
    planes = np.full((48, 48), 128, np.uint8)
    buffer = av.VideoFrame.from_numpy_buffer(planes, "yuv420p") if as_frame else planes[:32]

    def frames():
        for level in range(30, 230, 10):
            planes[:32] = level
            yield buffer

    levels = read_plane(write(tmp_path / "a.mp4", frames()).output).mean(axis=(1, 2))
    assert len(levels) == 20 and np.diff(levels).min() > 7


def test_times_are_the_callers_or_the_frames_own_or_follow_the_rate(clip, tmp_path):
    with Writer(tmp_path / "a.mp4", 10, FINE, PLAIN) as video:
        for time in (0, 0.25, None, Fraction(3, 2)):
            video.write(COLOUR, time)
        with pytest.raises(UsageError, match="not after the last"):
            video.write(COLOUR, 1)
    assert times(tmp_path / "a.mp4") == [0, 0.25, 0.35, 1.5]
    frames = decode(clip)
    result = write(tmp_path / "b.mp4", [frames[5], frames[9], frames[0], frames[2]], rate=25)
    assert times(result.output) == [0, 0.16, 0.2, 0.28] and len(result.warnings) == 2
    write(tmp_path / "c.mp4", [COLOUR] * 4, rate=29.97)
    with av.open(tmp_path / "c.mp4") as container:
        assert container.streams[0].average_rate == Fraction(30000, 1001)


def test_a_turned_ten_bit_video_is_written_upright(tmp_path):
    stored = make_clip(tmp_path / "a.mp4", "-pix_fmt", "yuv420p10le", seconds=0.2)
    run_ffmpeg("-display_rotation", 90, "-i", stored, "-c", "copy", tmp_path / "b.mp4")
    result = write(tmp_path / "c.mkv", decode(tmp_path / "b.mp4"))
    assert describe(result.output)["streams"][0]["picture"] == (96, 128, "yuv420p10le", 0)
    assert rms(read_plane(result.output) - np.rot90(read_plane(stored), axes=(1, 2))) < 8


class Unseekable(io.RawIOBase):
    def __init__(self):
        self.data = b""

    def writable(self):
        return True

    def write(self, data):
        self.data += bytes(data[:500])
        return min(len(data), 500)


@pytest.mark.parametrize(
    "format, codec, container",
    [(None, "x264", "mp4"), ("mkv", "x265", "matroska"), ("mpegts", "mpeg2video", "mpegts")],
)
def test_a_file_object_need_not_seek(format, codec, container):
    file = Unseekable()
    result = write(file, [photo()] * 5, Encoder(codec=codec), format=format)
    with av.open(io.BytesIO(file.data)) as read:
        assert container in read.format.name and len(list(read.decode(video=0))) == 5
    assert result.bytes == len(file.data) and not file.closed


@pytest.mark.parametrize(
    "encoder", [Encoder(), Encoder(target="jnd"), Encoder(vf="trim=end_frame=2")]
)
def test_an_exception_leaves_nothing(tmp_path, encoder):
    def frames():
        yield from [photo()] * 40
        raise FileNotFoundError("the caller's own")

    before, file = threading.active_count(), io.BytesIO()
    for output in (tmp_path / "a.mp4", file):
        with pytest.raises(FileNotFoundError, match="the caller's own"):
            write(output, frames(), encoder, Processing())
    assert not list(tmp_path.iterdir()) and not file.getvalue()
    assert threading.active_count() <= before


def test_no_thread_outlives_a_writer_that_fails_at_once(tmp_path):
    # The QP offsets of so large a picture are still being allocated when the block ends.
    before = set(threading.enumerate())
    processing = Processing(stages="qp-sigmoid")
    with pytest.raises(KeyError), Writer(tmp_path / "a.mp4", processing=processing) as video:
        video.write(np.zeros((2160, 3840), np.uint8))
        raise KeyError
    assert set(threading.enumerate()) <= before


def test_a_writer_that_is_never_closed_lets_python_exit(tmp_path):
    program = (
        "import jndenc, numpy\n"
        "video = jndenc.Writer('a.mp4', processing=jndenc.Processing(stages='none'))\n"
        "for _ in range(30): video.write(numpy.zeros((32, 32), 'uint8'))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert "never closed" in done.stderr and not list(tmp_path.iterdir())


def test_a_failure_of_the_muxer_reaches_the_caller(tmp_path):
    with pytest.raises(jndenc.EncoderError, match=r"a\.webm"):
        write(tmp_path / "a.webm", [photo()] * 30)
    assert not list(tmp_path.iterdir())


def test_a_graph_runs_before_the_stages(tmp_path):
    result = write(tmp_path / "a.mp4", [COLOUR] * 20, Encoder(crf=4, vf="fps=5,hflip"), rate=10)
    assert times(result.output) == [round(n / 5, 4) for n in range(10)]
    assert np.abs(shown(result.output) - COLOUR[0, 0]).max() <= 2
    with pytest.raises(UsageError, match="crop=999:999 fails"):
        write(tmp_path / "b.mp4", [COLOUR] * 20, Encoder(vf="crop=999:999"))


def test_misuse_is_named(tmp_path):
    path = tmp_path / "a.mp4"
    for frames, message in [
        ([], "no frame was written"),
        (["a.png"], "takes an av.VideoFrame, a PIL image, or an array"),
        ([COLOUR.transpose(2, 0, 1)], r"uint8 of shape \(3, 32, 48\)"),
        ([COLOUR.astype(int)], "not int64"),
        ([COLOUR, COLOUR * 1.0], "floats from 40 to 200"),
    ]:
        with pytest.raises(UsageError, match=message):
            write(path, frames)
    for output, options in [(io.StringIO(), {}), (path, {"rate": 0}), (path, {"format": "x"})]:
        with pytest.raises(UsageError):
            Writer(output, **options)
    with Writer(path, encoder=FINE, processing=PLAIN) as video:
        video.write(COLOUR)
    with pytest.raises(UsageError, match="closed"):
        video.write(COLOUR)
    with pytest.raises(jndenc.OutputError, match="overwrite=True"):
        Writer(path)


def test_memory_is_flat(tmp_path):
    image = photo(192, 256)
    tracemalloc.start()
    write(tmp_path / "a.mp4", [image] * 400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * image.nbytes / 2


def test_several_encodes_run_at_once(clip, tmp_path):
    def encode(name, crf):
        return write(tmp_path / name, decode(clip), Encoder(crf=crf), Processing()).output

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(encode, ["a.mp4", "b.mp4", "c.mp4"], [20, 30, 20]))
    alone = encode("d.mp4", 20).read_bytes()
    assert [path.read_bytes() == alone for path in together] == [True, False, True]


def anamorphic(path, aspect):
    return decode(make_clip(path, "-vf", f"setsar={aspect}:max=1000", "-frames:v", 2))


def sample_aspect(path):
    with av.open(path) as container:
        return container.streams.video[0].sample_aspect_ratio


@pytest.mark.parametrize(("aspect", "vf"), [("64/45", None), ("10/11", "hflip"), ("160/99", None)])
def test_a_frames_sample_aspect_is_kept(tmp_path, aspect, vf):
    result = write(tmp_path / "b.mp4", anamorphic(tmp_path / "a.mp4", aspect), Encoder(vf=vf))
    assert sample_aspect(tmp_path / "b.mp4") == Fraction(aspect) and not result.warnings


def test_a_change_of_sample_aspect_is_reported(tmp_path):
    frames = [*anamorphic(tmp_path / "a.mp4", "4/3"), *anamorphic(tmp_path / "b.mp4", "1")]
    assert "sample aspect changes" in write(tmp_path / "c.mp4", frames).warnings[0]
