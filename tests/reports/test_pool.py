import json
from pathlib import Path

import pytest
from support import make_clip

import jndenc
from jndenc.blind.pool import odds_of_guessing

ANSWERS = Path(__file__).parents[1] / "data/answers-1.json"


def test_version_1_of_the_answers_opens(cli, tmp_path):
    done = cli("pool", ANSWERS, "--report", tmp_path / "r.html")
    assert "For 90%: --target jnd=1." in done.out
    assert "<polyline" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    "change",
    [{"format": "x"}, {"first_seen": 7}, {"levels": 3}, {"mode": []}, {"format_version": 2}],
)
def test_other_files_are_refused_by_name(tmp_path, change):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(ANSWERS.read_text()) | change))
    with pytest.raises(jndenc.InputError, match=r"a\.json: "):
        jndenc.pool_answers(tmp_path / "a.json")


def test_the_odds_of_guessing():
    assert odds_of_guessing(0, 5) == 1
    assert odds_of_guessing(10, 12) == pytest.approx(79 / 4096)


def test_an_encode_of_another_length_leaves_no_test(clip, tmp_path):
    longer = make_clip(tmp_path / "longer.mp4", seconds=1)
    with pytest.raises(jndenc.InputError, match="25 frames against 15"):
        jndenc.write_blind_test(clip, tmp_path / "test", longer, seconds=0.2)
    assert list(tmp_path.iterdir()) == [longer]
