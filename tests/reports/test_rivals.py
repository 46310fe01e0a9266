"""The plain CRFs that `compare` sets beside the target."""

import math

import pytest
from support import boiling_shots, run_ffmpeg, write_y4m

import jndenc
from jndenc.encoders.quality import CrfScale
from jndenc.measure.scores import video_size
from jndenc.reports.contest import Entry
from jndenc.reports.pages.compare_table import summary_tables
from jndenc.reports.rivals import Curve, find_rivals

SCALE = CrfScale(step=0.01)


def ideal(crf, hardness=1.0):
    """Bytes halve and scores double every 5 CRFs. The harder of two shots scores 1 at CRF 25."""
    growth = 2 ** ((crf - 25) / 5)
    return Entry(1000 / growth, 0.75 * growth, (hardness * growth / 2, hardness * growth))


class IdealContest:
    def __init__(self, target, crfs, hardness=1.0):
        self.target = target
        self._hardness = hardness
        self.plain = {crf: ideal(crf, hardness) for crf in crfs}

    def add(self, crf):
        self.plain[crf] = ideal(crf, self._hardness)


@pytest.mark.parametrize("crfs", [(22, 27, 32), (8, 12), (40, 44), (10, 45), ()])
def test_the_hardest_shot_of_any_title_decides_wherever_the_encodes_began(crfs):
    easy = IdealContest(Entry(400, 0.9, (0.9, 1.001)), crfs, hardness=0.5)
    hard = IdealContest(Entry(600, 0.9, (0.9, 0.9)), crfs)
    rivals, notes = find_rivals([easy, hard], [1, 1], SCALE, lambda: None)
    assert (rivals.as_safe.crf, rivals.same_size.crf, notes) == (25, 30, [])
    assert rivals.as_safe.bytes_change == pytest.approx(-50)
    assert rivals.same_size.worst_shot_jnd == pytest.approx(2)


def test_a_rival_out_of_reach_is_named_and_not_guessed():
    contest = IdealContest(Entry(1, 99, (99, 99)), (41, 46))
    rivals, notes = find_rivals([contest], [1], SCALE, lambda: None)
    assert (rivals.as_safe, rivals.same_size, max(contest.plain)) == (None, None, 51)
    assert [" over 51" in note for note in notes] == [True, True]


def test_an_encoder_of_whole_crfs_gets_a_whole_one():
    target = Entry(800, 1.1, (1.1, 1.1))
    curve = Curve({crf: ideal(crf) for crf in (23, 28)}, target, CrfScale())
    assert (curve.safe, curve.equal) == (25, 27)


@pytest.mark.usefixtures("empty_store")
def test_real_encodes_at_the_rivals_crfs_are_as_compare_says(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([10, 10], 64, 96))
    encoder = jndenc.Encoder(preset="veryfast", crf=18)
    steps = []
    options = {"crfs": [18, 23], "codecs": (), "progress": lambda *step: steps.append(step)}
    result = jndenc.compare(source, encoder, **options)
    rivals = result.rivals
    assert rivals.shots == 2 and steps[-1][0] == steps[-1][1]
    assert rivals.as_safe.worst_shot_jnd <= rivals.worst_shot_jnd
    assert summary_tables(result)[-1][2][1] == f"{rivals.as_safe.crf:g}"

    plain = tmp_path / "plain.mkv"
    run_ffmpeg("-i", source, "-preset", "veryfast", "-crf", rivals.same_size.crf, plain)
    target_bytes = result.plain_bytes * (1 + result.target.bytes_change / 100)
    assert video_size(plain)[0] == pytest.approx(target_bytes, rel=0.05)
    assert abs(math.log(jndenc.score(source, plain).jnd / rivals.same_size.jnd)) < 0.2
