"""The patterns that leave files out of a batch's encoding."""

import contextlib
import fnmatch
import os
import re
import unicodedata
from collections.abc import Sequence

from jndenc.core.errors import UsageError


def _folded(text: str) -> str:
    """Cameras write .JPG and programs .jpg, and macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", text).casefold().replace("\\", "/")


def _compiled(pattern: str) -> re.Pattern[str]:
    plain = _folded(pattern).strip().removeprefix("./").rstrip("/")
    if not plain:
        raise UsageError(f"the `exclude` pattern {pattern!r} is empty; write it like '*.tif'")
    # A star crosses folders anyway, so "**/" only adds that there may be none. The last form is
    # for a name whose brackets are meant as they are.
    forms = {plain, plain.replace("**/", ""), plain.replace("[", "[[]")}
    return re.compile("|".join(map(fnmatch.translate, sorted(forms))))


class Exclusion:
    """A file is left out if a pattern matches its name, or its path from any folder on.

    A folder that matches takes all below it along. Only folders below the `root` count, unless a
    pattern spells the path out.
    """

    def __init__(self, patterns: Sequence[str] | str | None, root: str) -> None:
        given = [patterns] if isinstance(patterns, str) else patterns or ()
        self._patterns = {text: _compiled(text) for text in given}
        self._unused = dict.fromkeys(self._patterns)
        self._root = root

    def _spellings(self, path: str) -> list[str]:
        parts = _folded(os.path.relpath(path, self._root)).split("/")
        stops = range(1, len(parts) + 1)
        return ["/".join(parts[start:stop]) for stop in stops for start in range(stop)]

    def covers(self, path: str) -> bool:
        """`path` is absolute."""
        if not self._patterns:
            return False
        below = self._spellings(path)
        # As a shell completes them: absolute, or from the working folder.
        roots = [_folded(self._root)]
        # The working folder may be on another drive.
        with contextlib.suppress(ValueError):
            roots.append(_folded(os.path.relpath(self._root)))
        from_root = [name for name in below if _folded(path).startswith(f"{roots[0]}/{name}")]
        spelled_out = [f"{root}/{name}" for root in roots for name in from_root]
        is_covered = False
        for text, pattern in self._patterns.items():
            is_path = "/" in _folded(text).strip("/") and not text.startswith("*")
            if any(map(pattern.match, below + spelled_out if is_path else below)):
                self._unused.pop(text, None)
                is_covered = True
        return is_covered

    @property
    def warnings(self) -> list[str]:
        return [
            f"the `exclude` pattern {text!r} matches no video or photo" for text in self._unused
        ]
