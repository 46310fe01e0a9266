"""Read a list of files with their settings, as CSV or JSON Lines."""

import codecs
import csv
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

from jndenc.core.declaration import Setting, settings_of
from jndenc.core.errors import UsageError, require_choice
from jndenc.media.files import check_input
from jndenc.settings import Encoder, Jpeg, Processing

SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson")
NOT_READ = (".xlsx", ".xls", ".ods", ".numbers", ".json")
_SETTINGS = {
    setting.name: setting
    for record in (Encoder, Processing, Jpeg)
    for setting in settings_of(record, in_batch=True)
}
# Only the order in which a message lists the columns. Those that are not named here follow.
_LISTED_FIRST = (
    *("bitrate", "encoder_params", "vf", "model", "codec", "preset", "target", "photo_target"),
    *("pix_fmt", "stages", "effort", "audio", "method", "background"),
)
COLUMNS = tuple(dict.fromkeys(("input", "output", *_LISTED_FIRST, *_SETTINGS)))
_ALIASES = {"source": "input", "file": "input", "path": "input"}
# The header is looked for within this many lines.
_MOST_ABOVE = 100
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _text(path: Path) -> str:
    data = path.read_bytes()
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise UsageError(
            f"{path}, line {line}: not UTF-8 or UTF-16; save it as CSV UTF-8"
        ) from None


def _spelled(name: str) -> str:
    # Joined files leave a byte order mark before their header.
    plain = re.sub(r"[\s-]+", "_", name.lstrip("\ufeff").strip().lstrip("-").lower())
    return _ALIASES.get(plain, plain)


def _columns(names: list[str]) -> list[str]:
    """The settings that a header names; "" for a column without a name."""
    columns = list(map(_spelled, names))
    for name in columns:
        if not name or name[0] == "#":
            continue
        require_choice("column", name, (*COLUMNS, "#remarks"))
        if columns.count(name) > 1:
            raise UsageError(f"the column {name} is given twice; remove one")
    return columns


def _parsed(setting: Setting, text: str) -> Any:
    if setting.kind is bool:
        require_choice(setting.name, text.lower(), _TRUTH)
        return _TRUTH[text.lower()]
    if setting.kind in (int, float):
        try:
            # These are all under 1,000, so a comma is never a thousands separator.
            number = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            raise UsageError(f"{setting.name} takes a number, not {text!r}") from None
        return int(number) if setting.kind is int and number.is_integer() else number
    return setting.kind(setting.normalise(text))


def _file_name(text: str) -> str:
    """Where the locale cannot spell a name, as plain C cannot, it is in UTF-8 on the disk."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="surrogatepass"))
    return text


def _value(column: str, given: Any) -> Any:
    setting = _SETTINGS.get(column)
    if setting and setting.takes_list and isinstance(given, list):
        given = ",".join(map(str, given)) or "none"
    if isinstance(given, list | dict):
        raise UsageError(f"{column} takes one value, not {json.dumps(given)}")
    text = str(given).strip()
    if "\0" in text:
        raise UsageError(f"{column} holds a NUL character; remove it")
    return _parsed(setting, text) if setting else _file_name(text)


def _row(cells: Mapping[str, Any]) -> dict[str, Any]:
    row = {}
    for column, given in cells.items():
        is_setting = column and not column.startswith("#")
        if is_setting and given is not None and str(given).strip():
            row[column] = _value(column, given)
    if "input" not in row:
        raise UsageError("the row names no input; fill it in, or remove the row")
    return row


def _is_blank(text: str) -> bool:
    """A list that was pasted from Markdown ends with a fence."""
    return text.strip() in ("", "```")


def _delimiter(header: str) -> str:
    """No column's name holds a separator, unless it is a quoted remark."""
    found = re.search(r"[,;|\t]", re.sub(r'"[^"]*"', "", header).strip(" "))
    return found[0] if found else "\t"


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _likeness(cells: list[str]) -> int:
    """How many known columns a line names, if input is among them."""
    names = set(map(_spelled, cells))
    return len(names & set(COLUMNS)) if "input" in names else 0


