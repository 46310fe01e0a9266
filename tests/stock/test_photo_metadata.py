"""What photo libraries read of a photo is still there in either format, and the rest is named."""

import struct

import cv2
import numpy as np
import pytest
from PIL import Image, PngImagePlugin, TiffImagePlugin
from support import exif_tags, photo, shared, write_tags

import jndenc
from jndenc.stock import holdings, xmp

PICTURE = Image.fromarray(photo(48, 64))
GREY = np.float32(PICTURE.convert("L"))


@pytest.fixture(params=["jpg", "avif"])
def compress(request, tmp_path):
    (tmp_path / "out").mkdir()
    return lambda source: jndenc.compress_photo(source, tmp_path / f"out/a.{request.param}")


def values(path):
    """Whichever group holds them."""
    return {(key.partition(":")[2], str(value)) for key, value in exif_tags(path).items()}


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_dates_places_cameras_and_captions(compress, tmp_path, suffix):
    PICTURE.save(source := tmp_path / f"in{suffix}", quality=100)
    exif = {
        "DateTimeOriginal": "1987:06:05 04:03:02",
        "OffsetTimeOriginal": "+09:00",
        "Make": "Testcam",
        "Artist": "Zoë",
        "GPSLatitude": "10.5",
    }
    captions = "-IPTC:Caption-Abstract=Harbour in winter", "-IPTC:Keywords=ice", "-XMP:Rating=4"
    write_tags(source, *(f"-EXIF:{name}={value}" for name, value in exif.items()), *captions)
    result = compress(source)
    found = values(result.output)
    assert not result.warnings and {*exif.items(), ("Rating", "4")} <= found
    is_jpeg = result.output.suffix == ".jpg"
    assert ("Caption-Abstract" if is_jpeg else "Description", "Harbour in winter") in found
    assert ("Keywords" if is_jpeg else "Subject", "ice") in found


def test_a_pngs_text(compress, tmp_path):
    text = PngImagePlugin.PngInfo()
    text.add_text("Description", "<Grandma> & me\nin 1952", zip=True)
    text.add_text("Creation Time", "Sat, 04 May 2019 10:11:12 +0200")
    text.add_itxt("my prompt", "猫")
    text.add_text("Bell", "\a")
    PICTURE.save(tmp_path / "in.png", pnginfo=text)
    result = compress(tmp_path / "in.png")
    assert result.warnings == ("dropped its text (Bell)",)
    assert values(result.output) >= {
        ("Description", "<Grandma> & me\nin 1952"),
        ("DateCreated", "2019:05:04 10:11:12+02:00"),
        ("MyPrompt", "猫"),
    }


def test_text_joins_the_xmp_that_is_there_and_replaces_none():
    own = xmp.with_texts(b"", [("Title", "first")], {"Title": "dc:title"})
    both = xmp.with_texts(own, [("Title", "second"), ("Title", "first")], {"Title": "dc:title"})
    found = [(holding.detail, holding.text) for holding in xmp.stock(both)]
    assert found == [("title", "first"), ("Title", "second")]
    assert not holdings.missing(xmp.stock(own), xmp.stock(both))


@pytest.mark.parametrize(
    "name", ["corpus/odd/exif_rotated_icc.jpg", "corpus/odd/cmyk.jpg", "faults/photo.heic"]
)
def test_real_files(compress, name):
    source = shared(name)
    result = compress(source)
    which = "-EXIF:all", "-MakerNotes:all", "-XMP:all", "--IFD1:all"
    changed = ("SourceFile", "Orientation", "ImageWidth", "ImageHeight")
    before = {k: v for k, v in exif_tags(source, *which).items() if not k.endswith(changed)}
    assert before.items() <= exif_tags(result.output, *which).items()
    assert not [note for note in result.warnings if "dropped" in note]


