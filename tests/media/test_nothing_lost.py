"""Sound, time and side data come through, and a file that lacks any is not passed off as whole."""

import dataclasses
import os
import random
import resource
import shutil
import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest
from support import JNDENC, decode, describe, make_clip, read_plane, run_ffmpeg, shared

import jndenc
from jndenc import Encoder, ffmpeg
from jndenc.control.run import run_encode
from jndenc.core.frame import Frame
from jndenc.engine.encoding.piping import to_ffmpeg, to_file
from jndenc.engine.plan import plan_encode
from jndenc.media import side_data
from jndenc.media.formats import Presentation, VideoFormat
from jndenc.output import mux

WAYS = ["encode", "target", "vf", "wrapper"]
SOUNDS = {
    "mp4": ["aac", "ac3", "flac", "libopus", "libmp3lame"],
    "mov": ["aac", "pcm_s16le", "alac"],
    "mkv": ["aac", "flac", "pcm_s24le", "libvorbis", "dca"],
    "ts": ["aac", "mp2", "ac3"],
    "flv": ["aac"],
}
SUBTITLES = {"mp4": "mov_text", "mov": "mov_text", "mkv": "ass"}


def encode(source, output, way="encode", codec="libx264"):
    if way == "wrapper":
        words = ["-v", "error", "-i", source, "-c:v", codec, "-preset", "veryfast", output]
        return jndenc.wrap_ffmpeg(words, strict=True)
    more = {"target": {"target": "jnd"}, "vf": {"vf": "hflip"}}.get(way, {})
    return jndenc.encode(source, output, Encoder(codec=codec, preset="veryfast", **more))


def sound(path):
    """When the sound's first loud sample comes after the first frame, and its length."""
    start, onset, seconds = decode(path)[0].time, None, 0
    with av.open(str(path)) as container:
        resampler = av.AudioResampler("flt", "mono")
        for frame in container.decode(audio=0):
            seconds += frame.samples / frame.rate
            loud = np.flatnonzero(abs(resampler.resample(frame)[0].to_ndarray()) > 0.2)
            if onset is None and len(loud):
                onset = frame.time + loud[0] / frame.rate - start
    return onset, seconds


def with_beep(path, *options, rate=25, delays=(0, 0)):
    video = ["-itsoffset", delays[0], "-f", "lavfi", "-i", f"testsrc2=s=64x48:r={rate}:d=1.2"]
    beep = [
        "-itsoffset",
        delays[1],
        "-f",
        "lavfi",
        "-i",
        "aevalsrc=sin(6000*t)*gt(t\\,0.5):s=48000:d=1.2",
    ]
    run_ffmpeg(*video, *beep, *options, "-strict", -2, path)
    return path


@pytest.mark.parametrize("seed", range(int(os.environ.get("JNDENC_TEST_FILES", 12))))
def test_drawn_files_keep_their_streams_in_step(tmp_path, seed):
    rng = random.Random(seed)
    kind, target = rng.choice(sorted(SOUNDS)), rng.choice(sorted(SOUNDS))
    options = ["-c:v", "libx264", "-c:a", rng.choice(SOUNDS[kind]), "-fps_mode", "passthrough"]
    options += ["-output_ts_offset", rng.choice([0, 7])]
    if kind in SUBTITLES and rng.random() < 0.5:
        (tmp_path / "a.srt").write_text("1\n00:00:00,700 --> 00:00:01,000\nhello\n")
        options = ["-i", tmp_path / "a.srt", *options, "-c:s", SUBTITLES[kind]]
    rate, delays = rng.choice([25, "30000/1001", 12, 120]), rng.choice([(0, 0), (0.3, 0), (0, 0.3)])
    source = with_beep(tmp_path / f"in.{kind}", *options, rate=rate, delays=delays)
    result, plain = encode(source, tmp_path / f"a.{target}"), tmp_path / f"plain.{target}"
    run_ffmpeg("-i", source, "-fps_mode", "passthrough", "-c:v", "libx264", "-ar", 44100, plain)
    assert len(decode(result.output)) == len(decode(plain)) == len(decode(source))
    ours, theirs, original = map(sound, (result.output, plain, source))
    # A converted sound's own delay is not recorded in every container.
    assert abs(ours[0] - original[0]) < abs(theirs[0] - original[0]) + 0.03
    assert ours[1] == pytest.approx(original[1], abs=0.1)
    kinds = [[s["type"] for s in describe(path)["streams"]] for path in (result.output, source)]
    assert kinds[0] == kinds[1] or "dropped subtitle" in result.warnings[-1]