class _Table:
    """CSV with a header. `line` is the one being read, and `home` is the manifest's folder."""

    def __init__(self, text: str, home: Path) -> None:
        self._lines = io.StringIO(text, newline="").readlines()
        self._home = home
        self.line = 0

    def _file_among(self, cells: list[str]) -> str | None:
        return next((cell for cell in cells if os.path.isfile(self._home / cell.strip())), None)

    def _find_header(self) -> tuple[int, str]:
        """Return how many lines, such as a title, lie above the header, and the delimiter."""
        top = self._lines[:_MOST_ABOVE]
        # Excel's own hint comes first.
        hint = re.match(r'"?sep=(.)"?\s*$', "".join(top[:1]), re.IGNORECASE)
        delimiters = [hint[1] if hint else _delimiter(line) for line in top]
        rows = list(map(_cells, top, delimiters))
        # A title such as "Source" names a column too, but fewer than the header does.
        likeness = list(map(_likeness, rows))
        if not any(likeness):
            self.line = 1
            raise UsageError("no row names the columns; add one above the files, with input in it")
        above = likeness.index(max(likeness))
        for number, cells in enumerate(rows[:above], 1):
            if file := self._file_among(cells):
                self.line = number
                raise UsageError(f"{file} is above the header of line {above + 1}; move it below")
        return above, delimiters[above]

    def rows(self) -> Iterator[dict[str, Any]]:
        if not "".join(self._lines).strip():
            return
        above, delimiter = self._find_header()
        self.line = above + 1
        lines = self._lines[above:]
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        columns = _columns(next(reader))
        for cells in reader:
            self.line = above + reader.line_num
            # Lists that were joined repeat their header.
            pairs = zip_longest(cells, columns, fillvalue="")
            repeated = all(_spelled(cell) == name for cell, name in pairs)
            if _is_blank("".join(cells)) or (repeated and not self._file_among(cells)):
                continue
            named = dict(zip(columns, cells, strict=False))
            unnamed = [c for i, c in enumerate(cells) if i >= len(columns) or not columns[i]]
            if stray := next(filter(str.strip, unnamed), None):
                raise UsageError(
                    f"{stray!r} is in no named column; quote cells that hold {delimiter!r}"
                )
            yield _row(named)


class _JsonLines(_Table):
    """One JSON object a line."""

    def rows(self) -> Iterator[dict[str, Any]]:
        # A title has no braces, and a damaged row has.
        first = next((i for i, text in enumerate(self._lines) if re.search("[{}]", text)), 0)
        for number, text in enumerate(self._lines[first:], first + 1):
            self.line = number
            if not _is_blank(text):
                if not text.lstrip().startswith("{"):
                    raise UsageError('each line must be one object, like {"input": "a.mp4"}')
                given = json.loads(text)
                yield _row(dict(zip(_columns(list(given)), given.values(), strict=True)))


def read_manifest(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each row's place, for messages, and the cells that are filled in."""
    check_input(path)
    kind = _Table if path.suffix.lower() in (".csv", ".tsv") else _JsonLines
    table = kind(_text(path), path.parent)
    try:
        for row in table.rows():
            yield f"{path}, line {table.line}", row
    except UsageError as error:
        raise UsageError(f"{path}, line {table.line}: {error}") from None
    except json.JSONDecodeError as error:
        raise UsageError(f"{path}, line {table.line}: not JSON ({error.msg}); correct it") from None
    except (RecursionError, ValueError):
        too = "it is nested too deeply, or has too long a number"
        raise UsageError(f"{path}, line {table.line}: {too}; write one plain object") from None
    except csv.Error as error:
        raise UsageError(f"{path}, after line {table.line}: {error}; check the quotes") from None
