"""Smaller encodes, by spending no bits on what viewers cannot see.

The names in `__all__` are the public API. Everything in the subpackages may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jndenc.core.errors import EncoderError, InputError, JndencError, OutputError, UsageError
from jndenc.models import Model
from jndenc.settings import Encoder, Processing

if TYPE_CHECKING:
    from jndenc.jobs.compare import Comparison, compare
    from jndenc.jobs.encode import EncodeResult, encode
    from jndenc.jobs.filter import FilterResult, filter_video
    from jndenc.jobs.jpeg import JpegResult, compress_photo
    from jndenc.jobs.maps import MapResult, jnd_map, write_map
    from jndenc.jobs.qp import QpResult, export_qp
    from jndenc.jobs.wrap import WrapResult, wrap_ffmpeg

__version__ = "0.1.0"

# Jobs load on first use, since they import PyAV, OpenCV and numba.
_JOBS = {
    "wrap": ("WrapResult", "wrap_ffmpeg"),
    "compare": ("Comparison", "compare"),
    "encode": ("EncodeResult", "encode"),
    "filter": ("FilterResult", "filter_video"),
    "jpeg": ("JpegResult", "compress_photo"),
    "maps": ("MapResult", "jnd_map", "write_map"),
    "qp": ("QpResult", "export_qp"),
}

__all__ = [
    "Comparison",
    "EncodeResult",
    "Encoder",
    "EncoderError",
    "FilterResult",
    "InputError",
    "JndencError",
    "JpegResult",
    "MapResult",
    "Model",
    "OutputError",
    "Processing",
    "QpResult",
    "UsageError",
    "WrapResult",
    "compare",
    "compress_photo",
    "encode",
    "export_qp",
    "filter_video",
    "jnd_map",
    "wrap_ffmpeg",
    "write_map",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _JOBS.items():
            if name in names:
                return getattr(importlib.import_module(f"jndenc.jobs.{module}"), name)
        raise AttributeError(f"module 'jndenc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
