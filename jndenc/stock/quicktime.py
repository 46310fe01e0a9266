"""List what the boxes of an MP4 or MOV file hold besides its tracks' samples."""

import struct
from collections.abc import Iterator
from dataclasses import replace

from jndenc.stock import boxes, holdings, tags, xmp
from jndenc.stock.boxes import Box, Data
from jndenc.stock.holdings import Holding, Weight

XMP_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
# Sony's titles and time zone.
USER_METADATA_UUID = b"USMT" + bytes.fromhex("21d24fcebb88695cfac9c740")
C2PA_UUID = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")
# Sony's summary of the codecs, the mark of an iPod's H.264, the times of Smooth Streaming's
# fragments, and the first form of a panorama's layout, which FFmpeg reads.
_STORAGE_UUIDS = (
    b"PROF" + bytes.fromhex("21d24fcebb88695cfac9c740"),
    bytes.fromhex("6b6840f25f244fc5ba39a51bcf0323f3"),
    bytes.fromhex("6d1d9b0542d544e680e2141daff757b2"),
    bytes.fromhex("d4807ef2ca3946958e5426cb9e46a79f"),
    bytes.fromhex("ffcc8263f8554a938814587a02521fdd"),
)
SAMSUNG_END = b"SEFT"
# The boxes whose children are listed in turn.
_CONTAINERS = {b"moov", b"trak", b"mdia", b"minf", b"stbl", b"moof", b"traf"}
# Headers, indexes and padding, which a muxer writes anew.
_STORAGE = set(
    b"ftyp styp mdat free skip wide junk pnot pdin sidx ssix prft mfra mvhd iods mvex ctab tkhd"
    b" tapt edts tref trgr load matt clip mdhd hdlr elng vmhd smhd nmhd gmhd sthd hmhd dinf stsd"
    b" stts ctts cslg stss stps sdtp stsc stsz stz2 stco co64 sgpd sbgp csgp subs stdp stsh padb"
    b" mfhd tfhd tfdt trun".split()
)
# User data that means nothing later: the encoder's name, hints for streaming, and what
# QuickTime's player remembered. Chapters are compared as FFmpeg reads them.
STALE = {
    *(b"\xa9too", b"\xa9enc", b"encoder", b"Encoding Params", b"iTunSMPB", b"hnti", b"hinf"),
    *(b"major_brand", b"minor_version", b"compatible_brands", b"chpl", b"free", b"skip"),
}
_PLAYER_STATE = {b"WLOC", b"LOOP", b"SelO", b"AllF", b"\xa9swr"}
# FFmpeg reads these numbers, pictures and names as tags or streams, and they are compared as such.
_READ_BY_FFMPEG = set(
    b"covr trkn disk cpil pgap stik hdvd rtng tves tvsn gnre tmpo pcst akID egid kind".split()
)
# The boxes in the description of a track's samples that set up a decoder, or that FFmpeg reads.
_IN_DESCRIPTIONS = set(
    b"avcC hvcC lhvC av1C vpcC vvcC apvC d263 esds glbl colr pasp clap btrt fiel gama chrm mdcv"
    b" clli amve cclv SmDm CoLL dvcC dvvC dvwC st3d sv3d vexu hfov m4ds ccst sgbt ACLR AALP APRG"
    b" ARES ADHR uuid free wave chan chnl dac3 dec3 dac4 dOps dfLa alac damr ddts udts dmlp pcmC"
    b" srat enda frma mhaC mhaP wfex".split()
)
# The bytes before those boxes: in a description of video, and of sound by its version.
_VIDEO_FIELDS = 78
_SOUND_FIELDS = {0: 28, 1: 44, 2: 64}
_TEXT_TYPE = 1
_USER_DATA = "the camera's or editor's user data"


def key_names(meta: Box) -> list[bytes]:
    """The names that the items of a `meta` box refer to by number, from 1."""
    return [key.body for key in boxes.boxes(boxes.body_of(meta.children, b"keys"), 8)]


def key_of(item: Box, keys: list[bytes]) -> bytes:
    if item.kind == b"----":
        return boxes.body_of(item.children, b"name")[4:]
    number = int.from_bytes(item.kind)
    return keys[number - 1] if 0 < number <= len(keys) else item.kind


def _item(item: Box, keys: list[bytes]) -> Iterator[Holding]:
    name = key_of(item, keys)
    if name in STALE | _READ_BY_FFMPEG:
        return
    label = holdings.printable(name)
    values = [child.body for child in item.children if child.kind == b"data"]
    for value in values:
        if int.from_bytes(value[:4]) == _TEXT_TYPE:
            yield from holdings.of_text(tags.NAME, label, holdings.decoded(value[8:]))
        else:
            yield holdings.of_bytes(tags.NAME, label, name + value, Weight.DESCRIPTION)
    if not values:
        yield holdings.of_bytes(tags.NAME, label, item.body, Weight.DESCRIPTION)


def _meta(meta: Box) -> Iterator[Holding]:
    keys = key_names(meta)
    for child in meta.children:
        if child.kind == b"ilst":
            for item in child.children:
                yield from _item(item, keys)
        elif child.kind not in (b"hdlr", b"keys", b"mhdr", b"free"):
            yield holdings.of_bytes(_USER_DATA, child.kind, child.body, Weight.CONTENT)


