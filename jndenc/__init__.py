"""Smaller encodes, by spending no bits on what viewers cannot see.

The names in `__all__` are the public API. Everything in the subpackages may change.
"""

import importlib.util
import os
from typing import TYPE_CHECKING, Any

# Run from a clone, Python finds this folder before an installed copy. Two parts lie beside it.
if importlib.util.find_spec("jndenc.filters") is None:
    __path__.append(os.path.dirname(__path__[0]))

from jndenc import former_modules
from jndenc.catalogue import list_models, list_stages
from jndenc.core.custom import Stage, Target
from jndenc.core.errors import EncoderError, InputError, JndencError, OutputError, UsageError
from jndenc.models import Model
from jndenc.settings import Batch, Encoder, Jpeg, Ladder, Processing, Training

if TYPE_CHECKING:
    from jndenc.api.encode import encode
    from jndenc.api.filter import FilterResult, filter_video
    from jndenc.api.frame_filter import filter_frames
    from jndenc.api.job import EncodeResult
    from jndenc.api.writer import Writer
    from jndenc.blind.pool import PoolResult, pool_answers
    from jndenc.blind.prepare import BlindResult, write_blind_test
    from jndenc.engine.shots import Shot
    from jndenc.experiments.inject import InjectResult, inject_noise
    from jndenc.experiments.maps import MapResult, jnd_map, jnd_parts, write_map
    from jndenc.experiments.qp import QpResult, export_qp
    from jndenc.experiments.train import TrainResult, train_model
    from jndenc.experiments.visibility import VisibilityResult, write_visibility
    from jndenc.farm.audit import score_folders
    from jndenc.farm.batch import encode_batch
    from jndenc.farm.results import BatchResult, FileResult
    from jndenc.ladder.encode import encode_ladder
    from jndenc.ladder.result import LadderResult, Rung
    from jndenc.metrics.recognition import satisfied_machines
    from jndenc.metrics.visibility import pspnr, sapd, visibility_map
    from jndenc.photo.compress import JpegResult, PhotosResult, compress_photo, compress_photos
    from jndenc.reports.compare import compare
    from jndenc.reports.compare_result import Comparison
    from jndenc.reports.score import score
    from jndenc.reports.score_result import ScoreResult
    from jndenc.wrapper.compare import compare_command
    from jndenc.wrapper.wrap import WrappedVideo, WrapResult, wrap_ffmpeg

__version__ = "0.3.0"

former_modules.install()

# Jobs load on first use, since they import PyAV, OpenCV and numba.
_LAZY = {
    "blind.pool": ("PoolResult", "pool_answers"),
    "blind.prepare": ("BlindResult", "write_blind_test"),
    "wrapper.compare": ("compare_command",),
    "farm.batch": ("encode_batch",),
    "farm.audit": ("score_folders",),
    "farm.results": ("BatchResult", "FileResult"),
    "ladder.encode": ("encode_ladder",),
    "ladder.result": ("LadderResult", "Rung"),
    "reports.compare": ("compare",),
    "api.encode": ("encode",),
    "api.job": ("EncodeResult",),
    "api.filter": ("FilterResult", "filter_video"),
    "experiments.inject": ("InjectResult", "inject_noise"),
    "photo.compress": ("JpegResult", "PhotosResult", "compress_photo", "compress_photos"),
    "experiments.maps": ("MapResult", "jnd_map", "jnd_parts", "write_map"),
    "experiments.qp": ("QpResult", "export_qp"),
    "api.frame_filter": ("filter_frames",),
    "api.writer": ("Writer",),
    "engine.shots": ("Shot",),
    "experiments.train": ("TrainResult", "train_model"),
    "experiments.visibility": ("VisibilityResult", "write_visibility"),
    "wrapper.wrap": ("WrapResult", "WrappedVideo", "wrap_ffmpeg"),
    "reports.score_result": ("ScoreResult",),
    "reports.score": ("score",),
    "reports.compare_result": ("Comparison",),
    "metrics.recognition": ("satisfied_machines",),
    "metrics.visibility": ("pspnr", "sapd", "visibility_map"),
}

__all__ = [
    "Batch",
    "BatchResult",
    "BlindResult",
    "Comparison",
    "EncodeResult",
    "Encoder",
    "EncoderError",
    "FileResult",
    "FilterResult",
    "InjectResult",
    "InputError",
    "JndencError",
    "Jpeg",
    "JpegResult",
    "Ladder",
    "LadderResult",
    "MapResult",
    "Model",
    "OutputError",
    "PhotosResult",
    "PoolResult",
    "Processing",
    "QpResult",
    "Rung",
    "ScoreResult",
    "Shot",
    "Stage",
    "Target",
    "TrainResult",
    "Training",
    "UsageError",
    "VisibilityResult",
    "WrapResult",
    "WrappedVideo",
    "Writer",
    "compare",
    "compare_command",
    "compress_photo",
    "compress_photos",
    "encode",
    "encode_batch",
    "encode_ladder",
    "export_qp",
    "filter_frames",
    "filter_video",
    "inject_noise",
    "jnd_map",
    "jnd_parts",
    "list_models",
    "list_stages",
    "pool_answers",
    "pspnr",
    "sapd",
    "satisfied_machines",
    "score",
    "score_folders",
    "train_model",
    "visibility_map",
    "wrap_ffmpeg",
    "write_blind_test",
    "write_map",
    "write_visibility",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _LAZY.items():
            if name in names:
                return getattr(importlib.import_module(f"jndenc.{module}"), name)
        raise AttributeError(f"module 'jndenc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