@pytest.mark.parametrize(
    ("source", "options", "name", "codec"),
    [
        ("in.m2ts", "-c:a pcm_bluray", "a.MTS", "pcm_bluray"),
        ("in.mov", "-c:a pcm_s16le", "a.ts", "mp2"),
        ("in.mkv", "-c:a flac", "a.ts", "mp2"),
        ("in.mov", "-c:a pcm_s16le", "a.mxf", "pcm_s16le"),
    ],
)
def test_sound_is_heard(tmp_path, source, options, name, codec):
    output = encode(with_beep(tmp_path / source, *options.split()), tmp_path / name).output
    assert describe(output)["streams"][1]["codec"] == codec
    assert sound(output) == pytest.approx((0.5, 1.2), abs=0.03)


def test_a_dropped_stream_that_starts_first_shifts_nothing(tmp_path):
    (tmp_path / "cue").write_text("cue")
    data = ["-f", "data", "-i", tmp_path / "cue", "-map", 0, "-map", 1, "-map", 2, "-c:d", "copy"]
    options = [*data, "-bsf:d", "setts=ts=0", "-fps_mode", "passthrough"]
    source = with_beep(tmp_path / "in.ts", *options, delays=(0.8, 0.8))
    for way in ("encode", "vf"):
        output = encode(source, tmp_path / f"{way}.mkv", way).output
        assert sound(output)[0] == pytest.approx(0.5, abs=0.01) and decode(output)[0].time < 0.05


def test_a_full_disk_is_not_taken_for_a_refusal(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    source = with_beep(tmp_path / "in.mkv", "-c:a", "ac3")
    command = [*JNDENC, "encode", source, tmp_path / "a.mkv", "--stages", "none"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 1 and "disk" in done.stderr and "cannot hold" not in done.stderr


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        (["-an"], "audio stream 1 .* is missing"),
        (["-bsf:a", "setts=ts=TS+0.8/TB"], "starts .* from the picture"),
        (["-bsf:a", "noise=drop=gt(n\\,9)"], "lasts"),
        (["-bsf:v", "noise=drop=eq(n\\,9)"], "shows 29 of 30 frames"),
    ],
)
def test_a_fault_in_muxing_is_caught(tmp_path, monkeypatch, fault, told):
    source, right = with_beep(tmp_path / "in.mkv"), mux.Container.output_arguments
    monkeypatch.setattr(mux.Container, "output_arguments", lambda *a: [*fault, *right(*a)])
    with pytest.raises(jndenc.EncoderError, match=told):
        encode(source, tmp_path / "a.mkv")
    assert not (tmp_path / "a.mkv").exists()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_held_last_frame_keeps_its_length(tmp_path, way, name):
    source = make_clip(tmp_path / "in.gif", "-r", 10, "-final_delay", 300, seconds=1)
    if way == "wrapper":
        source = encode(source, tmp_path / "in.mp4").output
    encode(source, tmp_path / name, way)
    with av.open(str(tmp_path / name)) as ours, av.open(str(source)) as theirs:
        assert ours.duration == pytest.approx(theirs.duration, abs=1000) and ours.duration > 3.8e6


def test_a_change_of_range_keeps_the_level(tmp_path):
    grey, parts = ["-f", "lavfi", "-i", "color=0x202020:s=64x48:d=0.4"], []
    for options in ("-color_range tv", "-pix_fmt yuvj420p -output_ts_offset 0.4"):
        parts.append(
            run_ffmpeg(
                *grey, *options.split(), "-c:v", "h264", "-bf", 0, "-f", "mpegts", "-"
            ).stdout
        )
    (tmp_path / "in.ts").write_bytes(b"".join(parts))
    levels = read_plane(encode(tmp_path / "in.ts", tmp_path / "a.mkv").output).mean(axis=(1, 2))
    assert len(levels) == 20 and np.ptp(levels) <= 1


