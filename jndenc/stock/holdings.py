"""The things that a file holds, and which of them another file lacks."""

import contextlib
import enum
import hashlib
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

# Programs pad files with these.
_PADDING = b"\0\xff \r\n"
_NAMED_DETAILS = 3
_TIME = re.compile(r"(\d{4})[-:](\d\d)[-:](\d\d)[T ](\d\d):(\d\d):(\d\d)")
# ISO 6709, in degrees.
_PLACE = re.compile(r"([-+]\d{1,2}(?:\.\d+)?)([-+]\d{1,3}(?:\.\d+)?)([-+][\d.]+)?/")


class Weight(enum.IntEnum):
    """How much it matters to lose a holding."""

    # It tells of the picture, as a date or a caption does.
    DESCRIPTION = 0
    # It is, or may be, a part of the recording. An archive keeps the original for it.
    CONTENT = 1
    # It is a picture of its own, or a range that the output cannot show.
    PICTURE = 2


@dataclass(frozen=True)
class Holding:
    """Another file has it too if that has any of its `keys`, in at least this `amount`.

    `name` is for messages, in which holdings of one name are told apart by their `detail`.
    `slack` is how much less of the amount will do. `text` is its value, if it is plain text.
    One that `is_optional` is never missed, but another file's may be found in it.
    """

    name: str
    keys: tuple[Hashable, ...]
    weight: Weight = Weight.DESCRIPTION
    detail: str = ""
    amount: float = 0
    slack: float = 0
    text: str = ""
    is_optional: bool = False


def printable(kind: bytes | str) -> str:
    """A name from a file, made safe for one line of a message."""
    name = kind.decode("latin-1") if isinstance(kind, bytes) else kind
    return "".join(letter if letter.isprintable() else "?" for letter in name[:60]).strip()


def decoded(data: bytes) -> str:
    """Text whose format names no encoding, or one that writers do not keep to."""
    for encoding in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return data.decode("latin-1")


def place_key(latitude: float, longitude: float) -> Hashable:
    """To about a hundred metres, since formats round a place differently."""
    return "place", round(latitude, 3), round(longitude, 3)


def text_keys(text: str) -> tuple[Hashable, ...]:
    """A time or a place is also found again where it is spelled otherwise."""
    keys: list[Hashable] = [("text", text)]
    if time := _TIME.match(text):
        keys.append(("time", *time.groups()))
    if place := _PLACE.fullmatch(text):
        keys.append(place_key(float(place[1]), float(place[2])))
    return tuple(keys)


def bytes_key(data: bytes) -> Hashable:
    return "bytes", hashlib.sha256(data).digest()


def of_text(name: str, detail: str, value: str) -> list[Holding]:
    """Empty text is no holding."""
    text = value.replace("\r\n", "\n").strip("\0 \t\r\n")
    return [Holding(name, text_keys(text), detail=printable(detail), text=text)] if text else []


def of_bytes(name: str, detail: bytes | str, data: bytes, weight: Weight) -> Holding:
    return Holding(name, (bytes_key(data),), weight, printable(detail))


def unknown(what: str, kind: bytes | str, data: bytes) -> Holding:
    """`what` is the format's word for its parts, such as "boxes"."""
    return of_bytes(f"{what} that jndenc does not know", kind, data, Weight.CONTENT)


def feature(name: str, weight: Weight, amount: float = 0) -> Holding:
    """Something that a file has or has not, such as transparency, or has so much of."""
    return Holding(name, (name,), weight, amount=amount)


def of_trailer(data: bytes) -> list[Holding]:
    """The bytes after the end of a file's own structure."""
    if not data.strip(_PADDING):
        return []
    name = "the trailer after the file's end"
    return [of_bytes(name, f"{len(data):,} bytes", data, Weight.CONTENT)]


def missing(source: Iterable[Holding], output: Iterable[Holding]) -> list[Holding]:
    """Those of the source's holdings that the output lacks, the weightiest first."""
    amounts: dict[Hashable, float] = {}
    for holding in output:
        for key in holding.keys:
            amounts[key] = max(holding.amount, amounts.get(key, 0))

    def is_found(holding: Holding) -> bool:
        least = holding.amount - holding.slack
        return any(key in amounts and amounts[key] >= least for key in holding.keys)

    lost = [holding for holding in source if not (holding.is_optional or is_found(holding))]
    return sorted(lost, key=lambda holding: -holding.weight)


def describe(holdings: Iterable[Holding]) -> list[str]:
    """One phrase for each name, such as "EXIF data (Make, Model, Artist and 9 more)"."""
    by_name: dict[str, dict[str, None]] = {}
    for holding in holdings:
        by_name.setdefault(holding.name, {})[holding.detail] = None
    phrases = []
    for name, found in by_name.items():
        details = list(filter(None, found))
        listed = ", ".join(details[:_NAMED_DETAILS])
        if len(details) > _NAMED_DETAILS:
            listed += f" and {len(details) - _NAMED_DETAILS} more"
        phrases.append(f"{name} ({listed})" if listed else name)
    return phrases


def of_weight(holdings: Sequence[Holding], least: Weight) -> list[Holding]:
    return [holding for holding in holdings if holding.weight >= least]
