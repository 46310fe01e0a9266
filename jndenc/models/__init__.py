"""JND models. Each is one line in `MODELS` and a module with `thresholds(luma, *, options…)`.

That function takes uint8 or float32 luma on the 8-bit scale, and returns a new float32 array.
If it has a second parameter `chroma`, that gets Cb and Cr at any size, or None for grey. A module
may add `parts(luma, chroma, options…)`, which returns its intermediate results by name, and
`prepare(options…)`, which raises before any work if the model cannot run.
"""

import functools
import importlib
import inspect
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

from jndenc.core.arguments import check_fields, checked
from jndenc.core.errors import UsageError, require_choice

if TYPE_CHECKING:
    from jndenc.core.planes import Array, Floats

Domain = Literal["pixel", "dct"]
Parts = dict[str, "Array"]
Chroma = tuple["Array", "Array"] | None

DEFAULT_MODEL = "yang2005"
MODELS: dict[str, tuple[Domain, str]] = {
    "chou1995": ("pixel", "Chou and Li: luminance adaptation and contrast masking"),
    "yang2005": ("pixel", "Yang et al.: as Chou and Li, with edges protected"),
    "liu2010": ("pixel", "Liu et al.: edges and texture split by total variation"),
    "chen2010": ("pixel", "Chen and Guillemot: foveated, around fixations or saliency"),
    "wu2013": ("pixel", "Wu et al.: free energy, ordered and disordered content"),
    "wu2017": ("pixel", "Wu et al.: pattern complexity"),
    "zeng2019": ("pixel", "Zeng et al.: structure, two kinds of texture, and attention"),
    "klt": ("pixel", "Jiang et al.: top-down, from the Karhunen–Loève transform"),
    "hvs-sd": ("pixel", "Jin et al.: learned, in colour; needs the extra `learned`"),
    "zhao2011": ("pixel", "Zhao et al.: binocular, for the two views of --stereo"),
    "watson1993": ("dct", "Watson: DCTune's luminance and contrast masking"),
    "zhang2005": ("dct", "Zhang et al.: Ahumada–Peterson thresholds and block class"),
    "wei2009": ("dct", "Wei and Ngan: contrast sensitivity, luminance and block class"),
    "bae2016": ("dct", "Bae and Kim: masking that depends on frequency"),
}


@dataclass(frozen=True)
class Model:
    """A JND model for still pictures; jndenc adds the temporal masking on video.

    `thresholds` takes luma as float32 (height, width) on the 8-bit scale and returns thresholds
    of the same shape and scale: one per pixel, or one per coefficient of the orthonormal DCT,
    laid out in 8×8 blocks. It is called from several threads at once.
    """

    name: str
    thresholds: Callable[["Floats"], "Floats"]
    domain: Domain = "pixel"

    def __post_init__(self) -> None:
        check_fields(self)
        require_choice("model domain", self.domain, get_args(Domain))


class BuiltIn(functools.partial):
    """One of our own models with its options; it needs no checks or conversions around it."""

    @property
    def sees_colour(self) -> bool:
        return "chroma" in inspect.signature(self.func).parameters


@checked
def load_model(model: str | Model) -> Model:
    """Load a model from its name and options, written `NAME:KEY=VALUE:KEY=VALUE`."""
    if isinstance(model, Model):
        return model
    # A path may hold colons, so it takes the rest of the text.
    before, key, path = model.partition(":weights=")
    name, *settings = before.split(":")
    if key:
        settings.append(f"weights={path}")
    require_choice("model", name, MODELS)
    module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    function = module.thresholds
    accepted = {
        key: parameter
        for key, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    options = {}
    for key, _, text in (setting.partition("=") for setting in settings):
        if not accepted:
            raise UsageError(f"model {name} takes no options; remove {key!r}")
        require_choice(f"{name} option", key, accepted)
        options[key] = _option_value(f"{name} {key}", text, accepted[key].annotation)
    if hasattr(module, "prepare"):
        module.prepare(**options)
    return Model(model, BuiltIn(function, **options), MODELS[name][0])


def model_parts(model: Model, luma: "Array", chroma: Chroma) -> Parts:
    """The intermediate results of one of our own models; none for other models."""
    if not isinstance(model.thresholds, BuiltIn):
        return {}
    parts = getattr(inspect.getmodule(model.thresholds.func), "parts", None)
    return parts(luma, chroma, **model.thresholds.keywords) if parts else {}


def _option_value(label: str, text: str, kind: Any) -> Any:
    if kind is str:
        return text
    if kind is bool:
        require_choice(label, text, ("0", "1"))
        return text == "1"
    if kind is not float:
        require_choice(label, text, get_args(kind))
        return text
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise UsageError(f"{label} must be a positive number, not {text!r}")


def with_weights(name: str, weights: os.PathLike[str] | None) -> str:
    """A model's name with the option that loads these weights."""
    if weights is None:
        return name
    if name != "hvs-sd":
        raise UsageError("--weights are for --model hvs-sd; add that, or leave them out")
    return f"{name}:weights={os.path.abspath(weights)}"
