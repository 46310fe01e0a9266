"""Any two seconds over a JND target are encoded again, or named with their time."""

import re
from fractions import Fraction

import numpy as np
import pytest
from support import boiling_shots, make_clip, texture, worst_window, write_y4m

import jndenc
from jndenc import Encoder, Processing, Shot
from jndenc.control.misses import target_warnings
from jndenc.core.records import from_json, to_json
from jndenc.core.wording import player_time
from jndenc.media.formats import VideoFormat
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import SCORE
from jndenc.scoring.timeline import Timeline, least_target

VIDEO = VideoFormat(64, 48, "yuv420p", Fraction(4), Fraction(1, 4))


def warnings_for(*shots, target="jnd"):
    """Each shot is its fields, at four frames a second. A frame is one part of its timeline."""
    made = []
    start = 0
    for fields in shots:
        frames = len(fields.get("timeline", ())) or fields["frames"]
        made.append(Shot(**{"start": start, "frames": frames, "crf": 30, "score": 1} | fields))
        start += frames
    times = np.arange(start + 1) / 4
    return target_warnings(ParsedTarget.parse(target), made, times, VIDEO, is_retried=False)


def test_two_seconds_across_a_cut_are_named_though_each_shot_is_good():
    first = {"timeline": (0.7,) * 48 + (1.3,) * 4}
    second = {"timeline": (1.35,) * 4 + (0.7,) * 48, "crf": 33}
    assert warnings_for(first, second) == [
        "jnd=1 is missed: from 0:12.0 to 0:14.0 it scores 1.33, at CRF 33"
    ]
    assert not warnings_for(first) and not warnings_for(second)


def test_the_worst_misses_are_named_and_the_rest_counted():
    shots = [{"timeline": (score,) * 8 + (0.3,) * 24} for score in (1.2, 1.6, 1.3, 1.5, 1.4)]
    shots[1]["held"] = True
    (warning,) = warnings_for(*shots)
    assert re.findall(r"from (\S+)", warning) == ["0:08.0", "0:24.0", "0:32.0"]
    assert "out of reach" in warning and warning.count("ceiling") == 1
    assert warning.endswith("and in 2 more places")


def test_short_shots_spots_and_other_metrics_are_named_with_their_time():
    good = {"timeline": (0.5,) * 12, "score": 0.5}
    (short,) = warnings_for(good, {"timeline": (1.3, 1.3), "score": 1.3}, good)
    assert "from 0:03.0 to 0:03.5 it scores 1.30" in short
    (spot,) = warnings_for(good, good | {"worst_jnd": 5})
    assert "from 0:03.0 to 0:06.0 it scores 0.50 with a worst spot of 5.0" in spot
    shots = ({"frames": 4, "score": score} for score in (95, 80, 70))
    (other,) = warnings_for(*shots, target="vmaf=90")
    assert "from 0:01.0 to 0:03.0 it scores 70.00" in other


def test_a_stored_shot_keeps_its_timeline_and_an_older_one_is_judged_by_its_score():
    shot = Shot(start=0, frames=12, crf=30, score=1.2, timeline=(1.1, 1.3))
    stored = to_json(shot)
    assert from_json(Shot, stored) == shot
    del stored["timeline"]
    (warning,) = warnings_for(vars(from_json(Shot, stored)))
    assert "from 0:00.0 to 0:03.0 it scores 1.20" in warning


@pytest.mark.parametrize(
    ("seconds", "text"), [(-0.1, "0:00.0"), (59.97, "1:00.0"), (3723.04, "1:02:03.0")]
)
def test_times_are_written_as_a_player_shows_them(seconds, text):
    assert player_time(seconds) == text


@pytest.mark.parametrize("seed", range(10))
def test_pieces_that_each_keep_a_target_keep_it_across_their_joins(seed):
    rng = np.random.default_rng(seed)
    timelines = []
    start = 0
    for parts in rng.integers(1, 20, 60):
        scores = rng.lognormal(0, 0.5, parts)
        times = start + np.arange(parts + 1) / 4
        energies = Timeline.of(scores, times).energies
        whole = float(SCORE.jnds(energies.mean()))
        timelines.append(Timeline.of(scores / least_target(whole, list(scores), times), times))
        start = times[-1]
    assert 1.09 < Timeline.joined(timelines).windows()[2].max() < 1.14


def test_a_search_holds_the_hard_end_of_an_easy_shot(tmp_path):
    ground, *boiling = boiling_shots([51], 64, 96)
    source = write_y4m(tmp_path / "in.y4m", [ground] * 100 + boiling)
    encoder = Encoder(preset="veryfast", target="jnd")
    result = jndenc.encode(source, tmp_path / "a.mp4", encoder, Processing(effort="max"))
    (shot,) = result.shots
    assert len(shot.timeline) == 24 and shot.score < 0.85 and not result.warnings
    assert 0.6 < worst_window(source, result.output) < 1.15


def test_a_variable_rate_is_named_by_its_own_times(tmp_path):
    slowed = "-vf", "setpts=if(lt(N\\,5)\\,N*25\\,N+120)/25/TB", "-fps_mode", "passthrough"
    source = make_clip(tmp_path / "in.mkv", *slowed, "-c:v", "ffv1", size="64x48")
    encoder = Encoder(preset="veryfast", target="jnd=0.1", crf=45)
    warning = jndenc.encode(source, tmp_path / "a.mkv", encoder).warnings[0]
    assert "from 0:00.0 to 0:05.4" in warning and "your ceiling holds it" in warning


def test_a_writer_names_the_time_in_one_pass(tmp_path):
    encoder = Encoder(preset="veryfast", target="jnd=0.1", crf=45)
    with jndenc.Writer(tmp_path / "a.mp4", 10, encoder) as writer:
        for number in range(50):
            writer.write(np.uint8(texture(48, 120)[:, number : number + 64]))
    assert "from 0:00.0 to 0:05.0" in writer.result.warnings[0]
