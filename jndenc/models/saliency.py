"""Bottom-up saliency, float32 from 0 to 1."""

import cv2
import numpy as np

from jndenc.core.imaging.smoothing import gaussian
from jndenc.core.planes import Array, Floats, floats


def _stretched(saliency: Array, like: Array) -> Floats:
    resized = cv2.resize(floats(saliency), like.shape[::-1])
    low, high = float(resized.min()), float(resized.max())
    # A flat picture has no place that draws the eye.
    varies = high > low and np.ptp(like) > 0
    return floats((resized - low) / (high - low) if varies else resized * 0)


def spectral_residual(luma: Array) -> Floats:
    """Hou and Zhang, 2007."""
    size = (64, int(np.clip(round(64 * luma.shape[0] / luma.shape[1]), 1, 256)))
    spectrum = np.fft.fft2(cv2.resize(floats(luma), size, interpolation=cv2.INTER_AREA))
    amplitude = np.log(np.abs(spectrum) + 1)
    residual = amplitude - cv2.blur(amplitude, (3, 3), borderType=cv2.BORDER_REPLICATE)
    energy = np.abs(np.fft.ifft2(np.exp(residual + 1j * np.angle(spectrum)))) ** 2
    return _stretched(gaussian(floats(energy), 10, 2.5), luma)


def sdsp(luma: Array) -> Floats:
    """Zhang, Gu and Li, 2013, on lightness alone: a band-pass response weighted to the centre."""
    grey = cv2.resize(floats(luma), (256, 256)) / np.float32(255)
    lightness = cv2.cvtColor(cv2.merge([grey] * 3), cv2.COLOR_RGB2Lab)[..., 0]
    radius = np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256))
    band = np.exp(-(np.log(np.maximum(radius, 1e-9) / 0.002) ** 2) / (2 * 6.2**2))
    response = np.fft.irfft2(np.fft.rfft2(lightness) * band * ((radius > 0) & (radius <= 0.5)))
    offsets = (np.arange(256) - 127.5) ** 2
    return _stretched(np.abs(response) * np.exp(-(offsets[:, None] + offsets) / 114**2), luma)


METHODS = {"spectral": spectral_residual, "sdsp": sdsp}
