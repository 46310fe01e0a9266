import re

import numpy as np
import pytest
from scipy import ndimage
from support import codes, texture

from jndenc.analysis.frame_types import choose_types, frame_costs, reach
from jndenc.analysis.frames import analyse
from jndenc.analysis.gop import Gop
from jndenc.analysis.samples import take_samples
from jndenc.calibration import load_calibration
from jndenc.core.frame import Frame
from jndenc.core.streaming import neighbourhoods

CALIBRATION = load_calibration()


def groups_of(planes, gop, keys=()):
    frames = analyse(Frame((codes(plane),), key=n in keys) for n, plane in enumerate(planes))
    costs = (
        frame_costs(
            run[at],
            take_samples(run, at),
            np.zeros((6, 8), np.float32),
            gop,
            CALIBRATION.frame_types,
        )
        for run, at in neighbourhoods(frames, *reach(gop))
    )
    return list(choose_types(costs, gop, 2 * gop.longest_run + 1, CALIBRATION))


def types_of(planes, gop, keys=()):
    frames = (frame for group in groups_of(planes, gop, keys) for frame in group)
    return "".join(f.frame_type for f in sorted(frames, key=lambda f: f.analysis.index))


def still(count, seed=0):
    return list(texture(seed=seed) + np.random.default_rng(seed).normal(0, 1.5, (count, 96, 128)))


@pytest.mark.parametrize(
    ("gop", "expected"),
    [
        (Gop(min_keyint=2), "I[PB]{3}PIBBBP"),
        (Gop(), "I[PB]{3}PPBBBP"),
        (Gop(bframes=0, min_keyint=2), "IPPPPIPPPP"),
        (Gop(keyint=4, scenecut=False), "I[PB]{2}PIP[PB]PIP"),
        (Gop(keyint=4, scenecut=False, open_gop=True), "I[PB]{2}BIP[PB]{2}IP"),
        (Gop(bframes=2, adaptive=False), "IBBPPPBBPP"),
    ],
)
def test_types_follow_cuts_and_limits(gop, expected):
    assert re.fullmatch(expected, types_of(still(5) + still(5, seed=1), gop))


def test_a_flash_is_no_cut():
    planes = still(9)
    planes[4] = texture(seed=9)
    assert types_of(planes, Gop(min_keyint=1)).count("I") == 1


def test_runs_are_long_on_still_noise_and_short_on_steady_change():
    rng = np.random.default_rng(0)
    planes = [texture()]
    for _ in range(16):
        planes.append(planes[-1] + ndimage.gaussian_filter(rng.normal(0, 40, (96, 128)), 1))
    assert types_of(still(17), Gop(bframes=7)) == "IBBBBBBBPBBBBBBBP"
    assert "BBBB" not in types_of(planes, Gop(bframes=7))


def test_blends_of_an_earlier_compression_become_b_frames_again():
    anchors = [texture() + texture(seed=n + 1, contrast=18) - 128 for n in range(5)]
    planes = [
        anchors[n // 3] + (anchors[min(n // 3 + 1, 4)] - anchors[n // 3]) * (n % 3 / 3)
        for n in range(13)
    ]
    assert types_of(planes, Gop(bframes=7)) == "IBBPBBPBBPBBP"


@pytest.mark.parametrize("seed", range(12))
def test_any_choice_can_be_coded_within_the_limits(seed):
    rng = np.random.default_rng(seed)
    flags = dict(
        zip(("scenecut", "open_gop", "adaptive", "pyramid"), rng.random(4) < 0.6, strict=True)
    )
    gop = Gop(int(rng.integers(2, 20)), int(rng.integers(1, 4)), int(rng.integers(0, 10)), **flags)
    planes = [p for shot in range(3) for p in still(int(rng.integers(1, 12)), shot)]
    keys = set(rng.integers(0, len(planes), 2).tolist())
    coded = {}
    for frame in (frame for group in groups_of(planes, gop, keys) for frame in group):
        assert set(frame.references) <= coded.keys()
        assert len(frame.references) == "IPB".index(frame.frame_type)
        coded[frame.analysis.index] = frame.frame_type
    types = "".join(coded[n] for n in range(len(planes)))
    assert {types[n] for n in (0, *keys)} == {"I"} and types[-1] != "B"
    assert max(map(len, re.findall("I[PB]*", types))) <= gop.keyint
    assert "B" * (gop.bframes + 1) not in types and (gop.open_gop or "BI" not in types)
