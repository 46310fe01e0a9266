"""Find each source's output in another folder, and never take another's for it."""

import contextlib
import functools
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from jndenc.core.errors import InputError
from jndenc.farm.items import MEDIA_SUFFIXES, REPORT
from jndenc.farm.mirror import followed_name, new_names
from jndenc.media import folders
from jndenc.photo.compress import companion_name
from jndenc.photo.photos import is_photo


def _reported(outputs: Path) -> dict[Path, list[Path]]:
    """A batch's own record of each source's output, and then its companion if it has one."""
    written = {}
    failures = OSError, ValueError, KeyError, TypeError
    with contextlib.suppress(*failures), (outputs / REPORT).open("rb") as file:
        for line in map(json.loads, file):
            paths = [Path(name) for name in (line["output"], line.get("companion")) if name]
            if line["bytes"] is not None and paths and paths[0].is_relative_to(outputs):
                written[Path(line["source"])] = paths
    return written


class Pairing:
    """Goes by a batch's report, or else by the names that a batch gives.

    `media` are all the videos and photos below `sources`.
    """

    def __init__(self, sources: Path, outputs: Path, media: Sequence[Path]) -> None:
        self._sources = sources
        self._outputs = outputs
        self.reported = _reported(outputs)
        self._by_stem: dict[Path, list[Path]] = {}
        for path in folders.find_files(outputs, MEDIA_SUFFIXES, sources):
            self._by_stem.setdefault(path.with_suffix(""), []).append(path)
        self._found = {source: paths[0] for source, paths in self.reported.items()}
        self._doubtful: dict[Path, list[Path]] = {}
        # A name such as a.png.jpg tells its source, and goes before any that does not.
        self._take(media, lambda mirrored: [mirrored] if mirrored.is_file() else [])
        self._take(media, lambda mirrored: self._by_stem.get(mirrored, []))
        self._take(media, lambda mirrored: self._by_stem.get(mirrored.with_suffix(""), []))

    def mirrored(self, source: Path) -> Path:
        return self._outputs / source.relative_to(self._sources)

    def _take(self, media: Sequence[Path], candidates: Callable[[Path], list[Path]]) -> None:
        """Pair each source that has one of its `candidates` all to itself."""
        taken = set(self._found.values())
        claims: dict[Path, list[Path]] = {}
        choices: dict[Path, list[Path]] = {}
        for source in (path for path in media if path not in self._found):
            free = (path for path in candidates(self.mirrored(source)) if path not in taken)
            choices[source] = [path for path in free if is_photo(path) == is_photo(source)]
            for path in choices[source]:
                claims.setdefault(path, []).append(source)
        for source, paths in choices.items():
            if len(paths) == 1 and claims[paths[0]] == [source]:
                self._found[source] = paths[0]
        self._doubtful = {source: paths for source, paths in choices.items() if paths}

    def output_of(self, source: Path) -> Path:
        if output := self._found.get(source):
            if not os.path.isfile(output):
                raise InputError(f"{source}: its output {output} is gone; encode it again")
            return output
        if paths := self._doubtful.get(source):
            names = " or ".join(path.name for path in paths)
            raise InputError(
                f"{source}: the names do not tell whether {names} is its output; "
                f"call that {source.name}{paths[0].suffix}"
            )
        raise InputError(f"{source}: {self._outputs} has no output for it; encode it first")

    @functools.cached_property
    def _new_names(self) -> dict[str, str]:
        return new_names((str(source), str(output)) for source, output in self._found.items())

    def copy_of(self, other: Path) -> Path:
        """Where a file that is not encoded would have its copy. A sidecar follows its file."""
        if other in self.reported:
            return self.reported[other][0]
        mirrored = self.mirrored(other)
        followed = followed_name(str(other), self._new_names)
        return Path(followed) if followed and not mirrored.exists() else mirrored

    def companion_of(self, source: Path) -> Path:
        """Where a copy of the source would lie beside its output."""
        output, *companion = self.reported.get(source) or [self.output_of(source)]
        return companion[0] if companion else Path(companion_name(str(source), str(output)))