@pytest.mark.parametrize(
    "pixels",
    [
        GREY * 10 + 300,
        (GREY * 8e6).astype(np.int32),
        GREY.astype(np.int32),
        np.where(GREY.max() == GREY, 9, GREY / 255).astype(np.float32),
        np.where(GREY.max() == GREY, np.nan, GREY - 500).astype(np.float32),
        GREY / 1e6,
    ],
)
def test_measured_values_stay_a_picture_and_keep_their_original(compress, tmp_path, pixels):
    Image.fromarray(pixels).save(tmp_path / "in.tif")
    result = compress(tmp_path / "in.tif")
    shown = np.float32(Image.open(result.output).convert("L"))
    assert np.corrcoef(shown.ravel(), GREY.ravel())[0, 1] > 0.9 and shown.std() > 10
    assert "its range of values" in result.warnings[0]
    assert result.companion.read_bytes() == (tmp_path / "in.tif").read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm"])
def test_depth_is_named_only_where_it_is_used(compress, tmp_path, suffix):
    cv2.imwrite(str(source := tmp_path / f"in{suffix}"), np.uint16(PICTURE) * 257)
    result = compress(source)
    result.output.unlink()
    cv2.imwrite(str(source), np.uint16(PICTURE) * 251)
    assert (result.warnings, compress(source).warnings) == (
        (),
        ("dropped its depth beyond 8 bits",),
    )


@pytest.mark.parametrize(("tag", "name"), [(37724, "Photoshop layers"), (33550, "GeoTIFF")])
def test_a_tiffs_other_content_is_named(compress, tmp_path, tag, name):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[tag] = b"8BIMLayr"
    tags.tagtype[tag] = 7
    PICTURE.save(tmp_path / "in.tif", tiffinfo=tags)
    assert name in compress(tmp_path / "in.tif").warnings[0]


def test_a_raw_photo_is_not_taken_for_its_preview(compress, tmp_path):
    PICTURE.save(source := tmp_path / "in.nef", "TIFF", save_all=True, append_images=[PICTURE])
    before, photometric, after = source.read_bytes().rpartition(struct.pack("<HHI", 262, 3, 1))
    source.write_bytes(before + photometric + struct.pack("<H", 32803) + after[2:])
    with pytest.raises(jndenc.InputError, match="raw photo"):
        compress(source)


def test_captions_from_windows_join_the_keywords_that_are_there(tmp_path):
    PICTURE.save(source := tmp_path / "in.jpg")
    write_tags(source, "-IPTC:Caption-Abstract=Anna’s 5€", "-IPTC:Keywords=b", "-XMP:Subject=a")
    found = exif_tags(jndenc.compress_photo(source, tmp_path / "a.avif").output)
    assert (found["XMP-dc:Description"], found["XMP-dc:Subject"]) == ("Anna’s 5€", ["a", "b"])


def test_a_picture_with_marked_faces_stays_as_it_is_stored(tmp_path):
    PICTURE.save(source := tmp_path / "in.jpg", quality=100)
    write_tags(source, "-Orientation#=6", "-XMP-mwg-rs:RegionName=Anna")
    result = jndenc.compress_photo(source, tmp_path / "a.jpg")
    assert not result.kept and Image.open(result.output).size == PICTURE.size
    assert "faces' places" in jndenc.compress_photo(source, tmp_path / "a.avif").warnings[0]


def test_text_is_not_taken_for_a_pngs_own_fields(compress, tmp_path):
    text = PngImagePlugin.PngInfo()
    for keyword in ("gamma", "xmp", "icc_profile", "transparency"):
        text.add_text(keyword, "300")
    text.add_text("Creation Time", "Sat 03 Feb 2001 04:05:06 PM CET")
    PICTURE.save(tmp_path / "in.png", pnginfo=text)
    result = compress(tmp_path / "in.png")
    assert not result.warnings and ("DateCreated", "2001:02:03 16:05:06") in values(result.output)


def test_a_deep_grey_pngs_transparency_is_named(compress, tmp_path):
    grey = np.uint16(GREY) * 257
    Image.fromarray(grey).save(tmp_path / "in.png", transparency=int(grey[0, 0]))
    assert compress(tmp_path / "in.png").warnings == ("dropped its transparency",)
