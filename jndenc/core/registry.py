"""The record that describes a stage without importing it."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stage:
    """A stage is a module with an `apply` function.

    A filter's is `apply(picture, window) -> picture`; that of an offset stage is
    `apply(window) -> offsets`. `reach` is how many frames it reads on each side, for each effort
    or for all. `motion` says that it needs motion and frame types, `thresholds` a JND model.
    """

    module: str
    summary: str
    reach: int | dict[str, int] = 0
    motion: bool = False
    thresholds: bool = True

    def load(self) -> Callable[..., Any]:
        return importlib.import_module(self.module).apply

    def reach_at(self, effort: str) -> int:
        return self.reach if isinstance(self.reach, int) else self.reach[effort]
