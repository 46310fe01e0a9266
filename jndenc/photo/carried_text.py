"""Give a photo's text and captions a place in an output that has no field for them: its XMP."""

import contextlib
import re
from collections.abc import Sequence
from email.utils import parsedate_to_datetime

from jndenc.stock import gif, xmp
from jndenc.stock.holdings import Holding

# The XMP properties in which photo libraries look for PNG's keywords and for IPTC's datasets.
_PROPERTIES = {
    "Title": "dc:title",
    "Author": "dc:creator",
    "Description": "dc:description",
    "Copyright": "dc:rights",
    "Software": "xmp:CreatorTool",
    "Comment": "exif:UserComment",
    "ObjectName": "dc:title",
    "Keywords": "dc:subject",
    "SpecialInstructions": "photoshop:Instructions",
    "By-line": "dc:creator",
    "By-lineTitle": "photoshop:AuthorsPosition",
    "City": "photoshop:City",
    "Sub-location": "Iptc4xmpCore:Location",
    "Province-State": "photoshop:State",
    "CountryCode": "Iptc4xmpCore:CountryCode",
    "Country": "photoshop:Country",
    "Headline": "photoshop:Headline",
    "Credit": "photoshop:Credit",
    "Source": "photoshop:Source",
    "CopyrightNotice": "dc:rights",
    "Caption-Abstract": "dc:description",
    "Writer-Editor": "photoshop:CaptionWriter",
    "date": "photoshop:DateCreated",
    "horizontal density": "tiff:XResolution",
    "vertical density": "tiff:YResolution",
}
# With or without separators, as EXIF, ISO 8601 and IPTC write it.
_DATE = re.compile(
    r"(\d{4})[-:]?(\d\d)[-:]?(\d\d)(?:[T ](\d\d):?(\d\d):?(\d\d)(?:\.\d+)?(Z|[-+]\d\d:?\d\d)?)?"
)


def _iso_date(text: str) -> str:
    """As XMP wants it; "" if the text is no date."""
    if found := _DATE.fullmatch(text):
        year, month, day, hour, minute, second, zone = found.groups("")
        zone = re.sub(r"(\d\d):?(\d\d)", r"\1:\2", zone)
        return f"{year}-{month}-{day}" + (f"T{hour}:{minute}:{second}{zone}" if hour else "")
    # PNG's own advice is the form of an e-mail's date.
    with contextlib.suppress(ValueError, OverflowError):
        date = parsedate_to_datetime(text)
        if half := re.search(r"\b([AP])M\b", text):
            date = date.replace(hour=date.hour % 12 + 12 * (half[1] == "P"))
        return date.isoformat()
    return ""


def with_texts(packet: bytes, texts: Sequence[Holding], dpi: Sequence[float] = ()) -> bytes:
    """The XMP `packet`, which may be empty, with these holdings and a density added."""
    pairs = [("Comment" if h.name == gif.COMMENT else h.detail, h.text) for h in texts if h.text]
    values = dict(pairs)
    of_iptc = f"{values.get('DateCreated', '')} {values.get('TimeCreated', '')}".strip()
    # The text stays beside the date, as it was written.
    if date := _iso_date(values.get("Creation Time", of_iptc)):
        pairs.append(("date", date))
    for direction, density in zip(("horizontal", "vertical"), dpi, strict=False):
        pairs.append((f"{direction} density", f"{round(density)}/1"))
    return xmp.with_texts(packet, pairs, _PROPERTIES)
