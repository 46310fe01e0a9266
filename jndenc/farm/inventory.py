"""What a batch's sources come to. A run takes it from a listing, or from a stored plan."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jndenc.core.errors import OutputError, UsageError
from jndenc.farm.items import PAGE, REPORT, Item, Listing, VideoSettings
from jndenc.media import folders
from jndenc.media.files import PathLike, path_list
from jndenc.settings import Batch, Jpeg, Ladder


@dataclass(frozen=True)
class Library:
    """Where the items come from. `sources` are as the user named them, but absolute.

    `root` and `excluded` are those of `Listing`. `notes` are the warnings that are of no one file.
    """

    sources: list[str]
    root: str
    excluded: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Inventory:
    """`items` have their outputs' names. No output may replace one of the `inputs`."""

    library: Library
    items: list[Item]
    inputs: folders.Inputs


def take_inventory(
    sources: PathLike | Sequence[PathLike],
    out: Path,
    video: VideoSettings,
    photo: Jpeg,
    ladder: Ladder | None,
    batch: Batch,
) -> Inventory:
    paths = path_list(sources)
    if not paths:
        raise UsageError("a batch needs a file, a folder or a manifest")
    if ladder and batch.least_saving is not None:
        raise UsageError("a `ladder` keeps no original; leave `keep_original` and `min_saving` out")
    if any(path.resolve() == out.resolve() for path in paths):
        raise OutputError(f"{out}: the output is the input; choose another folder")
    listing = Listing(paths, out, video, photo, ladder, batch)
    notes = listing.warnings
    if not batch.copy_others:
        notes[:0] = [f"{note}; `copy_others` copies them" for note in listing.passed_over]
    absolute = [os.path.abspath(path) for path in paths]
    library = Library(absolute, listing.root, sorted(listing.excluded), notes)
    return Inventory(library, listing.named([REPORT, PAGE]), listing.inputs)
