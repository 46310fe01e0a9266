"""A source that is not all there is an error, and an honest one with a loose header is not."""

import json
import os
import struct

import pytest
from support import decode, make_clip, run_ffmpeg

import jndenc
from jndenc import Encoder, Processing
from jndenc.media.source import Damaged, Source

QUICK = Encoder(preset="ultrafast"), Processing(stages="none")
KINDS = {
    "mkv": "-c copy",
    "mp4": "-c copy -movflags faststart",
    "frag.mp4": "-c copy -movflags frag_keyframe",
    "webm": "-c:v libvpx -deadline realtime -cpu-used 8 -g 10 -b:v 300k -c:a libopus",
    "ivf": "-c:v libvpx -deadline realtime -cpu-used 8 -b:v 300k",
    "avi": "-q:v 2",
    "flv": "-c copy",
    "wmv": "-q:v 1 -g 1",
    "mxf": "-ar 48000",
    "ts": "-c copy",
    "mpg": "",
}


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    folder = tmp_path_factory.mktemp("films")
    options = "-preset", "ultrafast", "-g", 10, "-c:a", "aac"
    first = make_clip(folder / "first.mkv", *options, seconds=8, audio=True)
    outputs = [w for kind, words in KINDS.items() for w in (*words.split(), folder / f"a.{kind}")]
    run_ffmpeg("-i", first, *outputs)
    return {kind: (folder / f"a.{kind}").read_bytes() for kind in KINDS}


def check(path, data):
    path.write_bytes(data)
    with Source(path) as source:
        source.check_whole()
        return source.warnings


@pytest.mark.parametrize("kind", KINDS)
def test_missing_parts_are_found(films, tmp_path, kind):
    data, path = films[kind], tmp_path / f"in.{kind}"
    half, quarter = len(data) // 2, len(data) // 4
    assert check(path, data) == []
    damaged = [data[:half].ljust(len(data), b"\0"), data[:quarter] + bytes(half) + data[-quarter:]]
    if kind not in ("ts", "mpg"):
        damaged += [data[: half + extra] for extra in range(0, 600, 97)]
    if kind in ("mkv", "webm", "avi", "flv"):
        damaged.append(data[:half].ljust(len(data), b"\xfe"))
    for other in damaged:
        with pytest.raises(Damaged, match="allow_damaged"):
            check(path, other)


@pytest.mark.parametrize("kind", ["mkv", "mp4", "avi", "flv"])
def test_padding_after_a_whole_video_is_no_damage(films, tmp_path, kind):
    assert check(tmp_path / f"in.{kind}", films[kind] + bytes(50_000)) == []


@pytest.mark.parametrize(
    ("kind", "key", "unit"), [("mkv", b"D\x89\x88", 1000), ("flv", b"duration\0", 1)]
)
def test_a_loose_duration_is_no_damage(films, tmp_path, kind, key, unit):
    before, _, after = films[kind].partition(key)
    for seconds, warnings in ((4, 0), (8.5, 0), (16, 1)):
        data = before + key + struct.pack(">d", seconds * unit) + after[8:]
        assert len(check(tmp_path / f"in.{kind}", data)) == warnings


def test_a_pause_and_a_longer_sound_are_no_damage(tmp_path):
    pause = "-vf", "select='lt(n,10)+between(n,150,170)'", "-fps_mode", "passthrough"
    for name in ("a.mkv", "a.mp4", "a.avi", "a.wmv", "a.flv", "a.ts"):
        path = make_clip(tmp_path / name, *pause, size="64x48", seconds=9, audio=True)
        assert check(path, path.read_bytes()) == []


def test_every_command_refuses_half_a_download(cli, films, tmp_path):
    data, source = films["mkv"], tmp_path / "in.mkv"
    source.write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    batch = "batch", source, "--out", tmp_path / "out", "--workers", 1, "--preset", "ultrafast"
    for command in (
        ("encode", source, tmp_path / "a.mp4"),
        ("encode", source, tmp_path / "a.mp4", "--vf", "hflip"),
        ("encode", source, tmp_path / "a.mp4", "--dry-run"),
        ("filter", source, tmp_path / "a.y4m"),
        ("ffmpeg", "-i", source, tmp_path / "a.mp4"),
    ):
        done = cli(*command)
        assert done.status == 1 and "unfinished" in done.err, command
    assert not list(tmp_path.glob("a.*"))
    assert cli(*batch, "--allow-damaged").status == 0
    (receipt,) = (tmp_path / "out/.jndenc/done").rglob("*.json")
    assert json.loads(receipt.read_text())["outcome"]["damaged"]
    assert cli(*batch).status == 1


@pytest.mark.parametrize("change", ["shrink", "grow", "replace"])
def test_a_source_that_changes_is_an_error(films, tmp_path, change):
    source, data = tmp_path / "in.ts", films["ts"]
    source.write_bytes(data)

    def meddle(*_):
        if change == "replace":
            (tmp_path / "other").write_bytes(data)
            (tmp_path / "other").replace(source)
        else:
            os.truncate(source, len(data) + 188 * (1 if change == "grow" else -500))

    with pytest.raises(jndenc.InputError, match=r"changed during|copy it again"):
        jndenc.encode(source, tmp_path / "a.mkv", *QUICK, progress=meddle)
    assert not (tmp_path / "a.mkv").exists()
    source.write_bytes(data)
    assert len(decode(jndenc.encode(source, tmp_path / "a.mkv", *QUICK).output)) == 200


def test_a_source_that_changes_under_a_wrapped_command_is_an_error(films, tmp_path):
    source, output = tmp_path / "in.ts", tmp_path / "a.mkv"
    source.write_bytes(films["ts"])
    output.touch()

    def meddle(_):
        os.truncate(source, len(films["ts"]) - 188 * 500)
        return True

    command = ["-i", str(source), "-preset", "ultrafast", str(output)]
    with pytest.raises(jndenc.InputError, match="changed during"):
        jndenc.wrap_ffmpeg(command, Processing(stages="none"), confirm=meddle)
    assert not output.stat().st_size
