"""What version 1 of the score marked or planned is not encoded again for a later version."""

import shutil
from pathlib import Path

import pytest
from PIL import Image
from support import photo

import jndenc
from jndenc import Batch, Encoder, Jpeg, Ladder, Processing
from jndenc.farm import keeping, ladders, state
from jndenc.farm.items import Item, VideoSettings
from jndenc.farm.work import Work
from jndenc.media.source import Source
from jndenc.rc.marks import Mark
from jndenc.scoring import SCORE


@pytest.fixture
def later_score(monkeypatch):
    """A version in which every constant that a mark depends on has moved."""
    later = {"version": 2, "_viewers_deviation": 4.7, "_crf_per_zoom": 4.0, "_usual_crf": 24.0}
    for name, value in later.items():
        monkeypatch.setattr(SCORE, name, value)


def first_mark(value):
    return Mark.found_in(f"jndenc jnd={value} 0000".encode())


# The values are those that 0.3.0 writes for these targets, at 640×360.
@pytest.mark.parametrize(
    ("target", "value"),
    [
        ("jnd", 1),
        ("jnd:satisfied=90", 0.503),
        ("jnd:satisfied=25", 1.436),
        ("jnd=2:satisfied=10", 3.978),
        ("jnd:display=phone", 2.058),
        ("jnd:shown-size=full:satisfied=90", 0.252),
    ],
)
@pytest.mark.usefixtures("later_score")
def test_the_same_flags_never_ask_for_less_than_their_own_mark(target, value):
    assert not first_mark(value).is_finer_than(target, 640, 360)
    assert first_mark(value / 2).is_finer_than(target, 640, 360)


@pytest.mark.parametrize(
    ("encoder", "is_kept"),
    [
        (Encoder(target="jnd:satisfied=90"), True),
        (Encoder(target="jnd=0.3"), True),
        (Encoder(crf=23), True),
        (Encoder(target="jnd=0.6"), False),
        (Encoder(target="jnd:satisfied=75"), False),
        (Encoder(crf=28), False),
    ],
)
@pytest.mark.usefixtures("later_score")
def test_a_video_is_kept_unless_really_less_is_asked_for(clip, encoder, is_kept):
    with Source(clip) as video:
        kept = keeping.by_its_mark(video, encoder, first_mark(0.503))
    assert bool(kept) == is_kept
    assert not kept or kept.reason.endswith("jnd=0.503 by version 1 of the score")


def test_a_marked_photo_is_kept(tmp_path, monkeypatch):
    Image.fromarray(photo()).save(tmp_path / "a.png")
    settings = Jpeg(target="jnd:satisfied=25")
    monkeypatch.setattr(SCORE, "version", 1)
    monkeypatch.setattr(SCORE, "_viewers_deviation", 3.7)
    jndenc.compress_photo(tmp_path / "a.png", tmp_path / "b.jpg", settings)
    monkeypatch.setattr(SCORE, "version", 2)
    monkeypatch.setattr(SCORE, "_viewers_deviation", 4.7)
    again = jndenc.compress_photo(tmp_path / "b.jpg", tmp_path / "c.jpg", settings)
    assert again.reason == "jndenc wrote it"


@pytest.mark.usefixtures("later_score")
def test_an_interrupted_ladder_chooses_its_rungs_by_todays_score(pan, tmp_path):
    settings = VideoSettings(Encoder(preset="ultrafast"), Processing(stages=()))
    item = Item(str(pan), "pan/master.m3u8", settings, ladder=Ladder(rungs=1))
    with state.claim(tmp_path) as token:
        work = Work(state.Place(tmp_path, item), state.fingerprint(item), Batch(), token)
        work.folder.mkdir(parents=True)
        shutil.copy(Path(__file__).parents[1] / "data/layout-1.json", work.folder / "layout.json")
        outcome = ladders.begin(work, whole="")
    assert (outcome.frames, outcome.score_version) == (12, 2)
