"""What a player's menu says of each sound or subtitle track: its language, name and purpose."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import langcodes
from av.stream import Disposition, Stream

UNKNOWN = "und"

# "description" is sound that tells what is seen, and "caption" subtitles that tell what is heard.
Purpose = Literal["ordinary", "description", "caption", "commentary", "forced"]

_NAMED: dict[Purpose, str] = {
    "description": "audio description",
    "caption": "SDH",
    "commentary": "commentary",
    "forced": "forced",
}


@dataclass(frozen=True)
class Choice:
    """`number` is the track's among those of its kind. `language` is a tag of RFC 5646.

    `is_first` says that no earlier track has the same language and purpose.
    """

    number: int
    name: str
    language: str
    purpose: Purpose
    is_default: bool
    is_first: bool


def language_tag(text: str | None) -> str | None:
    """The shortest form, such as "de" for "ger" and "deu"; None if the text names no language."""
    # MPEG-TS lists a language for each channel.
    first = (text or "").partition(",")[0].strip() or UNKNOWN
    try:
        tag = langcodes.standardize_tag(first)
    except ValueError:
        return None
    return tag if langcodes.tag_is_valid(tag) else None


def _purpose(stream: Stream) -> Purpose:
    marks = stream.disposition
    if stream.type == "audio" and marks & (Disposition.visual_impaired | Disposition.descriptions):
        return "description"
    if stream.type == "subtitle" and marks & Disposition.forced:
        return "forced"
    if stream.type == "subtitle" and marks & (Disposition.hearing_impaired | Disposition.captions):
        return "caption"
    return "commentary" if marks & Disposition.comment else "ordinary"


def _default(streams: Sequence[Stream]) -> Stream | None:
    """Some files mark every track. Sound needs a default, and subtitles do not."""
    marked = [stream for stream in streams if stream.disposition & Disposition.default]
    candidates = marked or [stream for stream in streams if stream.type == "audio"]
    return min(candidates, key=lambda stream: _purpose(stream) != "ordinary", default=None)


def _title(stream: Stream) -> str:
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    # HLS has no way to write a double quote or a line break in a name.
    printable = (c if c.isprintable() else " " for c in tags.get("title") or tags.get("name", ""))
    return "".join(printable).replace('"', "'").strip()


def choices(streams: Sequence[Stream], kind: str) -> list[Choice]:
    """Ordinary tracks come first, since players take the first one of the viewer's language."""
    default = _default(streams)
    ordered = sorted(streams, key=lambda stream: _purpose(stream) != "ordinary")
    found: list[Choice] = []
    for stream in ordered:
        number = [each.index for each in streams].index(stream.index)
        language = language_tag(stream.language) or UNKNOWN
        purpose = _purpose(stream)
        name = f"{kind} {number + 1}" if language == UNKNOWN else language
        name = _title(stream) or (f"{name} ({_NAMED[purpose]})" if purpose in _NAMED else name)
        while name in (earlier.name for earlier in found):
            name += f" {number + 1}"
        rivals = [s for s in (default, *ordered) if s and _purpose(s) == purpose]
        first = next(s for s in rivals if (language_tag(s.language) or UNKNOWN) == language)
        found.append(Choice(number, name, language, purpose, stream is default, stream is first))
    return found
