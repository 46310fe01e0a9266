"""An encode of x264's or x265's own file, at about its CRF, keeps the source's structure."""

import numpy as np
import pytest
from support import boiling_shots, frame_types, read_plane, run_ffmpeg, stream_settings, write_y4m

import jndenc
from jndenc import Encoder, Processing
from jndenc.settings import DEFAULT_STAGES


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """Nine seconds."""
    path = tmp_path_factory.mktemp("repeating") / "master.y4m"
    return write_y4m(path, boiling_shots([50, 40], 64, 96), rate=10)


@pytest.fixture(scope="module")
def export(master):
    """Its runs of two B frames are not what either x264 or jndenc would choose."""
    path = master.with_name("export.mp4")
    run_ffmpeg("-i", master, "-crf", 20, "-x264-params", "b-adapt=0:bframes=2", path)
    return path


def b_frames(path):
    return [frame_type == "B" for frame_type in frame_types(path)]


@pytest.mark.parametrize(("crf", "stages"), [(20, ()), (18, DEFAULT_STAGES), (21, DEFAULT_STAGES)])
def test_frames_keep_their_types(export, tmp_path, crf, stages):
    result = jndenc.encode(export, tmp_path / "out.mp4", Encoder(crf=crf))
    assert (result.stages, result.warnings) == (stages, ())
    assert b_frames(result.output) == b_frames(export)
    assert stream_settings(result.output)["mbtree"] == ("0" if stages else "1")


def test_it_is_nearer_to_the_source_than_plain_ffmpeg(export, tmp_path):
    run_ffmpeg("-i", export, "-crf", 20, tmp_path / "plain.mp4")
    jndenc.encode(export, tmp_path / "ours.mp4", Encoder(crf=20))
    source = read_plane(export)
    ours, plain = (read_plane(tmp_path / name) for name in ("ours.mp4", "plain.mp4"))
    assert np.square(ours - source).mean() < 0.9 * np.square(plain - source).mean()


@pytest.mark.parametrize(
    ("before", "after", "first"), [([], [], 0), (["-ss", "0.6"], [], 6), ([], ["-ss", "0.6"], 6)]
)
def test_a_wrapped_command_finds_the_types_by_time(export, tmp_path, before, after, first):
    output = tmp_path / "out.mp4"
    result = jndenc.wrap_ffmpeg([*before, "-i", export, *after, "-crf", "20", output])
    assert result.stages == ()
    assert b_frames(output) == b_frames(export)[first:]


@pytest.mark.parametrize(
    ("encoder", "processing"),
    [
        (Encoder(crf=23), Processing()),
        (Encoder(crf=20, vf="hflip"), Processing()),
        (Encoder(crf=20, pix_fmt="yuv444p"), Processing()),
        (Encoder(crf=20), Processing(stages=DEFAULT_STAGES)),
    ],
)
def test_other_encodes_choose_their_own_types(export, tmp_path, encoder, processing):
    result = jndenc.encode(export, tmp_path / "out.mp4", encoder, processing)
    assert result.stages == DEFAULT_STAGES
    assert b_frames(result.output) != b_frames(export)


def test_x265_steps_back_to_a_plain_encode(master, tmp_path):
    source = tmp_path / "source.mp4"
    run_ffmpeg("-i", master, "-c:v", "libx265", "-preset", "veryfast", "-crf", 26, source)
    encoder = Encoder(codec="x265", preset="veryfast", crf=26)
    result = jndenc.encode(source, tmp_path / "out.mp4", encoder)
    assert result.stages == ()
    assert "no stage is applied" in result.warnings[0]
