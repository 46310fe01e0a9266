"""Copy all that a batch does not encode, so that its output folder can replace the sources."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from jndenc.core.errors import InputError, JndencError, OutputError
from jndenc.farm import state
from jndenc.farm.inventory import Inventory
from jndenc.farm.items import MEDIA_SUFFIXES, PAGE, REPORT, Item
from jndenc.farm.outcomes import Outcome
from jndenc.farm.results import FileResult
from jndenc.media import folders
from jndenc.media.files import TEMPORARY_PREFIX, make_folder
from jndenc.scoring import SCORE
from jndenc.storage.locations import Location


def all_below(folder: Path, without: Path) -> Iterator[str]:
    """Files, links and empty folders, hidden ones too, but nothing that is a batch's own."""

    def is_wanted(path: str) -> bool:
        name = os.path.basename(path)
        is_ours = name == state.FOLDER or name.startswith(TEMPORARY_PREFIX)
        is_output = not os.path.islink(path) and os.path.realpath(path) == excluded
        return not (is_ours or is_output)

    excluded = os.path.realpath(without)
    for parent, inner, names in os.walk(os.path.abspath(folder), onerror=folders.refuse):
        if not (inner or names):
            yield parent
        inner[:] = sorted(name for name in inner if is_wanted(os.path.join(parent, name)))
        links = [name for name in inner if os.path.islink(os.path.join(parent, name))]
        paths = (os.path.join(parent, name) for name in sorted([*links, *names]))
        yield from filter(is_wanted, paths)


def _owner_names(name: str) -> Iterator[str]:
    """What a sidecar's name begins with, the longest first: a.mov.xmp gives a.mov and a."""
    while name := name.rpartition(".")[0]:
        yield name


