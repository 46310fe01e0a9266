"""Smaller encodes, by spending bits where viewers would notice.

The names in `__all__` are the public API. Everything in the subpackages may change.
"""

import importlib.util
import os
from typing import TYPE_CHECKING, Any

# Run from a clone, Python finds this folder before an installed copy. Two parts lie beside it.
if importlib.util.find_spec("jndenc.filters") is None:
    __path__.append(os.path.dirname(__path__[0]))

from jndenc import former_modules

# For type checkers and editors, which take `as` for an export. Python itself uses `_PUBLIC`.
if TYPE_CHECKING:
    from jndenc.api.encode import encode as encode
    from jndenc.api.filter import FilterResult as FilterResult
    from jndenc.api.filter import filter_video as filter_video
    from jndenc.api.frame_filter import filter_frames as filter_frames
    from jndenc.api.job import EncodeResult as EncodeResult
    from jndenc.api.writer import Writer as Writer
    from jndenc.blind.pool import PoolResult as PoolResult
    from jndenc.blind.pool import pool_answers as pool_answers
    from jndenc.blind.prepare import BlindResult as BlindResult
    from jndenc.blind.prepare import write_blind_test as write_blind_test
    from jndenc.catalogue import list_models as list_models
    from jndenc.catalogue import list_stages as list_stages
    from jndenc.core.custom import Stage as Stage
    from jndenc.core.custom import Target as Target
    from jndenc.core.errors import EncoderError as EncoderError
    from jndenc.core.errors import InputError as InputError
    from jndenc.core.errors import JndencError as JndencError
    from jndenc.core.errors import OutputError as OutputError
    from jndenc.core.errors import UsageError as UsageError
    from jndenc.engine.shots import Shot as Shot
    from jndenc.experiments.inject import InjectResult as InjectResult
    from jndenc.experiments.inject import inject_noise as inject_noise
    from jndenc.experiments.maps import MapResult as MapResult
    from jndenc.experiments.maps import jnd_map as jnd_map
    from jndenc.experiments.maps import jnd_parts as jnd_parts
    from jndenc.experiments.maps import write_map as write_map
    from jndenc.experiments.qp import QpResult as QpResult
    from jndenc.experiments.qp import export_qp as export_qp
    from jndenc.experiments.train import TrainResult as TrainResult
    from jndenc.experiments.train import train_model as train_model
    from jndenc.experiments.visibility import VisibilityResult as VisibilityResult
    from jndenc.experiments.visibility import write_visibility as write_visibility
    from jndenc.farm.audit import score_folders as score_folders
    from jndenc.farm.batch import encode_batch as encode_batch
    from jndenc.farm.plan_join import join_batch as join_batch
    from jndenc.farm.planned_task import WorkResult as WorkResult
    from jndenc.farm.planned_task import run_task as run_task
    from jndenc.farm.planning import PlanResult as PlanResult
    from jndenc.farm.planning import plan_batch as plan_batch
    from jndenc.farm.results import BatchResult as BatchResult
    from jndenc.farm.results import FileResult as FileResult
    from jndenc.ladder.encode import encode_ladder as encode_ladder
    from jndenc.ladder.result import LadderResult as LadderResult
    from jndenc.ladder.result import Rung as Rung
    from jndenc.metrics.recognition import satisfied_machines as satisfied_machines
    from jndenc.metrics.visibility import pspnr as pspnr
    from jndenc.metrics.visibility import sapd as sapd
    from jndenc.metrics.visibility import visibility_map as visibility_map
    from jndenc.models import Model as Model
    from jndenc.photo.compress import JpegResult as JpegResult
    from jndenc.photo.compress import PhotosResult as PhotosResult
    from jndenc.photo.compress import compress_photo as compress_photo
    from jndenc.photo.compress import compress_photos as compress_photos
    from jndenc.reports.compare import compare as compare
    from jndenc.reports.compare_result import Comparison as Comparison
    from jndenc.reports.score import score as score
    from jndenc.reports.score_result import ScoreResult as ScoreResult
    from jndenc.settings import Batch as Batch
    from jndenc.settings import Encoder as Encoder
    from jndenc.settings import Jpeg as Jpeg
    from jndenc.settings import Ladder as Ladder
    from jndenc.settings import Processing as Processing
    from jndenc.settings import Training as Training
    from jndenc.wrapper.compare import compare_command as compare_command
    from jndenc.wrapper.wrap import WrappedVideo as WrappedVideo
    from jndenc.wrapper.wrap import WrapResult as WrapResult
    from jndenc.wrapper.wrap import wrap_ffmpeg as wrap_ffmpeg

__version__ = "0.4.0"

former_modules.install()

# By module. Each loads on first use, since most import PyAV, OpenCV and numba.
_PUBLIC = {
    "api.encode": ("encode",),
    "api.filter": ("FilterResult", "filter_video"),
    "api.frame_filter": ("filter_frames",),
    "api.job": ("EncodeResult",),
    "api.writer": ("Writer",),
    "blind.pool": ("PoolResult", "pool_answers"),
    "blind.prepare": ("BlindResult", "write_blind_test"),
    "catalogue": ("list_models", "list_stages"),
    "core.custom": ("Stage", "Target"),
    "core.errors": ("EncoderError", "InputError", "JndencError", "OutputError", "UsageError"),
    "engine.shots": ("Shot",),
    "experiments.inject": ("InjectResult", "inject_noise"),
    "experiments.maps": ("MapResult", "jnd_map", "jnd_parts", "write_map"),
    "experiments.qp": ("QpResult", "export_qp"),
    "experiments.train": ("TrainResult", "train_model"),
    "experiments.visibility": ("VisibilityResult", "write_visibility"),
    "farm.audit": ("score_folders",),
    "farm.batch": ("encode_batch",),
    "farm.plan_join": ("join_batch",),
    "farm.planned_task": ("WorkResult", "run_task"),
    "farm.planning": ("PlanResult", "plan_batch"),
    "farm.results": ("BatchResult", "FileResult"),
    "ladder.encode": ("encode_ladder",),
    "ladder.result": ("LadderResult", "Rung"),
    "metrics.recognition": ("satisfied_machines",),
    "metrics.visibility": ("pspnr", "sapd", "visibility_map"),
    "models": ("Model",),
    "photo.compress": ("JpegResult", "PhotosResult", "compress_photo", "compress_photos"),
    "reports.compare": ("compare",),
    "reports.compare_result": ("Comparison",),
    "reports.score": ("score",),
    "reports.score_result": ("ScoreResult",),
    "settings": ("Batch", "Encoder", "Jpeg", "Ladder", "Processing", "Training"),
    "wrapper.compare": ("compare_command",),
    "wrapper.wrap": ("WrappedVideo", "WrapResult", "wrap_ffmpeg"),
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _PUBLIC.values() for name in names)

    def __getattr__(name: str) -> Any:
        for module, names in _PUBLIC.items():
            if name in names:
                return getattr(importlib.import_module(f"jndenc.{module}"), name)
        raise AttributeError(f"module 'jndenc' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
