"""How much each macroblock of an equirectangular picture counts: its area on the sphere."""

import numpy as np

from jndenc.core.geometry import Geometry
from jndenc.core.imaging import sphere
from jndenc.core.planes import Floats, block_means

# A block of this area, 44° from the equator, keeps its QP. A CRF then keeps about its WS-PSNR.
_USUAL_AREA = 0.72
# The poles count as at least this, since a viewer may look straight at them.
_LEAST_AREA = 0.125


def block_areas(rows: int, geometry: Geometry) -> Floats:
    """(macroblock rows, 1), for a picture of `rows`; 1 is a block that keeps its QP."""
    eyes = geometry.eyes(np.empty((rows, 1), np.float32))
    areas = np.concatenate([sphere.row_areas(len(eye)) for eye in eyes])
    return np.maximum(block_means(areas[:, None], 16), _LEAST_AREA) / np.float32(_USUAL_AREA)
