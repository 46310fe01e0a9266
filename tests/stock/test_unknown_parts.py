"""Whatever is added to a file is found again in its output, or is named in a warning."""

import random
import struct
import zlib

import pillow_heif
import pytest
from PIL import Image, TiffImagePlugin
from support import make_clip, photo

import jndenc
from jndenc.media import probe
from jndenc.photo import photos, segments
from jndenc.photo.stock import photo_stock
from jndenc.stock import boxes, containers

PHOTOS = [".jpg", ".png", ".webp", ".tif", ".bmp", ".ppm", ".jp2", ".avif", ".heic", ".gif"]
VIDEOS = [
    ".mp4",
    ".mov",
    ".mkv",
    ".avi",
    ".ts",
    ".m2ts",
    ".mpg",
    ".flv",
    ".wmv",
    ".ogv",
    ".mxf",
    ".gif",
]
QUICK = jndenc.Encoder(preset="ultrafast"), jndenc.Processing(stages="none")


def photo_file(path, **options):
    picture = Image.fromarray(photo(48, 64))
    if path.suffix == ".heic":
        pillow_heif.from_pillow(picture).save(path)
    else:
        picture.save(path, quality=98, **options)
    return path.read_bytes()


def as_trailer(data, kind, payload, rng):
    return data + payload


def as_box(data, kind, payload, rng):
    """At the end of the file, or of a box of the movie that ends it."""
    parents = []
    among = boxes.boxes(data)
    while among[-1].kind in (b"moov", b"udta") and rng.random() < 0.7:
        parents.append(among[-1])
        among = among[-1].children
    added = boxes.packed(rng.choice([kind, b"uuid"]), payload)
    result = bytearray(data + added)
    for box in parents:
        struct.pack_into(">I", result, box.start, len(result) - box.start)
    return result


def as_riff_chunk(data, kind, payload, rng):
    body = data[8:] + kind + struct.pack("<I", len(payload)) + payload
    return b"RIFF" + struct.pack("<I", len(body)) + body


def as_png_chunk(data, kind, payload, rng):
    place = rng.choice([33, len(data) - 12])
    chunk = struct.pack(">I", len(payload)) + kind + payload
    return data[:place] + chunk + struct.pack(">I", zlib.crc32(chunk[4:])) + data[place:]


def as_segment(data, kind, payload, rng):
    place = rng.choice([2, len(data) - 2])
    return data[:place] + segments.segment(rng.randrange(0xE3, 0xED), payload) + data[place:]


def as_gif_extension(data, kind, payload, rng):
    return data[:-1] + b"\x21\xff\x0b" + kind.ljust(11) + bytes([len(payload)]) + payload + b"\0;"


def as_element(data, kind, payload, rng):
    """At the end of a Matroska segment, whose size ffmpeg writes in eight bytes."""
    added = b"\x1d" + kind[:3] + bytes([0x80 | len(payload)]) + payload
    place = data.index(bytes.fromhex("18538067")) + 4
    size = int.from_bytes(data[place : place + 8]) + len(added)
    return data[:place] + size.to_bytes(8) + data[place + 8 :] + added


PARTS = {
    **dict.fromkeys((".mp4", ".mov", ".avif", ".heic", ".jp2"), as_box),
    **dict.fromkeys((".avi", ".webp"), as_riff_chunk),
    ".png": as_png_chunk,
    ".jpg": as_segment,
    ".gif": as_gif_extension,
    ".mkv": as_element,
}


def altered(data, suffix):
    """Yield the file with one thing added, and that thing's bytes."""
    rng = random.Random(suffix)
    for add in (as_trailer, *[PARTS[suffix]] * 3) if suffix in PARTS else (as_trailer,):
        kind = bytes([rng.choice(b"qxz"), rng.choice(b"qxz"), rng.choice(b"QXZ"), ord("q")])
        payload = rng.randbytes(2 * rng.randrange(10, 60))
        yield add(data, kind, payload, rng), payload


@pytest.mark.parametrize("output", ["out.jpg", "out.avif"])
@pytest.mark.parametrize("suffix", PHOTOS)
def test_in_a_photo(tmp_path, suffix, output):
    source = tmp_path / f"in{suffix}"

    def compress():
        result = jndenc.compress_photo(source, tmp_path / output, overwrite=True)
        return [note for note in result.warnings if note.startswith("dropped")]

    data = photo_file(source)
    assert not compress()
    for changed, payload in altered(data, suffix):
        source.write_bytes(changed)
        assert bool(compress()) != (payload in (tmp_path / output).read_bytes())


def test_in_a_tiffs_tags(tmp_path):
    rng = random.Random(0)
    for tag in rng.sample(range(51200, 65000), 4):
        tags = TiffImagePlugin.ImageFileDirectory_v2()
        tags[tag] = rng.randbytes(30)
        Image.fromarray(photo(48, 64)).save(tmp_path / "in.tif", tiffinfo=tags)
        result = jndenc.compress_photo(tmp_path / "in.tif", tmp_path / "a.jpg", overwrite=True)
        assert result.warnings == (f"dropped TIFF tags that jndenc does not know ({tag})",)


@pytest.mark.parametrize("suffix", VIDEOS)
def test_in_a_video(tmp_path, suffix):
    source = make_clip(tmp_path / f"in{suffix}", size="64x48", seconds=0.4)

    def encode():
        result = jndenc.encode(source, tmp_path / "out.mp4", *QUICK, overwrite=True)
        return [note for note in result.warnings if "dropped" in note and "alpha" not in note]

    assert not encode()
    for changed, payload in altered(source.read_bytes(), suffix):
        source.write_bytes(changed)
        assert bool(encode()) != (payload in (tmp_path / "out.mp4").read_bytes())


def damaged(data, rng):
    result = bytearray(data[: rng.choice([len(data), rng.randrange(len(data))])] or b"\0")
    for _ in range(3):
        near = rng.randrange(min(400, len(result)))
        result[rng.choice([near, -near])] = rng.choice([0, 1, 255, rng.randrange(256)])
    return bytes(result)


@pytest.mark.parametrize("suffix", VIDEOS)
def test_a_damaged_container_is_listed_all_the_same(tmp_path, suffix):
    source = make_clip(tmp_path / f"in{suffix}", "-metadata", "title=a", size="64x48", seconds=0.2)
    with probe.open_input(source) as container:
        name = container.format.name
    rng = random.Random(suffix)
    for _ in range(60):
        assert all(
            found.keys for found in containers.stock(damaged(source.read_bytes(), rng), name)
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", PHOTOS)
def test_a_damaged_photo_is_listed_or_refused(tmp_path, suffix):
    source = tmp_path / f"in{suffix}"
    exif = Image.Exif()
    exif[0x013B] = "the artist"
    data = photo_file(source, exif=exif)
    rng = random.Random(suffix)
    readable = 0
    for _ in range(80):
        source.write_bytes(damaged(data, rng))
        try:
            read = photos.read_photo(source)
        except jndenc.InputError:
            continue
        readable += 1
        assert all(found.keys for found in photo_stock(read.data))
    assert readable
