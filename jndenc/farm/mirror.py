"""Copy all that a batch does not encode, so that its output folder can replace the sources."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from jndenc.core.errors import InputError, JndencError, OutputError
from jndenc.farm import state
from jndenc.farm.items import MEDIA_SUFFIXES, Item
from jndenc.farm.outcomes import Outcome
from jndenc.farm.results import FileResult
from jndenc.media import folders
from jndenc.media.files import TEMPORARY_PREFIX, make_folder
from jndenc.scoring import SCORE


def _all_below(folder: Path, without: Path) -> Iterator[str]:
    """Files, links and empty folders, hidden ones too, but nothing that is a batch's own."""

    def is_wanted(path: str) -> bool:
        name = os.path.basename(path)
        is_ours = name == state.FOLDER or name.startswith(TEMPORARY_PREFIX)
        is_output = not os.path.islink(path) and os.path.realpath(path) == excluded
        return not (is_ours or is_output)

    excluded = os.path.realpath(without)
    for parent, inner, names in os.walk(os.path.abspath(folder)):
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


class Mirror:
    """`sources` are the batch's, and `root` the folder whose layout `out` repeats.

    `taken` are the names that the batch has given out.
    """

    def __init__(self, sources: Sequence[Path], root: str, out: Path, taken: Sequence[str]) -> None:
        self._folders = [source for source in sources if source.is_dir()]
        self._root = root
        self._out = out
        self._taken = taken

    def _others(self, media: Sequence[FileResult]) -> list[str]:
        known = {file.source for file in media}
        others = [path for folder in self._folders for path in _all_below(folder, self._out)]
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
        return [path for path in dict.fromkeys(others) if path not in known]

    def _mirrored(self, path: str) -> str | None:
        inside = path.startswith(os.path.join(self._root, ""))
        return os.path.relpath(path, self._root) if inside else None

    def _followed(self, media: Sequence[FileResult]) -> dict[str, str]:
        """For a source's path, with and without its extension, the same of its output."""
        names: dict[str, str] = {}
        # Where two files share a stem, the sidecars stay with one that keeps it.
        for file in sorted(
            media, key=lambda file: Path(file.source).stem == Path(file.output).stem
        ):
            if file.error or file.rungs:
                continue
            name = os.path.relpath(file.output, self._out)
            names[file.source] = name
            names[os.path.splitext(file.source)[0]] = os.path.splitext(name)[0]
        return names

    def places(self, media: Sequence[FileResult]) -> list[state.Place]:
        """Where each other file goes, once the `media` have their names."""
        followed = self._followed(media)
        wanted = []
        for path in self._others(media):
            parent, name = os.path.split(path)
            owners = (
                owner for owner in _owner_names(name) if os.path.join(parent, owner) in followed
            )
            if (owner := next(owners, None)) and not os.path.isdir(path):
                wanted.append((path, followed[os.path.join(parent, owner)] + name[len(owner) :]))
            elif mirrored := self._mirrored(path):
                wanted.append((path, mirrored))
        names = folders.Names([name for _, name in wanted], self._taken)
        items = [Item(path, names.claim(name), None) for path, name in wanted]
        folders.check_apart(
            [*(i.source for i in items), *(f.source for f in media)], self._out, names.claimed
        )
        return [state.Place(self._out, item) for item in items]

    def stand_in(self, failed: FileResult) -> FileResult:
        """Copy a file that could not be encoded, unless something has its place."""
        name = self._mirrored(failed.source)
        if not name:
            return failed
        place = state.Place(self._out, Item(failed.source, name, None))
        with contextlib.suppress(JndencError, OSError):
            is_copied = place.finished(state.fingerprint(place.item), overwrite=False)
            if is_copied or not os.path.lexists(place.output):
                outcome, _ = copy(place, overwrite=False)
                note = "the original is copied in place of an encode"
                return replace(
                    failed, output=str(place.output), bytes=outcome.bytes, warnings=(note,)
                )
        return failed


def _link(source: str, final: Path, overwrite: bool) -> bool:
    """Return whether the link was there already."""
    if final.is_symlink() and os.readlink(final) == os.readlink(source):
        return True
    if os.path.lexists(final) and not (overwrite and (final.is_symlink() or final.is_file())):
        raise OutputError(f"{final}: the file exists; pass `overwrite=True` to replace it")
    make_folder(final.parent)
    final.unlink(missing_ok=True)
    final.symlink_to(os.readlink(source))
    return False


def copy(place: state.Place, overwrite: bool) -> tuple[Outcome, bool]:
    """Return the outcome, and whether it is that of an earlier run. Dates and modes are kept."""
    item = place.item
    outcome = Outcome(name=item.name, bytes=0, score_version=SCORE.version)
    final = place.output
    if os.path.islink(item.source) and not os.path.isfile(item.source):
        return outcome, _link(item.source, final, overwrite)
    if os.path.isdir(item.source):
        existed = final.is_dir()
        make_folder(final)
        return outcome, existed
    if not os.path.isfile(item.source):
        raise InputError(f"{item.source}: this is no regular file, and cannot be copied")
    key = state.fingerprint(item)
    if earlier := place.finished(key, overwrite):
        return earlier, True
    make_folder(place.work)
    with tempfile.TemporaryDirectory(dir=place.work, ignore_cleanup_errors=True) as folder:
        temporary = Path(shutil.copy2(item.source, Path(folder, "copy")))
        outcome = replace(outcome, bytes=temporary.stat().st_size)
        place.publish(temporary, key, outcome)
    return outcome, False
