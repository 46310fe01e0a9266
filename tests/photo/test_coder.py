import io
import itertools

import cv2
import numpy as np
import pytest
from PIL import Image
from support import decode, photo, shared

from jndenc.core.imaging import spectra
from jndenc.photo import best, paper, progressive, trellis
from jndenc.rc.textbook import laplace

ONES = np.ones(64, np.float32)


def luma_of(image):
    return np.asarray(image.convert("L"))


def test_spectra_are_the_dct_in_zigzag_order():
    block = photo()[:8, :8, 0]
    expected = cv2.dct(block.astype(np.float32) - 128).ravel()[spectra.ZIGZAG]
    np.testing.assert_allclose(spectra.spectra(block), expected, atol=1e-3)
    assert spectra.ZIGZAG[:10].tolist() == [0, 1, 8, 16, 9, 2, 3, 10, 17, 24]


@pytest.mark.parametrize("seed", range(12))
def test_any_levels_decode_to_their_inverse_transform(seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(1, 90, 2).tolist()
    shape = (-(-height // 8), -(-width // 8), 64)
    levels = rng.laplace(0, 4, shape) * (rng.random(shape) < rng.choice([0, 0.01, 0.2, 1]))
    levels, steps = levels.astype(np.int16), rng.integers(1, 4, 64)
    data = progressive.write([progressive.Component(levels, steps)], height, width)
    natural = (levels * steps)[..., np.argsort(spectra.ZIGZAG)].reshape(*shape[:2], 8, 8)
    pixels = np.hstack(np.hstack(spectra.BASIS.T @ natural @ spectra.BASIS)) + 128
    found = np.asarray(Image.open(io.BytesIO(data)))
    np.testing.assert_allclose(found, np.clip(pixels, 0, 255)[:height, :width], atol=1.3)


def test_a_run_of_empty_blocks_may_pass_the_longest_that_one_symbol_holds():
    levels = np.zeros((200, 200, 64), np.int16)
    levels[-1, -1, 1] = 100
    data = progressive.write([progressive.Component(levels, ONES)], 1600, 1600)
    rows, columns = np.nonzero(np.asarray(Image.open(io.BytesIO(data))) != 128)
    assert (rows.min(), columns.min()) == (1592, 1592)


@pytest.mark.parametrize("counts", [[5], [1, 1], 2 ** np.arange(40), np.ones(256, int)])
def test_huffman_codes_are_short_enough_and_leave_one_unused(counts):
    lengths = progressive.huffman_lengths(np.array(counts))
    assert 1 <= lengths.min() <= lengths.max() <= 16 and (0.5**lengths).sum() < 1


def quantised(blocks, jnd, zone=0.0, reach=0.0, step=10):
    masking, lengths = np.ones((len(blocks), 2), np.float32), trellis.code_lengths()
    return trellis.quantise(blocks, masking, step * ONES, jnd * ONES, ONES, lengths, zone, reach)


def test_with_free_bits_the_levels_are_those_of_eq_9_and_12():
    blocks = np.random.default_rng(0).laplace(0, 20, (50, 64)).astype(np.float32)
    levels, error, _ = quantised(blocks, 1e-3)
    np.testing.assert_array_equal(levels, laplace.quantise(blocks, 10, 0.5))
    assert error == pytest.approx(np.square(blocks - 10 * levels).sum(), rel=1e-4)
    widened = laplace.quantise(blocks, 10, laplace.jnd_offset(10, 0.5, np.float32(8)))
    np.testing.assert_array_equal(
        quantised(blocks, 0.01, 800.0)[0][:, 1:] == 0, widened[:, 1:] == 0
    )


def test_suppression_brings_a_block_nearer_to_its_threshold():
    blocks = np.random.default_rng(0).laplace(0, 20, (50, 64)).astype(np.float32)

    def distortion(reach):
        levels = quantised(blocks, 0.01, reach=reach, step=2)[0]
        return np.sqrt(np.mean(np.square((blocks - 2 * levels) / 8), axis=1))

    assert (distortion(0.0) < 0.1).all() and (abs(distortion(800.0) - 0.5) < 0.1).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_trellis_finds_the_cheapest_set_of_zeros(seed):
    rng, lengths = np.random.default_rng(seed), trellis.code_lengths()
    places, block = np.sort(rng.choice(np.arange(1, 63), 6, replace=False)), np.zeros(64, "f")
    block[places] = rng.uniform(5.1, 14, 6)

    def cost(levels):
        runs = np.diff(np.flatnonzero(levels), prepend=0) - 1
        bits = (lengths[runs % 16 * 16 + 1] + 1 + runs // 16 * lengths[0xF0]).sum()
        return np.square((block - 10 * levels) / 3).sum() + bits

    choices = np.zeros((64, 64))
    choices[:, places] = list(itertools.product((0, 1), repeat=6))
    assert cost(quantised(block[None], 3)[0][0]) == pytest.approx(min(map(cost, choices)))


@pytest.mark.parametrize("target", [24, 31, 38, 47, 54])
@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_both_methods_land_just_above_the_target(mode, target):
    image = Image.fromarray(photo(150, 203)).convert(mode)
    for found in (
        paper.compress(image, luma_of(image), target)[1],
        best.compress(image, luma_of(image), target),
    ):
        real = cv2.PSNR(luma_of(image), luma_of(Image.open(io.BytesIO(found.data))))
        assert found.psnr == real and target <= real <= target + 0.6


@pytest.mark.parametrize("size", [(8, 8), (9, 17), (33, 47), (96, 121)])
@pytest.mark.parametrize("sharp_colour", [False, True])
def test_colours_survive_in_two_decoders(tmp_path, size, sharp_colour):
    rgb = photo()[: size[0], : size[1]].copy()
    if sharp_colour:
        rgb[:, ::2, 0] //= 3
    image = Image.fromarray(rgb)
    (tmp_path / "a.jpg").write_bytes(best.compress(image, luma_of(image), 42).data)
    frame = decode(tmp_path / "a.jpg")[0]
    assert frame.format.name == ("yuvj444p" if sharp_colour else "yuvj420p")
    for found in (np.asarray(Image.open(tmp_path / "a.jpg")), frame.to_ndarray(format="rgb24")):
        assert cv2.PSNR(rgb, found) > 29


def test_best_is_much_smaller_on_a_real_photo():
    image = Image.open(shared("corpus/photo/kodim03.png"))
    ours, theirs = (m.compress(image, luma_of(image), 38) for m in (best, paper))
    assert len(ours.data) < 0.9 * len(theirs[1].data)
