"""JND-shaped noise, Jiang's eq. 15: X + θ·N·M with N = ±1."""

import numpy as np

from jndenc.core.imaging.blocks import EIGHTS, Blocks
from jndenc.core.planes import Array, Floats, crop_like

_BISECTIONS = 30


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
) -> tuple[Array, float, float]:
    """Add θ·noise to integer `codes`, so that the mean squared error is `mse`, or with θ = 1.

    Return the codes, θ and the true error after rounding and clipping. Rounding is dithered:
    otherwise even noise could reach only a few PSNRs, up to a decibel apart.
    """
    dithered = codes + rng.random(noise.shape, np.float32) * np.float32(0.999)

    def attempt(scale: float) -> tuple[Array, float, float]:
        noisy = np.clip(np.floor(dithered + np.float32(scale) * noise), 0, peak)
        return noisy, scale, float(np.mean(np.square(noisy - codes), dtype=np.float64))

    low, high, best = -14.0, 14.0, attempt(1.0)
    for _ in range(_BISECTIONS if mse else 0):
        if mse is None or abs(best[2] / mse - 1) < 5e-4:
            break
        tried = attempt(2 ** ((low + high) / 2))
        low, high = ((low + high) / 2, high) if tried[2] < mse else (low, (low + high) / 2)
        best = min(best, tried, key=lambda found: abs(found[2] - mse))
    return best[0].astype(codes.dtype), best[1], best[2]
