"""File sizes, as people write and read them."""

import re

from jndenc.core.errors import UsageError

_SIZE = re.compile(r"(\d+(?:\.\d*|,\d\d?)?|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)

_MOST_DIGITS = 24


def parse_size(text: str | int) -> int:
    """Read 25MB or 25M as 25,000,000 bytes, and 25MiB as 25 × 1024²."""
    found = _SIZE.fullmatch(str(text).strip())
    if found and len(found[1]) <= _MOST_DIGITS:
        number, prefix, binary = found.groups("")
        unit = (1024 if binary else 1000) ** ("", "k", "m", "g", "t").index(prefix.lower())
        if count := int(round(float(number.replace(",", ".")) * unit, 3)):
            return count
    raise UsageError(f"cannot read `size` {text!r}; write it like 25MB, 8MiB or 500kB")


def format_size(count: float) -> str:
    if count >= 1e9:
        return f"{count / 1e9:.2f} GB"
    return f"{count / 1e6:.2f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
