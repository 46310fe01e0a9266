import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import (
    JNDENC,
    assert_alike,
    describe,
    frame_types,
    read_plane,
    run_ffmpeg,
    shots,
    write_y4m,
)

import jndenc


def test_the_wrapper_finds_what_encode_finds(cli, clip, tmp_path):
    expected = jndenc.encode(clip, tmp_path / "a.mp4", jndenc.Encoder(target="jnd"))
    command = ["-v", "error", "-i", clip, "-c:a", "copy"]
    done = cli("ffmpeg", *command, "--target", "jnd", tmp_path / "b.mp4", "--json")
    assert [shot["crf"] for shot in done.json["shots"]] == [shot.crf for shot in expected.shots]
    np.testing.assert_array_equal(read_plane(tmp_path / "b.mp4"), read_plane(expected.output))
    run_ffmpeg(*command, tmp_path / "plain.mp4")
    assert_alike(tmp_path / "b.mp4", tmp_path / "plain.mp4")


@pytest.mark.parametrize(
    "options, name",
    [
        ("-vf scale=64:48 -c:v libvpx-vp9 -cpu-used 8 -b:v 0 -an", "a.webm"),
        ("-ss 0.2 -c:v libx264 -preset veryfast -c:a copy", "a.ts"),
    ],
)
def test_other_commands_keep_their_shape(clip, tmp_path, options, name):
    command = ["-v", "error", "-i", clip, *options.split()]
    assert jndenc.wrap_ffmpeg([*command, tmp_path / name], target="jnd").shots
    run_ffmpeg(*command, tmp_path / f"plain-{name}")
    assert_alike(tmp_path / name, tmp_path / f"plain-{name}")


def test_a_pipe_and_forced_key_frames(clip, tmp_path):
    piped = run_ffmpeg("-i", clip, "-c", "copy", "-f", "matroska", "-").stdout
    command = ["ffmpeg", "--target=jnd", "-i", "-", "-force_key_frames", "0.2", "-v", "error"]
    subprocess.run([*JNDENC, *command, tmp_path / "a.mp4"], input=piped, check=True)
    assert frame_types(tmp_path / "a.mp4")[5] == "I"
    assert len(describe(tmp_path / "a.mp4")["streams"]) == 2


@pytest.mark.parametrize("options", ["-qp 23", "-c:v libvpx-vp9 -lossless 1", "-c:v mpeg4"])
def test_what_can_be_no_ceiling_is_refused_before_any_work(cli, clip, tmp_path, options):
    command = ["-i", clip, *options.split(), tmp_path / "a.mp4"]
    done = cli("ffmpeg", "--target", "jnd", "--dry-run", *command)
    assert done.status == 2 and "--target" in done.err


@pytest.fixture(scope="module")
def title(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("title") / "title.y4m", shots([50, 50], 144, 256))


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_two_passes_become_one_under_the_bitrate(title, tmp_path, monkeypatch, codec):
    monkeypatch.chdir(tmp_path)
    command = ["-v", "error", "-i", title, "-c:v", codec, "-b:v", "2M", "-pass"]
    assert not jndenc.wrap_ffmpeg([*command, "1", "-f", "null", "-"], target="jnd").shots
    result = jndenc.wrap_ffmpeg([*command, "2", "a.mp4"], target="jnd")
    assert len(result.shots) == 2 and "needs no first pass" in result.warnings[0]
    assert (tmp_path / "a.mp4").stat().st_size < 2e6 / 8


def test_each_rung_is_named_and_scored_at_the_size_of_the_largest(cli, title, tmp_path):
    top, small, held, alone = (str(tmp_path / f"{name}.mp4") for name in "abcd")
    half = ["-vf", "scale=128:72"]
    command = ["-v", "error", "-i", title, "-crf", 15, top, *half, small, *half, "-crf", 45, held]
    result = cli("ffmpeg", "--target", "jnd", "--json", *command).json
    named = [(video["output"], video["height"]) for video in result["videos"]]
    assert named == [(top, 144), (small, 72), (held, 72)]
    assert result["shots"] == result["videos"][0]["shots"]
    assert [note.partition(": ")[0] for note in result["warnings"]] == [f"{held}, 128x72"]
    command = ["-v", "error", "-i", title, *half, alone]
    shown = cli("ffmpeg", "--target", "jnd", "--shown-size", "256x144", "--json", *command).json
    assert shown["shots"] == result["videos"][1]["shots"]


def test_the_stand_in_streams_live_input_under_its_crf(title, tmp_path):
    live = "-v error -i - -preset veryfast -tune zerolatency -crf 18 -f h264 -flush_packets 1 -"
    command = [str(Path(sys.executable).with_name("jndenc-ffmpeg")), *live.split()]
    environment = os.environ | {"JNDENC_OPTIONS": "--target jnd --strict"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, **pipes) as job, ThreadPoolExecutor() as pool:
        writing = pool.submit(job.stdin.write, title.read_bytes())
        try:
            # The input stays open until the first output has come.
            first = pool.submit(job.stdout.read, 1000).result(timeout=120)
            rest = pool.submit(job.stdout.read)
            writing.result()
        finally:
            job.stdin.close()
        size = len(first + rest.result())
    plain = run_ffmpeg(*live.split(), input=title.read_bytes()).stdout
    assert job.returncode == 0 and size < 0.6 * len(plain)


def test_one_crf_for_all_is_found_by_reading_the_input_twice(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", [f / 4 + 96 for f in shots([10])] + shots([9, 10])[9:])
    command = ["-v", "error", "-i", source, "-c:v", "libkvazaar", tmp_path / "a.mp4"]
    result = jndenc.wrap_ffmpeg([*command, "-c:v", "ffv1", tmp_path / "b.mkv"], target="jnd")
    (warning,) = result.warnings
    assert (
        "one CRF, chosen for its hardest shot" in warning
        and len({s.crf for s in result.shots}) == 1
    )
    np.testing.assert_array_equal(read_plane(tmp_path / "b.mkv"), read_plane(source))
