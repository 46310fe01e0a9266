"""The choice of rungs and their re-encoding, on made-up curves."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from jndenc.rc import reencoding
from jndenc.rc.reencoding import CrfRange, ScoreLimits, SegmentTotals
from jndenc.rc.rungs import RungChooser, RungEstimate, Slopes, sizes_for
from jndenc.scoring import SCORE, Energies

SLOPES = Slopes(-0.115, 0.38)
BOUNDS = CrfRange(1, 51)


@pytest.mark.parametrize("seed", range(20))
def test_sizes_are_even_of_one_shape_and_never_larger(seed):
    width, height = np.random.default_rng(seed).integers(64, 4000, 2).tolist()
    for size in sizes_for(width, height):
        assert size.width <= width and size.height <= height
        assert size.width % 2 == size.height % 2 == 0
        assert size.width / size.height == pytest.approx(width / height, rel=0.05)


@pytest.mark.parametrize("seed", range(10))
def test_a_ladder_keeps_its_bounds(seed):
    rng = np.random.default_rng(seed)
    top, detail, most = rng.uniform(3e5, 9e6), rng.uniform(0.1, 1), int(rng.integers(2, 7))

    def floor(size):
        energy = SCORE.energy_of(detail * (1080 / size.height - 1) + 1e-6)
        return [Energies(energy, energy)]

    sampled = []

    def sample(size, crf):
        sampled.append(size.height)
        share = size.height / 1080
        coding = SCORE.energy_of(0.45 / share**0.8) * math.exp(SLOPES[1] * (crf - 23))
        energy = floor(size)[0].mean + coding
        bitrate = top * share**1.5 * math.exp(SLOPES[0] * (crf - 23))
        return RungEstimate(bitrate, Energies(energy, energy))

    rungs = RungChooser(sizes_for(1920, 1080), sample, floor, BOUNDS, 24).ladder(0.5, 145e3, most)
    assert len(rungs) <= most and rungs[0].score == pytest.approx(0.5, rel=0.02)
    for above, below in itertools.pairwise(rungs):
        assert 145e3 <= below.bitrate < above.bitrate and below.size.height <= above.size.height
    # Samples at full size are most of the cost of choosing.
    assert sampled.count(1080) <= 3


def drawn(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 40))
    energies = SCORE.energy_of(0.5) * rng.lognormal(0, 0.5, count)
    sizes = rng.lognormal(12, 0.7, count)
    spots = energies * rng.uniform(5, 30, count)
    ones = np.ones(count)
    return SegmentTotals(24 * ones, sizes, energies, spots, energies, ones, 4 * ones, SLOPES)


@pytest.mark.parametrize("seed", range(30))
def test_reencoding_keeps_the_peak_and_the_score(seed):
    totals = drawn(seed)
    again = totals.at(reencoding.for_limits(totals, ScoreLimits(0.5, 1.0, 2.0), BOUNDS, 0))
    assert again.peak_ratio <= 2 and again.visibility.jnd <= 0.5
    assert SCORE.jnds(again.energies).max() <= 1 and again.visibility.worst_jnd <= 2
    assert np.array_equal(
        reencoding.for_limits(again, ScoreLimits(0.5, 1.0, 2.0), BOUNDS, 1), again.crfs
    )


@pytest.mark.parametrize("seed", range(10))
def test_easy_segments_give_their_bytes_to_hard_ones(seed):
    totals = drawn(seed)
    limits = ScoreLimits(0.5, 0.5, 4.0)
    finer = totals.at(reencoding.for_target(totals, limits, BOUNDS, 0))
    leanest = totals.at(reencoding.leanest(totals, limits, BOUNDS, 0))
    assert limits.hold(finer) and limits.hold(leanest)
    assert leanest.bytes.sum() < finer.bytes.sum() and (finer.crfs <= totals.crfs).all()


@pytest.mark.parametrize("seed", range(20))
def test_reencoding_reaches_a_size(seed):
    totals = drawn(seed)
    total = totals.bytes.sum() * np.random.default_rng(seed).uniform(0.8, 1.25)
    assert totals.at(reencoding.for_bytes(totals, total, BOUNDS)).bytes.sum() == pytest.approx(
        total, rel=0.015
    )


def test_a_segment_whose_score_hardly_follows_its_bytes_is_given_up():
    assert reencoding.is_waste(2.15, 0.9)
    assert not reencoding.is_waste(1.8, 0.75) and not reencoding.is_waste(1.1, 1.0)
    ones = np.ones(3)
    energies = np.array([SCORE.energy_of(jnd) for jnd in (0.3, 0.7, 0.3)])
    over = SegmentTotals(
        24 * ones, 1000 * ones, energies, energies, energies, ones, 4 * ones, SLOPES
    )
    arguments = reencoding.ScoreLimits(0.6, 0.6), reencoding.CrfRange(1, 51), 0
    assert reencoding.for_limits(over, *arguments)[1] < 24
    at_floor = replace(over, are_at_floor=np.array([False, True, False]))
    assert reencoding.for_limits(at_floor, *arguments)[1] == 24
