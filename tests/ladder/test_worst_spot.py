"""Ladders and sizes hold the worst spot to the same bound as other targets."""

import numpy as np
import pytest
from support import small_subject, write_y4m

import jndenc
from jndenc import Encoder, Ladder
from jndenc.rc.target import ParsedTarget


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("subject") / "in.y4m", small_subject())


def test_a_ladders_top_rung(subject, tmp_path):
    encoder = Encoder(preset="veryfast", target="jnd")
    made = jndenc.encode_ladder(subject, tmp_path, encoder, ladder=Ladder(segment=2, rungs=1))
    scores = jndenc.score(subject, tmp_path / made.rungs[0].playlist)
    assert 1.2 < scores.worst_jnd < 1.15 * 4 and not made.warnings


def test_a_size_that_has_room_for_the_target(subject, tmp_path):
    encoder = Encoder(preset="veryfast", target="jnd", size="1MB")
    (shot,) = jndenc.encode(subject, tmp_path / "a.mp4", encoder).shots
    assert 2.5 < shot.worst_jnd <= 4
    assert jndenc.score(subject, tmp_path / "a.mp4").worst_jnd < 1.15 * 4


def test_a_ceiling_that_keeps_a_spot_over_its_bound_is_named(subject, tmp_path):
    encoder = Encoder(preset="veryfast", target="jnd", crf=48)
    made = jndenc.encode_ladder(subject, tmp_path, encoder, ladder=Ladder(segment=2, rungs=1))
    (note,) = (note for note in made.warnings if "worst spot" in note)
    assert "out of reach" in note and "from 0:0" in note and "your ceiling" in note


@pytest.mark.parametrize(
    ("target", "score", "worst_spot", "is_missed"),
    [
        ("jnd=2", 2.29, None, False),
        ("jnd=2", 2.31, None, True),
        ("jnd", 0.5, 4.59, False),
        ("jnd", 0.5, 4.61, True),
        ("jnd", 0, 0, False),
        ("vmaf=90", 89.6, None, False),
        ("vmaf=90", 89.4, None, True),
        ("xpsnr=40", 39.7, None, True),
    ],
)
def test_one_meaning_of_missed(target, score, worst_spot, is_missed):
    assert ParsedTarget.parse(target).is_missed(score, worst_spot) == is_missed


def test_a_black_title_is_a_ladder_of_one_rung(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", np.full((50, 96, 160), 16))
    (rung,) = jndenc.encode_ladder(source, tmp_path / "out", ladder=Ladder(segment=1)).rungs
    assert rung.jnd == 0
