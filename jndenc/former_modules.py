"""Lets pickles from earlier releases load: they name each class by its module of that time."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# The modules that are gone and had a public name or a part of a result, by their package.
_PACKAGES = {
    # Until 0.1.0.
    "jndenc.jobs": "batch compare encode filter inject jpeg maps qp shots train visibility wrap",
    # Until 0.2.0.
    "jndenc.comparison": "compare",
    "jndenc.encoding": "encode filter frame_filter job shots writer",
    "jndenc.quality": "comparison visibility",
    "jndenc.scoring": "result score",
    # Until 0.3.0.
    "jndenc.core": "own",
}
# Where the parts of results are now. Any other name is public, and so is found in `jndenc`.
_PARTS = {
    "ClipComparison": ("jndenc.reports.compare_result", "ClipComparison"),
    "Outcome": ("jndenc.reports.compare_result", "Saving"),
    "Spot": ("jndenc.scoring.video", "Spot"),
}


def _current(name: str) -> object:
    module, name = _PARTS.get(name, ("jndenc", name))
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)


class _Importer:
    """A finder and loader, which Python asks only for a module that it finds nowhere else."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, module = name.rpartition(".")
        if name in _PACKAGES or module in _PACKAGES.get(package, "").split():
            return ModuleSpec(name, self, is_package=name in _PACKAGES)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python, which makes an empty one."""

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in _PACKAGES:
            vars(module)["__getattr__"] = _current


def install() -> None:
    sys.meta_path.append(_Importer())
