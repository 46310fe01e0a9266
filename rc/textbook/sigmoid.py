"""Chen and Guillemot's macroblock QP, eq. 17–18 of the survey by Wang et al."""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.planes import MACROBLOCK, Floats, block_means

_A = 0.7
_B = 0.6
# The survey prints c = 4, which would spend more bits where more error is hidden.
_C = -4.0


def sigmoid_offsets(jnd: Floats, qp: float) -> Floats:
    """Per macroblock, the change from `qp`: between −12% and +20% of it."""
    blocks = block_means(jnd, MACROBLOCK)
    mean = float(blocks.mean())
    excess = np.minimum((blocks - mean) / max(mean, 1e-6), 10)
    weight = _A + _B / (1 + np.exp(-_C * excess))
    return (qp / np.sqrt(weight) - qp).astype(np.float32)


def apply(context: Context) -> Floats:
    offsets = sigmoid_offsets(context.thresholds.pixels, context.analysis.frame.crf)
    return offsets * np.float32(context.strength)
