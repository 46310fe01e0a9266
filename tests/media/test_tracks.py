"""Every track arrives, playable and in step, wherever it starts and however it changes."""

import random
import struct

import av
import numpy as np
import pytest
from support import decode, describe, make_clip, run_ffmpeg

import jndenc
from jndenc import Encoder, Processing
from jndenc.output import layouts

PICTURE = "-f", "lavfi", "-i", "testsrc2=s=64x48:r=5:d=40"
NO_STAGES = Processing(stages="none")


def encode(source, output, **settings):
    codec = {"codec": "libvpx-vp9"} if output.suffix == ".webm" else {"preset": "ultrafast"}
    return jndenc.encode(source, output, Encoder(**codec, **settings), NO_STAGES)


def levels(path):
    """The layout of the first sound track, and the peak of each of its channels."""
    with av.open(str(path)) as container:
        frames = list(container.decode(audio=0))
    planar = av.AudioResampler("fltp")
    samples = np.hstack([new.to_ndarray() for frame in frames for new in planar.resample(frame)])
    return frames[0].layout.name, np.abs(samples).max(axis=1)


@pytest.mark.parametrize(
    ("kind", "name", "audio"),
    [("mkv", "a.mp4", None), ("ts", "a.mp4", None), ("vob", "a.mkv", None), ("ts", "a.mkv", "aac")],
)
def test_a_late_track_is_kept(tmp_path, kind, name, audio):
    tones = "-f lavfi -i sine=d=40:r=48000 -itsoffset 30 -f lavfi -i sine=d=2:r=48000"
    options = "-map 0 -map 1 -map 2 -c:a ac3 -b:a 32k -max_interleave_delta 0"
    run_ffmpeg(*PICTURE, *tones.split(), *options.split(), tmp_path / f"in.{kind}")
    result = encode(tmp_path / f"in.{kind}", tmp_path / name, audio=audio)
    video, _, late = (stream["times"] for stream in describe(result.output)["streams"])
    assert not result.warnings and len(video) == 200
    assert (late[0] - video[0], late[-1] - video[0]) == pytest.approx((30, 32), abs=0.1)


@pytest.mark.parametrize(
    ("layout", "name", "audio", "expected"),
    [
        ("5.1(side)", "a.webm", None, "5.1"),
        ("5.1(side)", "a.mp4", "aac:256k", "5.1"),
        ("5.1(side)", "a.ts", None, "5.1"),
        ("5.0(side)", "a.mkv", "libopus", "5.0"),
        ("quad(side)", "a.mp4", "aac", "5.0"),
        ("2.1", "a.webm", None, "5.1"),
        ("7.1", "a.mp4", "aac", "7.1"),
    ],
)
def test_surround_sound_keeps_its_channels(tmp_path, layout, name, audio, expected):
    count = layouts.channel_count(layout)
    tone = f"aevalsrc={'|'.join(['sin(500*t)/4'] * count)}:c={layout}:s=48000:d=0.6"
    source = make_clip(tmp_path / "in.mkv", "-f", "lavfi", "-i", tone, "-c:a", "flac")
    result = encode(source, tmp_path / name, audio=audio)
    found, peaks = levels(result.output)
    assert (found, np.sum(peaks > 0.15)) == (expected, count)
    assert "mixed" not in " ".join(result.warnings)


def test_mixing_channels_is_told(tmp_path):
    surround = "-af", "aformat=channel_layouts=5.1", "-c:a", "flac"
    source = make_clip(tmp_path / "in.mkv", *surround, audio=True)
    (warning,) = encode(source, tmp_path / "a.mkv", audio="libmp3lame").warnings
    assert warning.endswith("from 5.1 to stereo")


