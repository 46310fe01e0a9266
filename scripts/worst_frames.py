"""The metric "Worst frames" of docs/results.md."""

import math

import numpy as np

from jndenc.metrics.metric import Metric

_WINDOW_PIXELS = 64


def _window_means(plane):
    """Over windows of 8×8 pixels that lie 4 apart."""
    rows, columns = (side // 4 for side in plane.shape)
    cells = plane[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4).mean(axis=(1, 3))
    return (cells[:-1, :-1] + cells[:-1, 1:] + cells[1:, :-1] + cells[1:, 1:]) / 4


def ssim(source, coded):
    """Of two planes on the 8-bit scale, with the windows and constants of ffmpeg's filter."""
    x, y = source.astype(np.float64), coded.astype(np.float64)
    mean_x, mean_y = _window_means(x), _window_means(y)
    squared_means = mean_x**2 + mean_y**2
    variances = _window_means(x * x + y * y) - squared_means
    covariance = _window_means(x * y) - mean_x * mean_y
    c1 = (0.01 * 255) ** 2 / _WINDOW_PIXELS
    c2 = (0.03 * 255) ** 2 * (_WINDOW_PIXELS - 1) / _WINDOW_PIXELS
    luminance = (2 * mean_x * mean_y + c1) / (squared_means + c1)
    return float(np.mean(luminance * (2 * covariance + c2) / (variances + c2)))


class WorstFrames(Metric):
    """Gives "frames": the mean SSIM of the worst tenth of the frames, in dB."""

    def __init__(self):
        self._scores = []

    def add(self, source, coded):
        self._scores.append(ssim(source.levels(), coded.levels()))

    def result(self):
        loss = 1 - np.mean(sorted(self._scores)[: max(len(self._scores) // 10, 1)])
        return {"frames": -10 * math.log10(loss) if loss > 0 else math.inf}
