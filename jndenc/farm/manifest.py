"""Read a list of files with their settings, as CSV or JSON Lines."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator, Mapping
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


def _columns(names: list[str]) -> list[str]:
    """The settings that a header names; "" for a column without a name."""
    spelled = [re.sub(r"[\s-]+", "_", name.strip().lstrip("-").lower()) for name in names]
    columns = [_ALIASES.get(name, name) for name in spelled]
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


def _value(column: str, given: Any) -> Any:
    setting = _SETTINGS.get(column)
    if setting and setting.takes_list and isinstance(given, list):
        given = ",".join(map(str, given)) or "none"
    if isinstance(given, list | dict):
        raise UsageError(f"{column} takes one value, not {json.dumps(given)}")
    text = str(given).strip()
    if "\0" in text:
        raise UsageError(f"{column} holds a NUL character; remove it")
    return _parsed(setting, text) if setting else text


def _row(cells: Mapping[str, Any]) -> dict[str, Any]:
    row = {
        k: _value(k, v)
        for k, v in cells.items()
        if k[:1] not in "#" and v is not None and str(v).strip()
    }
    if "input" not in row:
        raise UsageError("the row names no input; fill it in, or remove the row")
    return row


class _Table:
    """CSV with a header. `line` is the one being read."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.line = 0

    def rows(self) -> Iterator[dict[str, Any]]:
        # Excel's own hint comes first; otherwise no column's name holds a separator.
        hint = re.match(r'"?sep=(.)"?\s*[\r\n]', self._text, re.IGNORECASE)
        found = hint or re.search(r"([,;|]|\t)", self._header_line())
        lines = io.StringIO(self._text, newline="")
        delimiter = found[1] if found else "\t"
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        columns: list[str] = []
        for cells in reader:
            self.line = reader.line_num
            if not "".join(cells).strip() or (hint and self.line == 1):
                continue
            if not columns:
                columns = self._header(cells)
                continue
            named = dict(zip(columns, cells, strict=False))
            unnamed = [c for i, c in enumerate(cells) if i >= len(columns) or not columns[i]]
            if stray := next(filter(str.strip, unnamed), None):
                raise UsageError(
                    f"{stray!r} is in no named column; quote cells that hold {delimiter!r}"
                )
            yield _row(named)

    def _header_line(self) -> str:
        found = re.search(r"[^\r\n]*\w[^\r\n]*", self._text)
        return found[0].strip(" ") if found else ""

    @staticmethod
    def _header(cells: list[str]) -> list[str]:
        if not {"input", *_ALIASES} & {cell.strip().lower() for cell in cells}:
            raise UsageError("the first row must name the columns, one of them input")
        return _columns(cells)


class _Lines(_Table):
    """One JSON object a line."""

    def rows(self) -> Iterator[dict[str, Any]]:
        for text in io.StringIO(self._text, newline=None):
            self.line += 1
            if text.strip():
                if not text.lstrip().startswith("{"):
                    raise UsageError('each line must be one object, like {"input": "a.mp4"}')
                given = json.loads(text)
                yield _row(dict(zip(_columns(list(given)), given.values(), strict=True)))


def read_manifest(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each row's place, for messages, and the cells that are filled in."""
    check_input(path)
    table = (_Table if path.suffix.lower() in (".csv", ".tsv") else _Lines)(_text(path))
    try:
        for row in table.rows():
            yield f"{path}, line {table.line}", row
    except UsageError as error:
        raise UsageError(f"{path}, line {table.line}: {error}") from None
    except json.JSONDecodeError as error:
        raise UsageError(f"{path}, line {table.line}: not JSON ({error.msg}); mend it") from None
    except (RecursionError, ValueError):
        too = "it is nested too deeply, or has too long a number"
        raise UsageError(f"{path}, line {table.line}: {too}; write one plain object") from None
    except csv.Error as error:
        raise UsageError(f"{path}, after line {table.line}: {error}; check the quotes") from None
