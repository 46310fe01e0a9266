"""JND-shaped noise, Jiang's eq. 15: X + θ·N·M with N = ±1."""

from typing import NamedTuple

import numpy as np

from jndenc.core.imaging.blocks import EIGHTS, Blocks
from jndenc.core.planes import Array, Floats, crop_like

_BISECTIONS = 30
# A relative error that changes the PSNR by 0.002 dB.
_CLOSE_ENOUGH = 5e-4


class NoisyCodes(NamedTuple):
    codes: Array
    scale: float  # θ
    mse: float  # The true one, after rounding and clipping.


def shaped_noise(
    thresholds: Floats, domain: str, rng: np.random.Generator, blocks: Blocks = EIGHTS
) -> Floats:
    """Every threshold with a random sign, in pixels. DCT thresholds are signed as coefficients.

    The channels of a pixel share their sign, so that every model's noise lies in luma alike.
    """
    signed = blocks.grown(thresholds) if domain == "dct" else thresholds
    signs = rng.integers(0, 2, signed.shape[:2], np.int8) * 2 - 1
    signed = signed * (signs[..., None] if signed.ndim == 3 else signs)
    return crop_like(blocks.inverse(signed), thresholds) if domain == "dct" else signed


def add_noise(
    codes: Array, noise: Floats, peak: int, mse: float | None, rng: np.random.Generator
) -> NoisyCodes:
    """Add θ·noise to integer `codes`, so that the mean squared error is `mse`, or with θ = 1.

    Rounding is dithered: otherwise even noise could reach only a few PSNRs, up to a decibel apart.
    """
    dithered = codes + rng.random(noise.shape, np.float32) * np.float32(0.999)

    def attempt(scale: float) -> NoisyCodes:
        noisy = np.clip(np.floor(dithered + np.float32(scale) * noise), 0, peak)
        error = float(np.mean(np.square(noisy - codes), dtype=np.float64))
        return NoisyCodes(noisy.astype(codes.dtype), scale, error)

    best = attempt(1.0)
    if not mse:
        return best
    # Bisect log2(θ), from −14 to 14.
    exponent = 0.0
    step = 14.0
    for _ in range(_BISECTIONS):
        if abs(best.mse / mse - 1) < _CLOSE_ENOUGH:
            break
        tried = attempt(2**exponent)
        step /= 2
        exponent += step if tried.mse < mse else -step
        best = min(best, tried, key=lambda result: abs(result.mse - mse))
    return best
