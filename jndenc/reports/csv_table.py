"""Write rows as CSV that a spreadsheet can open safely."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

# A spreadsheet runs a cell that begins with one of these as a formula, even in quotes.
_FORMULA_STARTS = ("=", "+", "-", "@")


def _as_cell(value: object) -> object:
    """An apostrophe is how spreadsheets mark a cell as text."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def write_rows(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """All the rows have the same keys, which become the heading."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        # Quotes keep a name in one cell where a spreadsheet splits lines at semicolons.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        file.write(",".join(rows[0]) + writer.dialect.lineterminator)
        writer.writerows(map(_as_cell, row.values()) for row in rows)
