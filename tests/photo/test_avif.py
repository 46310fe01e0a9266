import numpy as np
import pytest
from PIL import Image, ImageCms
from support import photo, shared

import jndenc
from jndenc import Jpeg

RGB = photo()
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def source(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "in.png")
    return tmp_path / "in.png"


@pytest.mark.parametrize("target", [0.5, 1])
def test_it_meets_a_target_by_an_independent_score(source, tmp_path, target):
    result = jndenc.compress_photo(source, tmp_path / "a.avif", Jpeg(target=f"jnd={target}"))
    assert Image.open(result.output).format == "AVIF" and not result.warnings
    assert jndenc.score(source, result.output).jnd == pytest.approx(result.jnd, rel=0.01)
    assert 0.8 * target < result.jnd < 1.03 * target


def test_it_just_reaches_the_predicted_psnr(cli, source, tmp_path):
    result = cli("photo", source, tmp_path / "a.avif", "--json").json
    assert 0 <= result["psnr"] - result["target_psnr"] < 0.6
    assert result["bytes"] == (tmp_path / "a.avif").stat().st_size


def test_a_real_photo_takes_a_fifth_less_than_as_a_jpeg(tmp_path):
    source = shared("corpus/photo/kodim23.png")
    jpeg, avif = (
        jndenc.compress_photo(source, tmp_path / name, Jpeg(target="jnd")).bytes
        for name in ("a.jpg", "a.avif")
    )
    assert avif < 0.8 * jpeg


@pytest.mark.parametrize("mode", ["RGBA", "LA"])
@pytest.mark.parametrize("strip", [False, True])
def test_alpha_the_profile_and_the_turn_are_kept(tmp_path, mode, strip):
    picture = Image.fromarray(np.dstack([RGB, RGB[..., 0]])).convert(mode)
    exif = Image.Exif()
    exif.update({0x0112: 6, 0x013B: "the artist"})
    picture.save(tmp_path / "in.png", exif=exif, icc_profile=PROFILE if mode == "RGBA" else None)
    settings = Jpeg(target="jnd", strip=strip)
    result = jndenc.compress_photo(tmp_path / "in.png", tmp_path / "a.avif", settings)
    written = Image.open(result.output)
    np.testing.assert_array_equal(written.getchannel("A"), np.rot90(RGB[..., 0], -1))
    assert not result.warnings and dict(written.getexif()) == (
        {} if strip else {0x013B: "the artist"}
    )
    assert written.info.get("icc_profile") == (PROFILE if mode == "RGBA" and not strip else None)


def test_its_own_file_is_encoded_again_only_for_a_coarser_target(source, tmp_path):
    first = jndenc.compress_photo(source, tmp_path / "a.avif", Jpeg(target="jnd=0.5")).output
    again = jndenc.compress_photo(first, tmp_path / "b.avif", Jpeg(target="jnd=0.5"))
    assert again.reason == "jndenc wrote it" and again.output.read_bytes() == first.read_bytes()
    assert not jndenc.compress_photo(first, tmp_path / "c.avif", Jpeg(target="jnd=2")).kept


def test_a_folder_takes_the_format(cli, source, tmp_path):
    done = cli("photo", tmp_path, tmp_path / "out", "--photo-format", "avif", "--json")
    assert [file["output"] for file in done.json["photos"]] == [str(tmp_path / "out/in.avif")]


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.avif", ("--method", "paper")), ("a.jpg", ("--photo-format", "avif")), ("a.webp", ())],
)
def test_what_cannot_take_effect_is_refused(cli, source, tmp_path, name, options):
    assert cli("jpeg", source, tmp_path / name, *options).status == 2