def test_a_recording_that_turns_to_surround_is_encoded_so(tmp_path):
    parts = [
        make_clip(
            tmp_path / f"{n}.ts", "-ac", n, "-ar", 48000, "-c:a", "ac3", seconds=8, audio=True
        )
        for n in (2, 6)
    ]
    (tmp_path / "in.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert levels(encode(tmp_path / "in.ts", tmp_path / "a.mp4", audio="aac").output)[0] == "5.1"


def test_another_failure_is_not_blamed_on_the_container(clip, tmp_path):
    with pytest.raises(jndenc.UsageError, match=r"cannot be encoded \(.*bit ?rate"):
        encode(clip, tmp_path / "a.mkv", audio="libopus:9000k")


def test_sound_is_resampled_for_a_container_that_needs_it(clip, tmp_path):
    result = encode(clip, tmp_path / "a.mxf")
    assert [stream["type"] for stream in describe(result.output)["streams"]] == ["video", "audio"]


@pytest.mark.parametrize("name", ["a.mp4", "a.webm"])
def test_late_picture_subtitles_do_not_fail_the_encode(tmp_path, name):
    pixels = b"\0\x90\1\0\0" * 8
    segments = {
        0x16: struct.pack(">HHBHBBBBHBBHH", 64, 48, 16, 0, 128, 0, 0, 1, 0, 0, 0, 8, 8),
        0x17: struct.pack(">BBHHHH", 1, 0, 8, 8, 16, 8),
        0x14: bytes([0, 0, 1, 235, 128, 128, 255]),
        0x15: b"\0\0\0\xc0" + (len(pixels) + 4).to_bytes(3) + struct.pack(">HH", 16, 8) + pixels,
        0x80: b"",
    }
    cue = (
        b"PG" + bytes(8) + struct.pack(">BH", k, len(body)) + body for k, body in segments.items()
    )
    (tmp_path / "cue.sup").write_bytes(b"".join(cue))
    late = "-itsoffset", 30, "-i", tmp_path / "cue.sup", "-c:s", "copy"
    run_ffmpeg(*PICTURE, *late, tmp_path / "in.mkv")
    assert "dropped subtitle" in encode(tmp_path / "in.mkv", tmp_path / name).warnings[-1]


def flash_and_beep(path, picture, sound, *options):
    when = "between(t,0.5,0.6)"
    flash = f"color=s=64x48:r=25:d={picture},drawbox=c=white:t=fill:enable='{when}'"
    beep = f"aevalsrc='sin(6000*t)*{when}':s=48000:d={sound}"
    run_ffmpeg("-f", "lavfi", "-i", flash, "-f", "lavfi", "-i", beep, *options, path)
    return path.read_bytes()


def onsets(times):
    return np.array(times)[np.diff(times, prepend=-1) > 0.4]


def lags(path):
    flashes = [f.time for f in decode(path) if f.to_ndarray(format="gray").mean() > 128]
    with av.open(str(path)) as container:
        beeps = [f.time for f in container.decode(audio=0) if abs(f.to_ndarray()).max() > 0.3]
    return onsets(beeps) - onsets(flashes)


@pytest.mark.parametrize(
    ("kind", "name", "settings"),
    [
        ("ts", "a.mkv", {}),
        ("ts", "a.mp4", {"audio": "aac"}),
        ("ts", "a.mp4", {"vf": "hflip"}),
        ("vob", "a.mkv", {}),
        ("vob", "a.mkv", {"vf": "hflip"}),
    ],
)
def test_joined_recordings_stay_in_step(tmp_path, kind, name, settings):
    codecs = ("-c:v", "libx264", "-c:a", "aac") if kind == "ts" else ("-c:a", "ac3")
    shapes = [(1.2, 1.5, 0), (1.6, 1.2, 0), (1.2, 1.33, 900), (1.4, 1.0, 40)]
    parts = [
        flash_and_beep(tmp_path / f"{n}.{kind}", *lengths, *codecs, "-output_ts_offset", start)
        for n, (*lengths, start) in enumerate(shapes)
    ]
    source = tmp_path / f"in.{kind}"
    source.write_bytes(b"".join(random.Random(0).choices(parts, k=12)))
    result = encode(source, tmp_path / name, **settings)
    found = lags(result.output)
    assert len(found) == 12 and np.abs(found).max() < 0.06
    assert decode(result.output)[-1].time < 12 * 1.7 and not result.warnings


@pytest.mark.parametrize("pause", ["-vf select", "-af aselect"])
def test_a_pause_in_one_stream_is_no_join(tmp_path, pause):
    option, name = pause.split()
    options = option, f"{name}='not(between(t,1,14))'", "-fps_mode", "passthrough"
    flash_and_beep(tmp_path / "in.ts", 16, 16, *options, "-max_interleave_delta", 0)
    result = encode(tmp_path / "in.ts", tmp_path / "a.mkv")
    ends = [stream["times"][-1] for stream in describe(result.output)["streams"]]
    assert ends == pytest.approx([16, 16], abs=0.1)


@pytest.mark.parametrize("vf", [None, "hflip"])
def test_a_change_of_aspect_is_told(tmp_path, vf):
    parts = [make_clip(tmp_path / f"{n}.ts", "-aspect", n) for n in (1.333, 1.777)]
    (tmp_path / "in.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    (warning,) = encode(tmp_path / "in.ts", tmp_path / "a.mkv", vf=vf).warnings
    assert "aspect ratio changes" in warning
