"""A top rung and a size hold any two seconds to the target, whatever lies around them."""

import numpy as np
import pytest
from support import boiling_shots, texture, worst_window, write_y4m

import jndenc
from jndenc import Encoder, Ladder, Processing
from jndenc.control.rungs.segment import CodedSegment
from jndenc.core.records import from_json
from jndenc.farm.chunks import EncodedChunk
from jndenc.scoring import Energies

NONE = Processing(stages="none")
BUSY = boiling_shots([50], 64, 96)
BLACK = [np.full((64, 96), 16)]
SLIDE = [texture(64, 96, blur=2)]


def top_rung(frames, folder):
    """The ladder's result, and its worst two seconds."""
    source = write_y4m(folder / "in.y4m", frames)
    encoder = Encoder(preset="veryfast", target="jnd")
    made = jndenc.encode_ladder(source, folder / "out", encoder, NONE, Ladder(segment=2, rungs=1))
    return made, worst_window(source, made.output / made.rungs[0].playlist)


def test_black_neither_dilutes_a_rung_nor_coarsens_the_picture_after_it(tmp_path):
    made, worst = top_rung(BUSY + BLACK * 200 + BUSY, tmp_path)
    assert 0.7 < worst < 1.15 and made.rungs[0].jnd == pytest.approx(worst, rel=0.2)
    assert not any("jnd=1" in warning for warning in made.warnings)


def test_motion_after_a_slide_meets_the_target(tmp_path):
    made, worst = top_rung(SLIDE * 50 + BUSY, tmp_path)
    assert 0.7 < worst < 1.15 and not made.warnings


def test_a_size_holds_the_hard_seconds_or_names_them(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", BUSY[:1] * 100 + BUSY)

    def within(size, name):
        encoder = Encoder(preset="veryfast", target="jnd", size=size)
        return jndenc.encode(source, tmp_path / name, encoder, NONE)

    roomy = within("1MB", "a.mp4")
    assert 0.7 < worst_window(source, roomy.output) < 1.15
    assert not any("out of reach" in note for note in roomy.warnings)
    tight = within(int(0.8 * roomy.bytes), "b.mp4")
    (warning,) = (note for note in tight.warnings if "out of reach" in note)
    assert "to 0:06.0" in warning and len(tight.shots[0].timeline) == 24


def test_a_segment_that_an_earlier_release_stored_still_loads():
    piece = {"path": "a.piece", "pts": 0, "frames": 25, "end": 25, "shots": []}
    segment = piece | {"settings": [[96, 64], 30, True], "bytes": 900, "energies": [300, 800]}
    rest = {"stamps": [], "seconds": 1, "warnings": [], "damaged": False, "versions": ""}
    old, plain = from_json(EncodedChunk, {"pieces": [segment, piece]} | rest).pieces
    assert isinstance(old, CodedSegment) and not isinstance(plain, CodedSegment)
    assert old.energies == Energies(300, 800, 1) and old.window_energy == 300
