import shutil
import subprocess

import numpy as np
import pytest
from support import frame_types, qp_maps, run_ffmpeg

import jndenc
from jndenc.rc import exports
from jndenc.rc.textbook.sigmoid import sigmoid_offsets


def expand_zones(text):
    offsets = []
    for start, end, factor in (zone.split(",") for zone in text.split("/")):
        assert int(start) == len(offsets)
        offsets += [-6 * np.log2(float(factor[2:]))] * (int(end) + 1 - int(start))
    return np.array(offsets)


def test_sigmoid_spends_fewer_bits_where_errors_hide():
    jnd = np.array([[2, 4, 6]], np.float32).repeat(16, 0).repeat(16, 1)
    weights = 0.7 + 0.6 / (1 + np.exp([-2, 0, 2]))
    offsets = sigmoid_offsets(jnd, 30)[0]
    np.testing.assert_allclose(offsets, 30 / np.sqrt(weights) - 30, atol=1e-4)
    assert offsets[0] < 0 < offsets[2]


def test_zones_of_a_two_hour_film_fit_one_argument(pan, tmp_path):
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 2, 900).repeat(480) + rng.normal(0, 0.3, 432_000)
    text = exports.zones(offsets)
    assert len(text) < 30_000
    assert np.abs(expand_zones(text) - offsets).mean() < 0.3
    run_ffmpeg("-i", pan, "-c:v", "libx264", "-x264-params", f"zones={text}", tmp_path / "a.mkv")


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_zones_change_the_encode(pan, tmp_path, codec):
    jndenc.export_qp(pan, zones=tmp_path / "zones", offsets=tmp_path / "map.npy")
    exported = (tmp_path / "zones").read_text()
    offsets = np.load(tmp_path / "map.npy")
    assert offsets.shape == (12, 6, 8) and offsets.dtype == np.float32
    assert exported.count("\n") == 1
    np.testing.assert_allclose(expand_zones(exported), offsets.mean(axis=(1, 2)), atol=0.5)
    sizes = []
    for text in (exported.strip(), exports.zones(offsets.mean(axis=(1, 2)) + 6)):
        encoder = ["-c:v", f"lib{codec}", "-crf", 15, f"-{codec}-params", f"zones={text}"]
        sizes.append(len(run_ffmpeg("-i", pan, *encoder, "-f", "rawvideo", "-").stdout))
    assert sizes[1] < 0.8 * sizes[0]


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_the_real_encoders_obey_the_qpfile(pan, tmp_path, codec):
    if not shutil.which(codec):
        pytest.skip(f"the {codec} program is not installed")
    sizes = []
    qpfile = tmp_path / "qp.txt"
    output = tmp_path / ("out.264" if codec == "x264" else "out.hevc")
    for crf in (12, 24):
        jndenc.export_qp(pan, jndenc.Encoder(codec=codec, crf=crf), qpfile=qpfile, overwrite=True)
        flat = ["--aq-mode", "0", "--no-mbtree" if codec == "x264" else "--no-cutree"]
        subprocess.run([codec, *flat, "--qpfile", qpfile, "-o", output, pan], check=True)
        _, kinds, qps = zip(*map(str.split, qpfile.read_text().splitlines()), strict=True)
        assert frame_types(output) == "".join(kinds).upper()
        if codec == "x264":
            assert qp_maps(output).max(axis=(1, 2)).tolist() == list(map(int, qps))
        sizes.append(output.stat().st_size)
    assert sizes[1] < 0.7 * sizes[0]


def test_the_named_terms_add_up_to_the_offsets(pan, tmp_path):
    files = {"offsets": tmp_path / "offsets.npy", "terms": tmp_path / "terms.npy"}
    stages = jndenc.Processing(stages="qp-tree,qp-guard,qp-sigmoid")
    jndenc.export_qp(pan, processing=stages, **files)
    terms = np.load(files["terms"])
    assert {"base", "tree", "guard", "sigmoid"} <= set(terms.dtype.names)
    total = sum(terms[name] for name in terms.dtype.names)
    np.testing.assert_allclose(total, np.load(files["offsets"]), atol=1e-4)
    assert terms["tree"].max() <= 0 and terms["tree"].min() < -2