def test_the_default_track_is_encoded_and_not_a_thumbnail(tmp_path):
    thumbnail = ["-f", "lavfi", "-i", "color=s=160x120:r=1:d=1", "-map", 1, "-map", 0]
    source = make_clip(
        tmp_path / "in.mp4", *thumbnail, "-disposition:0", 0, "-disposition:1", "default"
    )
    assert encode(source, tmp_path / "a.mp4").frames == 15


def test_a_file_that_lacks_at_most_its_last_frame_is_encoded(tmp_path):
    whole = make_clip(tmp_path / "whole.mp4", "-movflags", "faststart").read_bytes()
    place = whole.index(b"mdat") - 4
    longer = (int.from_bytes(whole[place : place + 4]) + 8).to_bytes(4)
    stream = make_clip(tmp_path / "whole.ts", "-q:v", 1).read_bytes()
    matroska = make_clip(tmp_path / "whole.mkv").read_bytes()
    files = {"a.mp4": whole[:place] + longer + whole[place + 4 :], "b.mp4": whole[:-9]}
    for name, data in (files | {"c.ts": stream[: -2 * 188], "d.mkv": matroska[:-9]}).items():
        (tmp_path / name).write_bytes(data)
        result = encode(tmp_path / name, tmp_path / f"{name}.mkv")
        assert result.frames >= 14 and "last frame" in result.warnings[0], name


def test_a_replaced_output_keeps_its_mode_and_dates_are_kept_on_request(clip, tmp_path):
    (tmp_path / "a.mp4").touch(0o600)
    jndenc.encode(clip, tmp_path / "a.mp4", overwrite=True, keep_times=True)
    facts = (tmp_path / "a.mp4").stat()
    assert (facts.st_mode & 0o777, facts.st_mtime) == (0o600, clip.stat().st_mtime)


@pytest.mark.parametrize("way", ["encode", "vf"])
def test_a_containers_cropping_is_applied(tmp_path, way):
    source = shared("faults/cropped.mov")
    assert decode(encode(source, tmp_path / "a.mkv", way).output)[0].width == 702


def test_a_phones_keys_are_kept_and_hevc_plays_on_it(tmp_path):
    keys = {
        "com.apple.quicktime.location.iso6709": "+10+020/",
        "creation_time": "2020-01-02T03:04:05.000000Z",
    }
    tags = [word for pair in keys.items() for word in ("-metadata", "=".join(pair))]
    source = make_clip(tmp_path / "in.mov", "-movflags", "use_metadata_tags", *tags)
    output = encode(source, tmp_path / "a.mov", codec="libx265").output
    assert keys.items() <= describe(output)["tags"].items()
    assert describe(output)["streams"][0]["tag"] == "hvc1" and b"moov" in output.read_bytes()[:64]
    assert ";" not in ffmpeg.run(["-hide_banner", "-i", output]).stderr


def records(path, *kinds):
    return [{k: v for k, v in side_data.records(f).items() if k in kinds} for f in decode(path)]


