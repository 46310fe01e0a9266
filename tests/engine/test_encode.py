import subprocess

import av
import numpy as np
import pytest
from support import JNDENC, decode, make_clip, read_plane, rms, run_ffmpeg

import jndenc


def audio_packets(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(audio=0)]


@pytest.mark.parametrize("codec", ["x264", "x265"])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_keeps_frames_times_and_sound(cli, clip, tmp_path, codec, suffix):
    output = tmp_path / f"out{suffix}"
    done = cli("encode", clip, output, "--codec", codec, "--crf", 18, "--json")
    assert (done.status, done.err, done.json["warnings"]) == (0, "", [])
    assert (done.json["frames"], done.json["bytes"]) == (15, output.stat().st_size)
    np.testing.assert_allclose(np.diff([frame.time for frame in decode(output)]), 0.04, atol=1e-4)
    assert rms(read_plane(output) - read_plane(clip)) < 4
    assert audio_packets(output) == audio_packets(clip)
    assert list(tmp_path.iterdir()) == [output]


def test_the_default_gives_the_same_file_every_time(tmp_path):
    source = make_clip(tmp_path / "in.y4m", "-vf", "noise=alls=5:allf=t", size="416x240")
    outputs = [jndenc.encode(source, tmp_path / f"{run}.h264").output for run in range(3)]
    assert len({output.read_bytes() for output in outputs}) == 1


def test_without_stages_the_pictures_are_ffmpegs(clip, tmp_path):
    params = "cpu-independent=1"
    plain = jndenc.Processing(stages="none")
    jndenc.encode(clip, tmp_path / "a.mp4", jndenc.Encoder(params=params), plain)
    run_ffmpeg("-i", clip, "-c:v", "libx264", "-x264-params", params, tmp_path / "b.mp4")
    assert np.array_equal(read_plane(tmp_path / "a.mp4"), read_plane(tmp_path / "b.mp4"))


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_bitrate_is_met(tmp_path, codec):
    source = make_clip(tmp_path / "in.y4m", "-vf", "noise=alls=12:allf=t", seconds=4)
    encoder = jndenc.Encoder(codec=codec, bitrate="200k", preset="veryfast")
    assert jndenc.encode(source, tmp_path / "a.mkv", encoder).bytes == pytest.approx(1e5, rel=0.25)


def test_progress_counts_frames(clip, tmp_path):
    seen = []
    jndenc.encode(clip, tmp_path / "a.mp4", progress=lambda *step: seen.append(step))
    assert seen == [(done, 15) for done in range(1, 16)]


def test_filter_pipes_what_it_writes(pan, tmp_path):
    jndenc.filter_video(pan, tmp_path / "a.y4m", jndenc.Processing(stages="bilateral"))
    command = [*JNDENC, "filter", "-", "-", "--stages", "bilateral"]
    piped = subprocess.run(command, input=pan.read_bytes(), capture_output=True, check=True)
    assert piped.stdout == (tmp_path / "a.y4m").read_bytes()


@pytest.mark.parametrize(
    "settings", [{"params": "keyint=1"}, {"codec": "prores_ks"}, {"crf": 0}, {"codec": "ffv1"}]
)
def test_the_default_leaves_intra_only_and_lossless_encodes_alone(clip, tmp_path, settings):
    result = jndenc.encode(clip, tmp_path / "a.mkv", jndenc.Encoder(**settings))
    assert not result.stages and "applied" in result.warnings[-1]


def test_encode_reads_standard_input(pan, tmp_path):
    subprocess.run([*JNDENC, "encode", "-", tmp_path / "a.mp4"], input=pan.read_bytes(), check=True)
    assert len(decode(tmp_path / "a.mp4")) == 12
