"""Panoramas, stereo pairs and block sizes."""

import numpy as np
import pytest
import scipy.fft
from PIL import Image
from support import (
    boiling_shots,
    codes,
    qp_maps,
    read_plane,
    run_ffmpeg,
    shared,
    texture,
    write_y4m,
)

import jndenc
from jndenc import Processing
from jndenc.core.imaging import dct, sphere
from jndenc.core.imaging.blocks import chosen_blocks
from jndenc.filters.textbook.subband import subband
from jndenc.models import zhao2011

PANORAMA = Processing(projection="equirect")


def saved(path, luma):
    Image.fromarray(codes(luma)).save(path)
    return path


def pair(shift=6):
    scene = texture(96, 160 + shift, blur=1.2)
    return scene[:, :160], scene[:, shift:]


def test_the_flat_views_cover_the_sphere_and_come_back_to_their_places():
    latitude, longitude = np.meshgrid(
        (np.arange(64) + 0.5) / 64 * np.pi, np.arange(128) / 128 * 2 * np.pi, indexing="ij"
    )
    smooth = (128 + 60 * np.cos(latitude) + 60 * np.sin(latitude) * np.cos(longitude)).astype("f")
    back = sphere.blended(sphere.flat_views(smooth, sphere.view_side(128)), smooth.shape)
    np.testing.assert_allclose(back, smooth, atol=1.5)


@pytest.mark.parametrize("model", ["yang2005", "wei2009:block=16"])
def test_a_panoramas_map_has_no_seam(tmp_path, model):
    luma = np.full((96, 192), 128.0)
    luma[:, 0:96:4] = 30

    def mapped(name, plane):
        path = tmp_path / f"{name}.npy"
        found = jndenc.write_map(
            saved(tmp_path / f"{name}.png", plane), path, model, projection="equirect"
        )
        assert found.domain == "pixel"
        return np.load(path)

    # The views repeat every quarter turn.
    turned = np.roll(mapped("turned", np.roll(luma, 48, axis=1)), -48, axis=1)
    assert np.abs(turned / mapped("straight", luma) - 1)[24:72].mean() < 0.03


def test_errors_near_a_pole_count_for_less_and_the_worst_spot_is_in_its_place(tmp_path):
    source = saved(tmp_path / "source.png", np.full((256, 512), 128))

    def score(top):
        luma = np.full((256, 512), 128.0)
        luma[top : top + 32, 320:384] = texture(32, 64, blur=2, contrast=10)
        damaged = saved(tmp_path / f"{top}.png", luma)
        return jndenc.score(source, damaged, projection="equirect", report=tmp_path / f"{top}.html")

    pole, equator = score(0), score(112)
    assert pole.jnd < 0.7 * equator.jnd
    assert abs(equator.worst_x - 352) < 32
    assert abs(equator.worst_y - 128) < 32


@pytest.mark.parametrize(
    ("stereo", "poles", "equators"),
    [(None, [0, 7], [3, 4]), ("top-bottom", [0, 3, 4, 7], [1, 2, 5, 6])],
)
def test_the_tree_weights_blocks_by_their_area(tmp_path, stereo, poles, equators):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([6], 128, 256))
    settings = Processing(stages="qp-tree", projection="equirect", stereo=stereo)
    jndenc.export_qp(source, processing=settings, terms=tmp_path / "terms.npy")
    rows = np.load(tmp_path / "terms.npy")["sphere"].mean(axis=(0, 2))
    areas = sphere.row_areas(64 if stereo else 128).reshape(-1, 16).mean(axis=1)
    expected = 3 * np.log2(areas.max() / areas.min())
    assert rows[poles].mean() - rows[equators].mean() == pytest.approx(expected, abs=0.3)


def test_a_tagged_source_is_treated_as_the_flag_says_unless_it_is_called_flat(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([6], 128, 256))
    tagged = tmp_path / "tagged.mp4"
    run_ffmpeg("-i", source, "-qp", 0, tagged)
    # Google's first form of the tag: a box at the end of the track, which is the last but one.
    text = b"<GSpherical:StitchingSoftware><GSpherical:Spherical>true<GSpherical:Stitched>true"
    text += b"<GSpherical:ProjectionType>equirectangular"
    box = (len(text) + 24).to_bytes(4) + b"uuid" + bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
    data = bytearray(tagged.read_bytes())
    movie, track = (data.rindex(name) - 4 for name in (b"moov", b"trak"))
    end = track + int.from_bytes(data[track : track + 4])
    data[end:end] = box + text
    for start in (movie, track):
        size = int.from_bytes(data[start : start + 4]) + len(box + text)
        data[start : start + 4] = size.to_bytes(4)
    tagged.write_bytes(data)

    def poles_over_equator(name, *arguments):
        jndenc.encode(tagged, tmp_path / name, jndenc.Encoder(crf=16), *arguments)
        rows = qp_maps(tmp_path / name)[0].mean(axis=1)
        return rows[[0, 7]].mean() - rows[3:5].mean()

    assert poles_over_equator("a.mp4") == poles_over_equator("b.mp4", PANORAMA) > 4
    assert abs(poles_over_equator("c.mp4", Processing(projection="flat"))) < 1.5


def test_a_target_is_met_on_the_flat_views(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([50], 128, 256))
    jndenc.encode(source, tmp_path / "o.mp4", jndenc.Encoder(target="jnd"), PANORAMA)
    assert 0.55 < jndenc.score(source, tmp_path / "o.mp4", projection="equirect").jnd < 1.15