@pytest.fixture(scope="module")
def dressed(tmp_path_factory):
    """Captions that begin late, in a stereo panorama for a dim room."""
    path = tmp_path_factory.mktemp("dressed") / "in.mkv"
    shown = Presentation((3140000, 15635, 16450), (1, 0), (0, 1 << 16, 0, 0, 0, 0, 0, 0, 0))
    video = VideoFormat(64, 48, "gray", Fraction(1, 25), Fraction(25), presentation=shown)
    frames = (
        Frame(
            (np.random.default_rng(n // 9).integers(99, 160, (48, 64), np.uint8),),
            pts=n,
            duration=1,
            side_data={side_data.CAPTIONS: bytes([0xFC, 0, 0, 0xFC, n, 1] * n)} if n > 9 else {},
        )
        for n in range(20)
    )
    plan, container = plan_encode(video, Encoder(pix_fmt="yuv420p")), mux.Container.named("mkv")
    grey = [np.full((24, 32), 128, np.uint8)] * 2

    def command(stream):
        options = container.video_options(stream, plan, 0)
        return [*stream.input_arguments(), *options, *container.output_arguments(plan, path)]

    coloured = (dataclasses.replace(f, planes=(*f.planes, *grey)) for f in frames)
    run_encode(plan, coloured, to_ffmpeg(command, "testing"))
    return path


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_side_data_travels_with_its_frame(dressed, tmp_path, way, codec):
    kinds = "A53_CC", "AMBIENT_VIEWING_ENVIRONMENT", "SPHERICAL"
    before = records(dressed, *kinds)
    assert [len(found.get("A53_CC", b"")) for found in before] == [
        6 * n * (n > 9) for n in range(20)
    ]
    notes = encode(dressed, tmp_path / "a.mkv", way, codec).warnings
    assert all("larger than the source" in note for note in notes)
    after = records(tmp_path / "a.mkv", *kinds)
    # ffmpeg's own encoders, which carry them in a wrapped command, take 31 triplets a frame.
    count = 16 if way in ("vf", "wrapper") else 20
    assert [f.get("A53_CC") for f in after[:count]] == [f.get("A53_CC") for f in before[:count]]
    assert after[0]["SPHERICAL"] == before[0]["SPHERICAL"]
    assert after[0] == before[0] and records(tmp_path / "a.mkv", "STEREO3D")[0]["STEREO3D"][0] == 1
    run_ffmpeg("-i", tmp_path / "a.mkv", "-f", "null", "-")


def test_what_cannot_travel_is_named(dressed, tmp_path):
    assert encode(dressed, tmp_path / "a.ts").warnings == ("dropped the spherical projection",)
    assert "dropped the panorama's orientation" in encode(dressed, tmp_path / "a.mp4").warnings
    result = jndenc.encode(dressed, tmp_path / "a.mkv", Encoder(codec="mpeg4"))
    assert f"dropped {side_data.CAPTIONS}" in result.warnings


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        (
            "hdr10_plus.mp4",
            ("DYNAMIC_HDR_PLUS", "MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"),
        ),
        ("iphone_dolby_vision.mov", ("DOVI_RPU_BUFFER", "AMBIENT_VIEWING_ENVIRONMENT")),
    ],
)
def test_real_dynamic_hdr(tmp_path, way, name, kinds):
    source, output = (
        tmp_path / name,
        tmp_path / f"a{name[-4:].replace('mov', 'mp4' if way == 'wrapper' else 'mov')}",
    )
    shutil.copy(shared(f"faults/{name}"), source)
    if name.startswith("hdr"):
        run_ffmpeg("-y", "-i", shared(f"faults/{name}"), "-frames:v", 2, "-c", "copy", source)
    encode(source, output, way, "libx265")
    before, after = records(source, *kinds), records(output, *kinds)
    assert [set(found) for found in after] == [set(kinds)] * len(after)
    # ffmpeg writes an RPU anew, with its parts in another order.
    rewritten = "dolby" in name and way in ("vf", "wrapper")
    assert (
        after[0][kinds[0]][: 300 if rewritten else None]
        == before[0][kinds[0]][: 300 if rewritten else None]
    )
    assert ("DOVI conf" in ffmpeg.run(["-i", output]).stderr) == ("dolby" in name)


@pytest.mark.parametrize(("codec", "hrd"), [("x264", ":nal-hrd=cbr"), ("x265", ":strict-cbr=1")])
def test_captions_count_towards_the_buffer(tmp_path, codec, hrd):
    video = VideoFormat(96, 64, "yuv420p", Fraction(1, 25), Fraction(25))
    params = f"vbv-maxrate=60:vbv-bufsize=60{hrd}"
    encoder = jndenc.Encoder(codec=codec, preset="veryfast", bitrate="60k", params=params)
    noise = np.random.default_rng(0).integers(100, 156, (150, 96, 96), np.uint8)
    captions = [bytes([0xFC, n, n] * (20 + n % 2)) for n in range(150)]
    frames = (
        Frame(
            (y[:64], y[64:, :48], y[64:, 48:]), 8, n, 1, side_data={side_data.CAPTIONS: captions[n]}
        )
        for n, y in enumerate(noise)
    )
    path = tmp_path / "a.mp4"
    run_encode(plan_encode(video, encoder, jndenc.Processing()), frames, to_file(path, True))
    with av.open(path) as container:
        sizes = [8 * packet.size for packet in container.demux(video=0)]
    # The captions alone take 16 kbit/s, and the buffer lends the first 54 kbit.
    assert 0.8 * 6 * 60e3 < sum(sizes) < 6 * 60e3 + 54e3
    assert [bytes(frame.side_data["A53_CC"]) for frame in decode(path)] == captions