def _place(loci: bytes) -> tuple[float, float] | None:
    """After its version and language come a name, a role, and two numbers in 16.16 fixed point."""
    _, _, rest = loci[6:].partition(b"\0")
    if len(rest) < 9:
        return None
    longitude, latitude = struct.unpack_from(">ii", rest, 1)
    return latitude / 65536, longitude / 65536


def user_data_stock(box: Box) -> Iterator[Holding]:
    if box.kind in STALE | _PLAYER_STATE | _READ_BY_FFMPEG:
        return
    body = box.body
    as_bytes = holdings.of_bytes(_USER_DATA, box.kind, box.kind + body, Weight.DESCRIPTION)
    is_text = box.kind.startswith(b"\xa9") and int.from_bytes(body[:2]) == len(body) - 4
    if box.kind == b"meta":
        yield from _meta(box)
    elif box.kind == b"XMP_":
        yield from xmp.stock(body)
    elif is_text or box.kind == b"name":
        text = holdings.decoded(body[4:] if is_text else body)
        yield from holdings.of_text(tags.NAME, holdings.printable(box.kind), text)
    elif box.kind == b"loci" and (place := _place(body)):
        yield replace(as_bytes, keys=(*as_bytes.keys, holdings.place_key(*place)))
    else:
        yield replace(as_bytes, weight=Weight.CONTENT)


def _samsung(data: bytes) -> Holding:
    name = "Samsung's trailer, which marks such things as slow-motion spans"
    return holdings.of_bytes(name, "", data, Weight.CONTENT)


def _uuid(box: Box) -> Iterator[Holding]:
    name = box.body[:16]
    if name == XMP_UUID:
        yield from xmp.stock(box.body[16:])
    elif name == USER_METADATA_UUID:
        yield holdings.of_bytes(_USER_DATA, "USMT", box.body, Weight.DESCRIPTION)
    elif name == C2PA_UUID:
        yield holdings.of_bytes("its content credentials", "", box.body, Weight.CONTENT)
    elif name not in _STORAGE_UUIDS:
        yield holdings.unknown("boxes", f"uuid {name.hex()}", box.body)


def _descriptions(media: Box) -> Iterator[Holding]:
    """What a track's description of its samples has besides, such as the mark of ambisonics."""
    handler = boxes.body_of(media.children, b"hdlr")[8:12]
    table = boxes.body_of(media.children, b"minf", b"stbl", b"stsd")
    for entry in boxes.boxes(table, 8) if handler in (b"vide", b"soun") else ():
        version = int.from_bytes(entry.body[8:10])
        start = _VIDEO_FIELDS if handler == b"vide" else _SOUND_FIELDS.get(version, len(table))
        for box in boxes.boxes(entry.body, start):
            if box.kind not in _IN_DESCRIPTIONS and box.kind.strip(b"\0"):
                yield holdings.unknown("boxes", box.kind, box.body)


def box_stock(box: Box) -> Iterator[Holding]:
    """Of a box that lies outside any other, or in one of those that make up a movie."""
    if box.kind == b"mdia":
        yield from _descriptions(box)
    if box.kind in _CONTAINERS or box.kind == b"udta":
        children = box.children
        for child in children:
            yield from user_data_stock(child) if box.kind == b"udta" else box_stock(child)
        rest = box.data[children[-1].end if children else box.inner : box.end]
        if rest.strip(b"\0"):
            yield holdings.unknown("boxes", b"inside " + box.kind, rest)
    elif box.kind == b"meta":
        yield from _meta(box)
    elif box.kind == b"uuid":
        yield from _uuid(box)
    elif box.kind == b"sefd":
        yield _samsung(box.body)
    elif box.kind not in _STORAGE:
        yield holdings.unknown("boxes", box.kind, box.body)


def first_file(data: Data) -> list[Box]:
    """The top-level boxes, up to those of a second file that was appended. No reader sees that."""
    top = boxes.boxes(data)
    starts = [n for kind in (b"ftyp", b"moov") for n in _places_of(top, kind)[1:2]]
    return top[: min(starts, default=len(top))]


def _places_of(among: list[Box], kind: bytes) -> list[int]:
    return [number for number, box in enumerate(among) if box.kind == kind]


def _unused_samples(top: list[Box]) -> Iterator[Holding]:
    """A further `mdat` that no track points into."""
    stores = [box for box in top if box.kind == b"mdat"]
    movie = boxes.find(top, b"moov")
    if len(stores) < 2 or not movie or boxes.find(top, b"moof"):
        return
    offsets: list[int] = []
    for track in movie.children:
        for kind, width in ((b"stco", 4), (b"co64", 8)):
            table = boxes.body_of(track.children, b"mdia", b"minf", b"stbl", kind)
            offsets += (int.from_bytes(table[n : n + width]) for n in range(8, len(table), width))
    for store in stores:
        is_used = any(store.inner <= offset < store.end for offset in offsets)
        if not is_used and store.body.strip(b"\0"):
            yield holdings.unknown("boxes", "an unused mdat", store.body)


def stock(data: Data) -> Iterator[Holding]:
    top = first_file(data)
    yield from _unused_samples(top)
    for box in top:
        yield from box_stock(box)
    end = top[-1].end if top else 0
    # A recording that was stopped ends inside its samples, which is judged as damage.
    if data[end + 4 : end + 8] in (b"mdat", b"moof"):
        return
    trailer = data[end:]
    yield from (
        [_samsung(trailer)] if trailer.endswith(SAMSUNG_END) else holdings.of_trailer(trailer)
    )