@pytest.mark.parametrize(("level", "limit"), [(0, 8), (48, 1.7768), (128, 2.9288)])
def test_the_binocular_threshold_of_a_flat_field(level, limit):
    flat = np.full((32, 64), level, np.uint8)
    assert jndenc.jnd_map(flat, "zhao2011:stereo=side-by-side") == pytest.approx(limit, abs=1e-3)
    noisy = jndenc.jnd_map(flat, "zhao2011:stereo=side-by-side:noise=1")
    assert noisy == pytest.approx(limit * (1 - limit**-1.25) ** 0.8, abs=1e-3)


@pytest.mark.parametrize(
    ("stereo", "stack"), [("side-by-side", np.hstack), ("top-bottom", np.vstack)]
)
def test_each_view_takes_its_thresholds_from_the_others_matching_point(
    cli, tmp_path, stereo, stack
):
    left, right = pair()
    source = saved(tmp_path / "in.png", stack([left, right + 12]))
    assert (
        cli("map", source, tmp_path / "o.npz", "--model", "zhao2011", "--stereo", stereo).status
        == 0
    )
    parts = np.load(tmp_path / "o.npz")
    assert np.nanmedian(parts["disparity"][:96, :160]) == pytest.approx(6, abs=0.1)
    assert np.nanmedian(parts["disparity"][-96:, -160:]) == pytest.approx(-6, abs=0.1)
    others = zhao2011.binocular_limit(codes(right + 12))
    assert np.mean(np.isclose(parts["jnd"][:96, 16:150], others[:, 10:144])) > 0.95


def test_the_disparity_of_a_real_pair():
    left, right = (
        np.asarray(Image.open(shared(f"corpus/views/motorcycle_{side}.png")).convert("L"))
        for side in ("left", "right")
    )
    known = np.load(shared("corpus/views/motorcycle_disp.npz"))["arr_0"]
    miss = np.abs(zhao2011.disparity(left, right) - known)[np.isfinite(known)]
    assert np.mean(miss < 2) > 0.8


def test_stereo_works_in_inject_and_the_filters_and_is_never_idle_in_silence(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", [np.hstack(pair())] * 2)
    jndenc.write_map(source, tmp_path / "map.npy", "zhao2011", stereo="side-by-side")
    limit = np.load(tmp_path / "map.npy")
    jndenc.inject_noise(source, tmp_path / "n.y4m", "zhao2011", psnr=None, stereo="side-by-side")
    assert np.abs(np.abs(read_plane(tmp_path / "n.y4m") - read_plane(source)) - limit).mean() < 0.5
    settings = Processing(stages="block-mean", model="zhao2011", stereo="side-by-side")
    assert not jndenc.filter_video(source, tmp_path / "f.y4m", settings).warnings
    change = np.abs(read_plane(tmp_path / "f.y4m") - read_plane(source))
    assert change.any()
    assert (change <= limit).all()
    idle = jndenc.write_map(source, tmp_path / "other.npy", stereo="side-by-side")
    assert "`stereo` has no effect" in idle.warnings[0]
    assert "same picture" in jndenc.write_map(source, tmp_path / "mono.npy", "zhao2011").warnings[0]


@pytest.mark.parametrize("size", [4, 16, 32])
def test_the_dct_of_any_size(size):
    plane = texture(64, 96)
    found = dct.forward(plane, size)
    block = np.s_[size : 2 * size, 2 * size : 3 * size]
    np.testing.assert_allclose(found[block], scipy.fft.dctn(plane[block], norm="ortho"), atol=0.01)
    np.testing.assert_allclose(dct.inverse(found, size), plane, atol=0.01)


@pytest.mark.parametrize("model", ["wei2009", "bae2016"])
@pytest.mark.parametrize("size", [4, 16, 32])
def test_a_threshold_grows_with_the_block_at_one_frequency(model, size):
    flat = np.full((64, 64), 100, np.uint8)
    eights, sized = (jndenc.jnd_map(flat, f"{model}:block={n}") for n in (8, size))
    assert (eights == jndenc.jnd_map(flat, model)).all()
    assert sized[size // 4, size // 2] == pytest.approx(eights[2, 4] * size / 8, rel=1e-4)


@pytest.mark.parametrize("model", ["wei2009", "bae2016"])
def test_auto_merges_the_macroblocks_whose_parts_are_alike(model):
    luma = np.full((32, 32), 100, np.uint8)
    luma[16:24, 16:24] = 200
    parts = jndenc.jnd_parts(luma, f"{model}:block=auto")
    assert parts["block"][::16, ::16].tolist() == [[16, 16], [16, 8]]
    for size in (8, 16):
        here = parts["block"] == size
        assert (parts["jnd"][here] == jndenc.jnd_map(luma, f"{model}:block={size}")[here]).all()


@pytest.mark.parametrize("block", ["4", "16", "32", "auto"])
def test_subband_and_inject_follow_the_blocks(tmp_path, block):
    luma = codes(texture(70, 100, blur=3, contrast=12))
    blocks, model = chosen_blocks(luma, block), f"wei2009:block={block}"
    flattened = subband(luma, np.full(luma.shape, 1e4, np.float32), 1, blocks)
    size = blocks.sizes(luma)[0, 0]
    np.testing.assert_allclose(flattened[:size, :size], luma[:size, :size].mean(), atol=0.01)

    source = write_y4m(tmp_path / "in.y4m", [luma] * 2)
    jndenc.filter_video(source, tmp_path / "f.y4m", Processing(stages="subband", model=model))
    expected = subband(luma, jndenc.jnd_map(luma, model), 1, blocks)
    assert np.abs(read_plane(tmp_path / "f.y4m")[0] - expected).max() < 1
    jndenc.inject_noise(source, tmp_path / "n.y4m", model, psnr=None)
    noise = np.abs(blocks.forward((read_plane(tmp_path / "n.y4m")[0] - luma).astype("f")))
    assert np.abs(noise[:64, :96] - jndenc.jnd_map(luma, model)[:64, :96]).mean() < 0.6
