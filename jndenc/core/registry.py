"""The record that describes a stage without importing it."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType


@dataclass(frozen=True)
class StageEntry:
    """A stage is a module, which works on one frame at a time or, with `lookahead`, on a window.

    For one frame, a filter has `apply(frame, context) -> frame`, and an offset stage
    `apply(context) -> offsets`. For a window, they have a class `Filter` or `Offsets`, as
    `analysis/window.py` describes.

    `reach` gives, for each effort, how many frames `apply` reads behind and ahead. The flags say
    that a stage needs motion between adjacent frames, frame types chosen ahead of the encoder, and
    a JND model. A window stage without `frame_types` works on a guess at the types that the encoder
    will choose. Stages without `saves_bits` are there for experiments.
    """

    module: str
    summary: str
    reach: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    motion: bool = False
    frame_types: bool = False
    lookahead: bool = False
    thresholds: bool = True
    saves_bits: bool = False

    @property
    def heeds_effort(self) -> bool:
        return self.lookahead or bool(self.reach)

    def load(self) -> ModuleType:
        return importlib.import_module(self.module)
