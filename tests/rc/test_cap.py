"""The plan for a rate cap, against a model of an encoder whose frames cost what they like."""

from collections import deque

import numpy as np
import pytest

from jndenc.core.frame import BitsForecast
from jndenc.rc.cap import RISES, CapControl

RATE = 500_000
SIZE = 1_000_000
SECONDS = 0.04
DELAY = 18


def simulate(bits, misjudged):
    """Return the rises and the buffer's fullness, where the forecast is off by these factors."""
    types = ["B" if n % 4 else "P" for n in range(len(bits))]
    curves = np.outer(bits / misjudged, np.exp2(RISES / -6))
    control = CapControl(RATE, SIZE, 0.9)
    inside = deque()
    rises = []
    levels = []
    fullness = 0.9 * SIZE
    for n, cost in enumerate(bits):
        rises.append(control.rise(n, SECONDS, BitsForecast(curves[n : n + 36], types[n : n + 36])))
        inside.append((n, round(cost * 2 ** (rises[-1] / -6))))
        levels.append(fullness - inside[-1][1])
        fullness = min(levels[-1] + RATE * SECONDS, SIZE)
        if len(inside) > DELAY:
            control.coded(*inside.popleft())
    return np.array(rises), np.array(levels) / SIZE


def test_a_cap_that_does_not_bind_changes_nothing():
    rises, _ = simulate(np.full(300, 0.7 * RATE * SECONDS), 1)
    assert not rises.any()


@pytest.mark.parametrize("seed", range(6))
def test_the_buffer_neither_runs_dry_nor_goes_unused(seed):
    rng = np.random.default_rng(seed)
    shots = rng.uniform(1.3, 5, 10).repeat(60)
    bits = RATE * SECONDS * shots * np.tile([2.5, 0.5, 0.5, 0.5], 150) * rng.lognormal(0, 0.1, 600)
    rises, levels = simulate(bits, rng.uniform(0.75, 1.33, 10).repeat(60))
    assert levels.min() > 0.05
    assert np.mean(bits * np.exp2(rises / -6)) > 0.95 * RATE * SECONDS


def test_a_short_shot_that_costs_twice_its_forecast_leaves_a_reserve():
    shots = np.repeat([0.3, 2.1, 0.3], [100, 52, 100])
    bits = RATE * SECONDS * shots * np.tile([2.5, 0.5, 0.5, 0.5], 63)
    _, levels = simulate(bits, np.repeat([0.8, 2.3, 0.8], [100, 52, 100]))
    assert levels.min() > 0.2