def new_names(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """From (source, output): for a source's path, with and without its extension, its output's."""
    names: dict[str, str] = {}
    # Where two files share a stem, the sidecars stay with one that keeps it.
    for source, output in sorted(pairs, key=lambda pair: Path(pair[0]).stem == Path(pair[1]).stem):
        names[source] = output
        names[os.path.splitext(source)[0]] = os.path.splitext(output)[0]
    return names


def followed_name(path: str, names: Mapping[str, str]) -> str | None:
    """A sidecar's name after its file has got one of these `new_names`. None for other files."""
    parent, name = os.path.split(path)
    for owner in _owner_names(name):
        if new_name := names.get(os.path.join(parent, owner)):
            return new_name + name[len(owner) :]
    return None


class Mirror:
    """The files beside an inventory's items, and their places in `out`."""

    def __init__(self, inventory: Inventory, out: Path) -> None:
        library = inventory.library
        self._folders = [Path(source) for source in library.sources if os.path.isdir(source)]
        self._root = library.root
        self._out = out
        self._taken = [REPORT, PAGE, *(name for item in inventory.items for name in item.names)]
        self._excluded = set(library.excluded)
        self._media_inputs = inventory.inputs
        self._others = self._find_others({item.source for item in inventory.items} | self._excluded)
        self._inputs = folders.Inputs(self._others)
        self._inputs.check_apart(out, self._taken)

    def _find_others(self, known: set[str]) -> list[str]:
        others = [path for folder in self._folders for path in all_below(folder, self._out)]
        walked = tuple(os.path.join(os.path.abspath(folder), "") for folder in self._folders)
        # Of the files beside one that was named alone, only its sidecars are meant.
        stems = {os.path.splitext(path)[0] for path in known if not path.startswith(walked)}
        for parent in sorted(set(map(os.path.dirname, stems))):
            for name in sorted(os.listdir(parent)) if os.path.isdir(parent) else ():
                owners = {os.path.join(parent, owner) for owner in _owner_names(name)}
                is_media = os.path.splitext(name)[1].lower() in MEDIA_SUFFIXES
                path = os.path.join(parent, name)
                if owners & stems and not is_media and os.path.isfile(path):
                    others.append(path)
        encoded = known - self._excluded
        others += sorted(self._excluded)
        return [path for path in dict.fromkeys(others) if path not in encoded]

    def _mirrored(self, path: str) -> str | None:
        inside = path.startswith(os.path.join(self._root, ""))
        return os.path.relpath(path, self._root) if inside else None

    def places(self, media: Sequence[FileResult]) -> list[state.Place]:
        """Where each other file goes, once the `media` have their names."""
        finished = (file for file in media if not (file.error or file.rungs))
        followed = new_names((f.source, os.path.relpath(f.output, self._out)) for f in finished)
        wanted = []
        for path in self._others:
            may_follow = not (os.path.isdir(path) or path in self._excluded)
            if name := (may_follow and followed_name(path, followed)) or self._mirrored(path):
                wanted.append((path, name))
            elif path in self._excluded:
                wanted.append((path, os.path.basename(path)))
        names = folders.Names([name for _, name in wanted], self._taken)
        items = [Item(path, names.claim(name), None, is_archived=True) for path, name in wanted]
        # A link's copy leads where the link does, and is not written through.
        written = [item.name for item in items if not _is_copied_as_link(item.source)]
        for inputs in (self._inputs, self._media_inputs):
            inputs.check_apart(self._out, written)
        return [state.Place(self._out, item) for item in items]

    def copy(self, place: state.Place, overwrite: bool) -> tuple[Outcome, bool]:
        """Return the outcome, and whether it is an earlier run's. Dates and modes are kept."""
        source = place.item.source
        if not _is_copied_as_link(source):
            return _copy(place, overwrite)
        outcome = Outcome(
            name=place.item.name, bytes=0, score_version=SCORE.version, is_checked=True
        )
        target = os.path.normpath(os.path.join(os.path.dirname(source), os.readlink(source)))
        inside = self._mirrored(os.path.join(target, ""))
        if inside is None:
            note = f"it links to {target}, outside the library, which is not copied"
            return replace(outcome, warnings=(note,)), _link(target, place, overwrite)
        text = os.path.relpath(self._out / inside, _local(place.output).parent)
        return outcome, _link(text, place, overwrite)

    def stand_in(self, failed: FileResult) -> FileResult:
        """Copy a file that could not be encoded, unless something has its place."""
        name = self._mirrored(failed.source)
        if not name or self._out / name in self._media_inputs:
            return failed
        place = state.Place(self._out, Item(failed.source, name, None, is_archived=True))
        with contextlib.suppress(JndencError, OSError):
            is_copied = place.finished(state.fingerprint(place.item), overwrite=False)
            if is_copied or not os.path.lexists(_local(place.output)):
                outcome, _ = _copy(place, overwrite=False)
                note = "the original is copied in place of an encode"
                return replace(
                    failed, output=str(place.output), bytes=outcome.bytes, warnings=(note,)
                )
        return failed


def _local(where: Location) -> Path:
    """A batch with URLs has no mirror."""
    assert isinstance(where, Path)
    return where


def _is_copied_as_link(path: str) -> bool:
    """A link to a file is copied as that file."""
    return os.path.islink(path) and not os.path.isfile(path)


def _link(text: str, place: state.Place, overwrite: bool) -> bool:
    """Make a link that reads `text`, and return whether there was one already."""
    final = _local(place.output)
    # Earlier releases copied a link's text as it was.
    was_there = final.is_symlink() and os.readlink(final) in (text, os.readlink(place.item.source))
    if was_there and os.readlink(final) == text:
        return True
    may_replace = was_there or (overwrite and (final.is_symlink() or final.is_file()))
    if os.path.lexists(final) and not may_replace:
        raise OutputError(f"{final}: the file exists; pass `overwrite=True` to replace it")
    make_folder(final.parent)
    final.unlink(missing_ok=True)
    final.symlink_to(text)
    return was_there


def _copy(place: state.Place, overwrite: bool) -> tuple[Outcome, bool]:
    item = place.item
    outcome = Outcome(name=item.name, bytes=0, score_version=SCORE.version, is_checked=True)
    final = _local(place.output)
    if os.path.isdir(item.source):
        existed = final.is_dir()
        make_folder(final)
        return outcome, existed
    if not os.path.isfile(item.source):
        raise InputError(f"{item.source}: this is no regular file, and cannot be copied")
    key = state.fingerprint(item)
    if earlier := place.finished(key, overwrite):
        return replace(earlier, is_checked=True), True
    make_folder(place.work)
    with tempfile.TemporaryDirectory(dir=_local(place.work), ignore_cleanup_errors=True) as folder:
        temporary = Path(shutil.copy2(item.source, Path(folder, "copy")))
        outcome = replace(outcome, bytes=temporary.stat().st_size)
        return place.publish(temporary, key, outcome), False
