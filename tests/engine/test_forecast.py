import pytest
from support import make_clip, run_ffmpeg, shots, write_y4m

import jndenc
from jndenc import Encoder


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    folder = tmp_path_factory.mktemp("film")
    write_y4m(folder / "film.y4m", shots([70, 45, 110, 60, 85, 50] * 4, 64, 96))
    sound = ["-f", "lavfi", "-i", "sine=d=67.2", "-b:a", "16k"]
    run_ffmpeg("-i", folder / "film.y4m", *sound, "-crf", 16, folder / "film.mp4")
    return folder / "film.mp4"


@pytest.mark.parametrize("vf", [None, "fps=12.5,scale=64:48"])
def test_excerpts_forecast_the_size(film, tmp_path, vf):
    seen, output, encoder = [], tmp_path / "a.mp4", Encoder(vf=vf, audio="none" if vf else None)
    told = jndenc.encode(film, output, encoder, dry_run=True, progress=lambda n, _: seen.append(n))
    assert not list(tmp_path.iterdir()) and seen[-1] < told.frames / 2
    real = jndenc.encode(film, output, encoder)
    assert told.bytes == pytest.approx(real.bytes, rel=0.15)
    assert told.frames == pytest.approx(real.frames, rel=0.05)


def test_a_short_video_is_forecast_exactly_and_an_output_is_left_alone(cli, tmp_path):
    source, output = make_clip(tmp_path / "in.mp4", audio=True), tmp_path / "a.mp4"
    real = cli("encode", source, output, "--json").json
    output.write_bytes(b"older")
    told = cli("encode", source, output, "--dry-run", "--json").json
    assert told["bytes"] == real["bytes"] and told["seconds"] > 0
    assert output.read_bytes() == b"older" and "--overwrite" in told["warnings"][0]
