"""A photo whose tags name another colour space than sRGB still looks the same."""

import contextlib
import io
import random
import struct
import zlib

import cv2
import numpy as np
import pillow_heif
import pytest
from PIL import ExifTags, Image, ImageCms
from support import run_ffmpeg

import jndenc
from jndenc.photo import icc, photos, spaces

SRGB = ImageCms.createProfile("sRGB")
P3 = icc.profile(spaces.PRIMARIES[12])
LINEAR = b"gAMA", struct.pack(">I", 100_000)
P3_POINTS = (31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
P3_CHRM = b"cHRM", struct.pack(">8I", *P3_POINTS)
# A red in Display P3, and the same in sRGB by the matrix of CSS Color 4.
RED, RED_IN_SRGB = (208, 64, 48), (226, 45, 35)


def flat(colour, dtype=np.uint8):
    return np.full((16, 16, *np.shape(colour)), colour, dtype)


def saved(pixels, format, **options):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def png(pixels, *chunks):
    order = [2, 1, 0, 3][: pixels.shape[2]] if pixels.ndim == 3 else slice(None)
    data = cv2.imencode(".png", np.ascontiguousarray(pixels[..., order]))[1].tobytes()
    added = (
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks
    )
    return data[:33] + b"".join(added) + data[33:]


def cicp(primaries, transfer, full=1):
    return b"cICP", bytes([primaries, transfer, 0, full])


def iccp(profile):
    return b"iCCP", b"name\0\0" + zlib.compress(profile)


def heic(pixels, primaries, transfer):
    mode = "RGB" if pixels.dtype == np.uint8 else "RGB;16"
    file = pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes())
    tags = {"color_primaries": primaries, "transfer_characteristics": transfer}
    file.save(buffer := io.BytesIO(), quality=-1, chroma=444, matrix_coefficients=6, **tags)
    return buffer.getvalue()


def avif(folder, pixels, primaries, transfer):
    (folder / "plain.png").write_bytes(png(pixels))
    graph = "scale=out_color_matrix=bt709:out_range=pc,format=yuv444p10le"
    graph += f",setparams=color_primaries={primaries}:color_trc={transfer}"
    run_ffmpeg("-i", folder / "plain.png", "-vf", graph, "-crf", 0, folder / "made.avif")
    return (folder / "made.avif").read_bytes()


@pytest.fixture
def show(tmp_path):
    """Compress a file; give the JPEG's pixels as a viewer on an sRGB display has them."""

    def call(data, **settings):
        (tmp_path / "in.img").write_bytes(data)
        (tmp_path / "out").mkdir(exist_ok=True)
        paths = tmp_path / "in.img", tmp_path / "out" / "a.jpg"
        chosen = jndenc.Jpeg(method="paper", **settings)
        result = jndenc.compress_photo(*paths, chosen, overwrite=True)
        with Image.open(result.output) as image:
            if profile := image.info.get("icc_profile"):
                image = ImageCms.profileToProfile(image, io.BytesIO(profile), SRGB)
            notes = [note for note in result.warnings if "depth beyond 8 bits" not in note]
            return np.asarray(image, int), tuple(notes)

    return call


@pytest.mark.parametrize(
    ("pixels", "chunks", "expected"),
    [
        (flat((55, 55, 55)), [LINEAR], 128),
        (flat(55), [LINEAR], 128),
        # In 8 bits, these would be 0.
        (flat(120, np.uint16), [LINEAR], 6),
        (flat((120, 120, 120), np.uint16), [LINEAR], 6),
        (flat(128), [(b"gAMA", struct.pack(">I", 55_556))], 146),
        (flat(20), [(b"gAMA", struct.pack(">I", 45_455))], 20),
        (flat(RED), [P3_CHRM], RED_IN_SRGB),
        (flat(RED), [cicp(12, 13)], RED_IN_SRGB),
        (flat(200), [cicp(12, 13)], 200),
        (flat((200, 200, 200)), [cicp(11, 13)], 200),
        (flat((16, 16, 235)), [cicp(1, 13, full=0)], (0, 0, 255)),
        # The order of precedence.
        (flat(RED), [LINEAR, P3_CHRM, (b"sRGB", b"\0")], RED),
        (flat(RED), [LINEAR, (b"sRGB", b"\0"), iccp(P3)], RED_IN_SRGB),
        (flat(RED), [LINEAR, iccp(P3), cicp(1, 13)], RED),
        (flat(RED), [iccp(P3), cicp(2, 2)], RED_IN_SRGB),
    ],
)
@pytest.mark.parametrize("strip", [False, True])
def test_png(show, pixels, chunks, expected, strip):
    shown, warnings = show(png(pixels, *chunks), strip=strip)
    assert np.abs(shown - expected).max() <= 3 and not warnings


def test_transparency_and_palettes_are_converted_before_the_background_shows(show):
    pixels = flat((55, 55, 55, 255))
    pixels[:8, :, 3] = 0
    Image.fromarray(pixels).quantize().save(buffer := io.BytesIO(), "PNG")
    chunk = png(pixels, LINEAR)[33:49]
    for data in (png(pixels, LINEAR), buffer.getvalue()[:33] + chunk + buffer.getvalue()[33:]):
        shown = show(data, background="#404040")[0]
        np.testing.assert_allclose(shown[(2, 13), 8, 0], (64, 128), atol=2)


