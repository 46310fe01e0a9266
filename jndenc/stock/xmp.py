"""List the properties in an XMP packet, and add plain text to one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from jndenc.stock.holdings import Holding, Weight, of_bytes, of_text

NAME = "XMP data"
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_XML = "http://www.w3.org/XML/1998/namespace"
# Text for which XMP has no property of its own gets this prefix.
OTHER = "text"
_NAMESPACES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "photoshop": "http://ns.adobe.com/photoshop/1.0/",
    "tiff": "http://ns.adobe.com/tiff/1.0/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "Iptc4xmpCore": "http://iptc.org/std/Iptc4xmpCore/1.0/xmlns/",
    OTHER: "urn:jndenc:text:",
}
# The properties that the standard defines as lists, with the kind of each.
_LISTS = {
    **dict.fromkeys(("dc:title", "dc:description", "dc:rights", "exif:UserComment"), "Alt"),
    "dc:creator": "Seq",
    "dc:subject": "Bag",
}
_EMPTY = (
    f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{_RDF}"></rdf:RDF></x:xmpmeta>'
).encode()
_END = b"</rdf:RDF>"
# These describe how the old picture or packet was stored.
_STORAGE = {"Orientation", "Length", "HasExtendedXMP", "xmptk"}
_ORIENTATION = re.compile(rb'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>')
_KEYWORDS_END = re.compile(rb"</rdf:Bag>\s*</dc:subject>")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _parsed(packet: bytes) -> ElementTree.Element | None:
    # XMP has no document type, and one could define entities that expand without end.
    if b"<!DOCTYPE" in packet:
        return None
    try:
        return ElementTree.fromstring(packet.strip(b"\0 \t\r\n"))
    except (ElementTree.ParseError, ValueError, LookupError):
        return None


def _is_syntax(tag: str) -> bool:
    return tag.startswith((f"{{{_RDF}}}", f"{{{_XML}}}")) and not tag.endswith("}resource")


def _values(root: ElementTree.Element) -> Iterator[tuple[str, str]]:
    """Each value with its property's tag. The items of a list go by that of the list."""
    waiting = [(root, root.tag)]
    while waiting:
        element, outer = waiting.pop()
        tag = outer if _is_syntax(element.tag) else element.tag
        yield tag, element.text or ""
        yield from (pair for pair in element.attrib.items() if not _is_syntax(pair[0]))
        waiting += [(child, tag) for child in reversed(element)]


def stock(packet: bytes) -> list[Holding]:
    # The orientation is applied to the pixels, and is then taken out.
    unturned = _ORIENTATION.sub(b"", packet).strip(b"\0")
    root = _parsed(unturned)
    if root is None:
        return [of_bytes(NAME, "", unturned, Weight.DESCRIPTION)] if unturned else []
    named = ((tag.rpartition("}")[2], value) for tag, value in _values(root))
    kept = (pair for pair in named if pair[0] not in _STORAGE)
    return [holding for name, value in kept for holding in of_text(NAME, name, value)]


def _element(name: str, values: Sequence[str]) -> str:
    texts = [escape(value, {"\r": "&#13;"}) for value in values]
    kind = _LISTS.get(name, "Bag" if len(texts) > 1 else "")
    if not kind:
        return f"<{name}>{texts[0]}</{name}>"
    language = ' xml:lang="x-default"' if kind == "Alt" else ""
    items = "".join(f"<rdf:li{language}>{text}</rdf:li>" for text in texts)
    return f"<{name}><rdf:{kind}>{items}</rdf:{kind}></{name}>"


def _other_name(label: str) -> str:
    letters = re.sub("[^A-Za-z0-9]", "", label.title())
    return f"{OTHER}:{letters if letters[:1].isalpha() else 'Text' + letters}"


def with_texts(
    packet: bytes, texts: Sequence[tuple[str, str]], properties: Mapping[str, str]
) -> bytes:
    """Add (label, value) pairs. `properties` gives a label's own, such as "dc:title".

    A property that the packet has already stays as it is, and another value for it goes under its
    label. Only keywords join those that are there. An unreadable packet is returned unchanged.
    """
    whole = packet or _EMPTY
    root = _parsed(whole)
    if root is None or _END not in whole:
        return packet
    present = {(tag, value.strip()) for tag, value in _values(root)}
    tags = {tag for tag, _ in present}
    known_values = {value for _, value in present}
    added: dict[str, list[str]] = {}
    for label, value in texts:
        if _NOT_IN_XML.search(value):
            continue
        name = properties.get(label) or _other_name(label)
        prefix, _, local = name.partition(":")
        takes_several = _LISTS.get(name) in ("Seq", "Bag") or prefix == OTHER
        if f"{{{_NAMESPACES[prefix]}}}{local}" in tags or (name in added and not takes_several):
            if value in known_values:
                continue
            if name == "dc:subject" and (keywords := _KEYWORDS_END.search(whole)):
                item = f"<rdf:li>{escape(value)}</rdf:li>".encode()
                packet = whole = whole[: keywords.start()] + item + whole[keywords.start() :]
                continue
            name = _other_name(label)
        added.setdefault(name, []).append(value)
    if not added:
        return packet
    prefixes = sorted({name.partition(":")[0] for name in added})
    declared = "".join(f' xmlns:{prefix}="{_NAMESPACES[prefix]}"' for prefix in prefixes)
    elements = "".join(_element(name, values) for name, values in added.items())
    description = f'<rdf:Description rdf:about=""{declared}>{elements}</rdf:Description>'
    before, _, rest = whole.rpartition(_END)
    return before + description.encode() + _END + rest
