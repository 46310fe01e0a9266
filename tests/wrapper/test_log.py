"""The log has what ffmpeg's own would, at the level that was asked for."""

import re

import av
import pytest

import jndenc
from jndenc.ffmpeg.log.levels import verbosity
from jndenc.ffmpeg.log.lines import LineAssembler

pytestmark = pytest.mark.usefixtures("both")


@pytest.fixture
def log_of(capfd):
    def run(options):
        jndenc.wrap_ffmpeg(f"-y -i in.mkv -t 0.4 -an -sn {options} a.mp4".split())
        return capfd.readouterr().err

    return run


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_the_encoders_warnings_follow_the_level(log_of, codec):
    log = log_of(f"-v warning -c:v {codec} -maxrate 100k")
    assert log.count("but no bufsize") == 1 and "kb/s" not in log
    assert not log_of(f"-v error -c:v {codec} -maxrate 100k")


def test_each_encoder_closes_with_its_statistics(log_of):
    log = log_of("-v level+info -map 0:v -map 0:v -map 0:v -c:v:2 libx265")
    closing = log.rpartition("Lsize")[2]
    assert len(set(re.findall(r"\[libx264 @ (\w+)\] \[info\] kb/s:", closing))) == 2
    assert log.count("encoded 10 frames") == 1
    assert av.logging.get_level() is None


def test_no_option_is_said_to_be_given_twice(log_of):
    assert not log_of("-v warning -pix_fmt yuv420p -color_range tv -bsf:v h264_metadata")


@pytest.mark.parametrize(
    ("values", "level", "flags"),
    [("", 32, ""), ("repeat+level+warning -repeat", 24, "level"), ("-8 +time", -8, "time")],
)
def test_levels(values, level, flags):
    assert verbosity(values.split()) == (level, set(flags.split()))


@pytest.mark.parametrize(
    "listed",
    [
        [b"  Stream #1", b":0", b"(eng)", b": Video: rawvideo", b", ", b"25 fps, ", b"\n"],
        [b"      encoder         : ", b"Lavc wrapped_avframe", b"\n"],
    ],
)
def test_a_message_in_the_middle_of_the_stream_list_is_a_line_of_its_own(listed):
    message = b"x1:0 x2:127 crop=128:96:0:0\n"
    for place in range(1, len(listed)):
        reader = LineAssembler(piecewise=True)
        pieces = [*listed[:place], message, b"[info] ", *listed[place:]]
        lines = [line for piece in pieces for line in reader.add(piece)]
        assert lines == [(message.decode(), True), (b"".join(listed).decode(), False)]
