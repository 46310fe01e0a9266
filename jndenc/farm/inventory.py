"""What a batch's sources come to. A run takes it from a listing, or from a stored plan."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jndenc.core.addresses import is_url
from jndenc.core.errors import OutputError, UsageError
from jndenc.farm.items import PAGE, REPORT, Item, Listing, VideoSettings
from jndenc.media import folders
from jndenc.media.files import PathLike, check_writable_kind
from jndenc.settings import Batch, Jpeg, Ladder
from jndenc.storage.locations import Location, absolute, location
from jndenc.storage.url import Url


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


def _check_urls(batch: Batch, out: Location, items: Sequence[Item]) -> None:
    if isinstance(out, Url) and batch.scheduler is not None:
        raise UsageError(
            f"{out}: `scheduler` needs a shared disk for `out`; `jndenc plan` does without one"
        )
    if not (isinstance(out, Url) or any(is_url(item.source) for item in items)):
        return
    for name in ("copy_others", "keep_times"):
        if getattr(batch, name):
            raise UsageError(f"`{name}` is for local files, and not for URLs; leave it out")


def _is_same_folder(source: Location, out: Location) -> bool:
    if isinstance(source, Path) and isinstance(out, Path):
        return source.resolve() == out.resolve()
    return str(absolute(source)) == str(out)


def take_inventory(
    sources: PathLike | Sequence[PathLike],
    out: Location,
    video: VideoSettings,
    photo: Jpeg,
    ladder: Ladder | None,
    batch: Batch,
) -> Inventory:
    check_writable_kind(out)
    paths = list(map(location, [sources] if isinstance(sources, str | os.PathLike) else sources))
    if not paths:
        raise UsageError("a batch needs a file, a folder or a manifest")
    if ladder and batch.least_saving is not None:
        raise UsageError("a `ladder` keeps no original; leave `keep_original` and `min_saving` out")
    if any(_is_same_folder(path, out) for path in paths):
        raise OutputError(f"{out}: the output is the input; choose another folder")
    listing = Listing(paths, out, video, photo, ladder, batch)
    _check_urls(batch, out, listing.items)
    notes = listing.warnings
    if not batch.copy_others:
        notes[:0] = [f"{note}; `copy_others` copies them" for note in listing.passed_over]
    named = [str(absolute(path)) for path in paths]
    library = Library(named, listing.root, sorted(listing.excluded), notes)
    return Inventory(library, listing.named([REPORT, PAGE]), listing.inputs)
