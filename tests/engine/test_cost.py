"""What keeps time and delay down, and the table that shows the time."""

import re
from fractions import Fraction

import pytest

from jndenc import Processing
from jndenc.engine.plan import plan_from_options
from jndenc.media.formats import VideoFormat

VIDEO = VideoFormat(128, 96, "yuv420p", Fraction(1, 25), Fraction(25))


def test_debug_shows_each_step_and_they_add_up(cli, pan, tmp_path):
    table = cli("encode", pan, tmp_path / "a.mkv", "--debug").err.split("CPU time")[1]
    shares = {
        name: int(share) for name, share in re.findall(r"  (\S.*?) +-?[\d.]+ +(-?\d+)%", table)
    }
    assert {"reference", "qp-tree", "qp-guard", "motion", "ffmpeg processes"} <= shares.keys()
    assert sum(shares.values()) == pytest.approx(100, abs=len(shares) / 2)


@pytest.mark.parametrize(
    ("options", "frames"),
    [
        ({"preset": "veryfast"}, 22),
        ({"maxrate": "1M", "bufsize": "2M"}, 22),
        ({}, 51),
        ({"tune": "zerolatency"}, 0),
    ],
)
def test_a_live_command_looks_less_far_ahead(options, frames):
    plan = plan_from_options(VIDEO, "libx264", options, Processing(), is_live=True)
    assert plan.config.gop.lookahead == frames
