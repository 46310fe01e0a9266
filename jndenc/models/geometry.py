"""Fit a model to a picture's geometry: a panorama's flat views, or a pair's packing."""

import inspect
from dataclasses import replace

import numpy as np

from jndenc.core.geometry import Geometry
from jndenc.core.imaging import sphere
from jndenc.core.planes import Array, Floats
from jndenc.models import BuiltIn, Chroma, Model
from jndenc.models.video import still_pixels


def is_binocular(model: Model) -> bool:
    function = model.thresholds
    return isinstance(function, BuiltIn) and "stereo" in inspect.signature(function.func).parameters


def stereo_notes(model: Model, given: Geometry, found: Geometry) -> list[str]:
    """Warn if `stereo` is `given` and nothing reads it, or a model wants it and none is `found`."""
    if not is_binocular(model):
        is_idle = given.is_stereo and not found.is_panorama
        return [
            f"`stereo` has no effect on {model.name}; the binocular model is zhao2011"
        ] * is_idle
    if found.stereo or "stereo" in getattr(model.thresholds, "keywords", {}):
        return []
    return [f"{model.name} takes both eyes to see the same picture; if it has two, give `stereo`"]


def _views(plane: Array, geometry: Geometry, side: int) -> list[list[Array]]:
    """By view, and then by eye."""
    # Cubic interpolation overshoots, and the models are defined from 0 to 255.
    eyes = [np.clip(sphere.flat_views(eye, side), 0, 255) for eye in geometry.eyes(plane)]
    return [list(both) for both in zip(*eyes, strict=True)]


def panorama_thresholds(luma: Array, chroma: Chroma, *, flat: Model, geometry: Geometry) -> Floats:
    """A `flat` model's pixel thresholds of each view, projected back and blended."""
    eyes = geometry.eyes(luma)
    side = sphere.view_side(eyes[0].shape[1])
    has_colour = chroma and getattr(flat.thresholds, "sees_colour", False)
    planes = [luma, *chroma] if chroma and has_colour else [luma]
    maps = []
    for view in zip(*(_views(plane, geometry, side) for plane in planes), strict=True):
        grey, *colour = map(geometry.packed, view)
        found = still_pixels(flat, grey, (colour[0], colour[1]) if colour else None)
        maps.append([np.ascontiguousarray(eye) for eye in geometry.eyes(found)])
    by_eye = zip(zip(*maps, strict=True), eyes, strict=True)
    return geometry.packed([sphere.blended(list(views), eye.shape) for views, eye in by_eye])


def for_geometry(model: Model, geometry: Geometry) -> Model:
    """Blocks do not survive a projection, so a panorama's thresholds are always for pixels."""
    if is_binocular(model) and geometry.is_stereo:
        assert isinstance(model.thresholds, BuiltIn)
        options = {"stereo": geometry.stereo, **model.thresholds.keywords}
        model = replace(model, thresholds=BuiltIn(model.thresholds.func, **options))
    if not geometry.is_panorama:
        return model
    return Model(model.name, BuiltIn(panorama_thresholds, flat=model, geometry=geometry))
