import numpy as np
import pytest
from support import frame_types, noisy_pan, read_plane, rms, texture, write_y4m

import jndenc
from jndenc import Encoder, Model, Processing
from jndenc.core.frame import Frame
from jndenc.models import MODELS, load_model
from jndenc.models.video import Display, block_thresholds


def constant(value, domain="pixel"):
    return Model("constant", lambda luma: np.full_like(luma, value), domain)


def halves(left, right, domain="pixel"):
    def thresholds(luma):
        is_left = np.arange(luma.shape[1]) < luma.shape[1] // 2
        return np.broadcast_to(np.where(is_left, left, right), luma.shape)

    return Model("halves", thresholds, domain)


def offsets(source, model, **settings):
    path = source.with_name("offsets.npy")
    processing = Processing(stages="qp-jnd", model=model, **settings)
    jndenc.export_qp(source, Encoder(), processing, offsets=path, overwrite=True)
    return np.load(path)


@pytest.fixture
def source(tmp_path):
    return write_y4m(tmp_path / "in.y4m", noisy_pan(50, 96, 192)[1])


@pytest.mark.parametrize("model", [constant(0), constant(3), constant(1e30), constant(9, "dct")])
def test_a_constant_model_gives_no_offsets(source, model):
    assert np.abs(offsets(source, model)).max() < 1e-3


@pytest.mark.parametrize(
    ("encoder", "others"),
    [
        (Encoder(params="cpu-independent=1"), []),
        (Encoder(codec="x265", preset="veryfast"), []),
        (Encoder(), ["reference", "qp-tree", "qp-guard"]),
        (Encoder(target="jnd"), ["qp-tree", "qp-guard"]),
    ],
)
def test_a_constant_model_changes_no_pixel(source, tmp_path, encoder, others):
    for name, stages in (("without.mp4", others), ("with.mp4", [*others, "qp-jnd"])):
        processing = Processing(stages=stages, model=constant(7))
        assert jndenc.encode(source, tmp_path / name, encoder, processing).stages == tuple(stages)
    assert np.array_equal(read_plane(tmp_path / "with.mp4"), read_plane(tmp_path / "without.mp4"))


@pytest.mark.parametrize("domain", ["pixel", "dct"])
def test_only_the_ratio_of_thresholds_counts(tmp_path, domain):
    still = write_y4m(tmp_path / "in.y4m", [texture(64, 128)] * 6)
    found = offsets(still, halves(2, 8, domain))
    # Two doublings, of 1.2 QP each.
    assert found[..., 5:].mean() - found[..., :3].mean() == pytest.approx(2.4, abs=0.01)
    assert np.allclose(found, offsets(still, halves(10, 40, domain)), atol=1e-3)
    assert np.allclose(2 * found, offsets(still, halves(2, 8, domain), strength=2), atol=0.05)


def test_blocks_get_bits_for_what_is_copied_from_them(tmp_path):
    # The picture moves left, from where errors hide to where they show.
    wide = texture(64, 512)
    moving = write_y4m(tmp_path / "in.y4m", [wide[:, 8 * n : 8 * n + 256] for n in range(12)])
    first = offsets(moving, halves(2, 16))[0].mean(axis=0)
    assert first[8] < first[15] - 1


@pytest.mark.parametrize("encoder", [Encoder(), Encoder(codec="x265"), Encoder(params="keyint=1")])
def test_errors_go_where_the_model_hides_them_and_the_mean_stays(source, tmp_path, encoder):
    def encoded(model):
        processing = Processing(stages="qp-jnd", model=model)
        result = jndenc.encode(source, tmp_path / "a.mp4", encoder, processing, overwrite=True)
        assert not result.warnings
        errors = read_plane(result.output) - read_plane(source)
        return rms(errors[..., :64]), rms(errors[..., 128:])

    left, right = np.divide(encoded(halves(2, 16)), encoded(constant(3)))
    assert left < 0.97 and right > 1.03 and (left + right) / 2 == pytest.approx(1, abs=0.05)


def test_alone_it_leaves_the_frame_types_to_the_encoder(source, tmp_path):
    jndenc.encode(source, tmp_path / "plain.mp4", processing=Processing(stages="none"))
    jndenc.encode(source, tmp_path / "jnd.mp4", processing=Processing(stages="qp-jnd"))
    assert frame_types(tmp_path / "jnd.mp4") == frame_types(tmp_path / "plain.mp4")


@pytest.mark.parametrize("name", [*MODELS, "wei2009:block=32", "wei2009:block=auto"])
@pytest.mark.parametrize("transfer", [1, 16])
def test_every_model_gives_a_threshold_for_each_macroblock(name, transfer):
    if name == "hvs-sd":
        pytest.importorskip("torch")
    luma = (4 * texture(70, 106)).astype(np.uint16)
    luma[:, :32] = 64
    chroma = np.full((35, 53), 512, np.uint16)
    frame = Frame((luma, chroma, chroma), 10, 0, 1)
    found = block_thresholds(load_model(name), frame, Display(25, transfer))
    assert found.shape == (5, 7) and found.dtype == np.float32
    assert found.min() > 0.28 and found.max() < 2041 and found.std() > 0
