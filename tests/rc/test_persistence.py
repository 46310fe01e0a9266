import numpy as np
import pytest
from support import noisy_pan, read_plane, rms, texture, write_y4m

import jndenc
from jndenc.analysis.frames import analyse
from jndenc.analysis.samples import take_samples
from jndenc.calibration import load_calibration
from jndenc.core.frame import Frame
from jndenc.core.streaming import neighbourhoods
from jndenc.rc.quantiser import assign_crfs


def test_lasting_detail_gets_the_bits(tmp_path):
    frames = [np.hstack([texture(64, 64), texture(64, 32, seed=i + 1)]) for i in range(6)]
    source = write_y4m(tmp_path / "in.y4m", frames)
    stages = jndenc.Processing(stages="qp-persistence")
    jndenc.export_qp(source, processing=stages, offsets=tmp_path / "map.npy")
    offsets = np.load(tmp_path / "map.npy")
    assert (offsets[..., :3].mean(axis=(1, 2)) + 2 < offsets[..., 5].mean(axis=1)).all()
    assert offsets[0].mean() == pytest.approx(0, abs=1e-4)


def test_a_bitrate_maps_to_about_its_crf(tmp_path):
    noisy = noisy_pan(40, 144, 192, noise=2)[1]
    source = write_y4m(tmp_path / "in.y4m", noisy)
    frames = [Frame((luma.astype(np.uint8),)) for luma in read_plane(source)]
    runs = neighbourhoods(analyse(frames), 1, 0)
    sampled = [(run[at], take_samples(run, at)) for run, at in runs]

    def last_crf(crf, bitrate, maxrate):
        *_, (analysis, _) = assign_crfs(sampled, crf, bitrate, maxrate, 25, 16, load_calibration())
        return analysis.frame.crf

    estimates = []
    for crf in (18, 30):
        plain = jndenc.Processing(stages="none")
        size = jndenc.encode(source, tmp_path / f"{crf}.h264", jndenc.Encoder(crf=crf), plain).bytes
        bitrate = size * 8 * 25 / 40
        estimates.append(last_crf(None, bitrate, None))
        assert last_crf(5, None, bitrate) == pytest.approx(estimates[-1], abs=1)
    assert estimates[0] + 5 < estimates[1]
    assert rms(np.subtract(estimates, (18, 30))) < 6
