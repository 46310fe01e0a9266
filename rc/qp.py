"""The one place where the terms of a block's QP are added up.

    QP = the frame's QP + the encoder's adaptive offset + every term of every offset stage

The encoder supplies the first two. Where `qp-tree` runs, the frame's QP is the CRF itself.
"""

from collections.abc import Iterable

import numpy as np

from jndenc.core.frame import QpTerms
from jndenc.core.planes import Floats


def add_terms(stages: Iterable[QpTerms]) -> Floats:
    """The offsets that the encoder is given: float32 (macroblock rows, columns), in QP."""
    return np.asarray(sum(sum(terms.values()) for terms in stages), np.float32)