def test_all_sixteen_bits_follow_a_turn(tmp_path):
    ramp = np.arange(0, 640, 5, dtype=np.uint16).reshape(8, 16, 1).repeat(3, axis=2)
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = 6
    (tmp_path / "a.png").write_bytes(png(ramp, LINEAR, (b"eXIf", tags.tobytes()[6:])))
    expected = 255 * spaces.to_srgb(np.rot90(ramp, -1) / 65535)
    np.testing.assert_allclose(photos.read_photo(tmp_path / "a.png").image, expected, atol=0.6)


def bmp_with_profile(pixels, profile):
    rows = pixels[::-1, :, ::-1].tobytes()
    header = struct.pack("<IiiHH40x4s52x", 124, 16, 16, 1, 24, b"DEBM")
    header += struct.pack("<II4x", 124 + len(rows), len(profile))
    return struct.pack("<2s8xI", b"BM", 138) + header + rows + profile


def jp2_with_profile(pixels, profile):
    data = saved(pixels, "JPEG2000")
    header, colour = data.index(b"jp2h") - 4, data.index(b"colr") - 4
    size = int.from_bytes(data[header : header + 4]) + len(profile) - 4
    box = struct.pack(">I4s3B", 11 + len(profile), b"colr", 2, 0, 0) + profile
    return data[:header] + size.to_bytes(4) + data[header + 4 : colour] + box + data[colour + 15 :]


@pytest.mark.parametrize("kind", ["avif", "avif without nclx", "heic", "tiff", "bmp", "jp2"])
def test_display_p3_in_other_formats(show, tmp_path, kind):
    points = [value / 1e5 for value in P3_POINTS]
    data = {
        "avif": lambda: avif(tmp_path, flat(RED), 12, 13),
        "avif without nclx": lambda: avif(tmp_path, flat(RED), 12, 13).replace(b"colr", b"free"),
        "heic": lambda: heic(flat(RED), 12, 13),
        "tiff": lambda: saved(flat(RED), "TIFF", tiffinfo={318: points[:2], 319: points[2:]}),
        "bmp": lambda: bmp_with_profile(flat(RED), P3),
        "jp2": lambda: jp2_with_profile(flat(RED), P3),
    }[kind]()
    shown, warnings = show(data)
    assert np.abs(shown - RED_IN_SRGB).max() <= 4 and not warnings


@pytest.mark.parametrize("strip", [False, True])
def test_a_cameras_adobe_rgb(show, strip):
    tags = Image.Exif()
    tags[ExifTags.IFD.Exif] = {0xA001: 0xFFFF, ExifTags.IFD.Interop: {1: "R03"}}
    noise = np.random.default_rng(0).integers(-3, 4, (128, 128, 1))
    data = saved(np.uint8(noise + np.array((100, 160, 90))), "JPEG", quality=100, exif=tags)
    np.testing.assert_allclose(show(data, strip=strip)[0].mean((0, 1)), (55, 161, 85), atol=3)


# BT.2408's grey card and white of paper, then the brightest code.
HDR_GREYS = {16: (0.38, 0.58, 1), 18: (0.38, 0.75, 1)}


@pytest.mark.parametrize("transfer", HDR_GREYS)
@pytest.mark.parametrize("kind", ["png", "grey png", "avif", "heic"])
def test_hdr_is_tone_mapped_and_its_original_kept(show, tmp_path, kind, transfer):
    pixels = np.hstack([flat([v * 65535] * 3, np.uint16) for v in HDR_GREYS[transfer]])
    data = {
        "png": lambda: png(pixels, cicp(9, transfer)),
        "grey png": lambda: png(pixels[..., 0], cicp(9, transfer)),
        "avif": lambda: avif(tmp_path, pixels, 9, transfer),
        "heic": lambda: heic(pixels, 9, transfer),
    }[kind]()
    shown, warnings = show(data)
    card, paper, brightest = (shown[8, x].mean() for x in (8, 24, 40))
    # The card has 26 of white's 203 nits.
    assert card == pytest.approx(100, abs=3) and 225 < paper < 240 and brightest > 250
    assert "cannot hold its HDR range" in warnings[0]
    assert (tmp_path / "out" / "a.jpg.img").read_bytes() == data
    assert show(data, strip=True)[1] == ("stripped its HDR range",)


def test_hdr_colours_become_srgb(show):
    # Half of sRGB's red, in BT.2020 and PQ: 63.7, 7.0 and 1.7 nits.
    shown = show(png(flat((30365, 17770, 11555), np.uint16), cicp(9, 16)))[0]
    assert np.abs(shown - (188, 0, 0)).max() <= 8


@pytest.mark.parametrize("chunk", [(b"gAMA", bytes(4)), (b"cHRM", bytes(32)), cicp(99, 99)])
def test_senseless_tags_get_a_warning(show, chunk):
    shown, warnings = show(png(flat(RED), chunk))
    assert np.abs(shown - RED).max() <= 2 and "sRGB's" in warnings[0]


def test_damaged_tags_raise_nothing_unforeseen(tmp_path):
    rng, source = random.Random(0), avif(tmp_path, flat(RED), 9, 16)
    for _ in range(60):
        broken = bytearray(source)
        broken[rng.randrange(len(broken))] = rng.randrange(256)
        (tmp_path / "a.avif").write_bytes(broken)
        with contextlib.suppress(jndenc.InputError):
            assert photos.read_photo(tmp_path / "a.avif").image.mode in ("L", "RGB")
