"""A target with the encoders that take no offsets: predicted, encoded once, and checked."""

import contextlib
import itertools
import math
from fractions import Fraction

import av
import numpy as np
import pytest
from support import boiling_shots, decode, read_plane, rms, shots, worst_window, write_y4m

import jndenc
from jndenc import Encoder, Processing
from jndenc.analysis.cuts import mark_cuts
from jndenc.analysis.dissolves import mark_dissolves
from jndenc.analysis.gop import Gop
from jndenc.control.run import run_encode
from jndenc.core.frame import Frame
from jndenc.core.streaming import one_core
from jndenc.encoders import encoder_named, find_encoder
from jndenc.encoders.svtav1 import TUNING
from jndenc.engine.encoding.piping import Destination, Outlet
from jndenc.engine.plan import plan_encode
from jndenc.ffmpeg.log import failures
from jndenc.media.formats import VideoFormat
from jndenc.pieces import spans
from jndenc.rc.piece_level import Bounds, Correction, Forecast, Lesson, Outcome, Past, PieceLevel
from jndenc.rc.target import CrfOption, ParsedTarget
from jndenc.rc.vbv import Vbv
from jndenc.scoring.piece_predictor import LEVELS

AV1 = {"codec": "av1", "preset": "11"}
VIDEO = VideoFormat(128, 96, "yuv420p", Fraction(1, 25), Fraction(25))


@pytest.fixture(scope="module")
def title(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("title") / "in.y4m", shots([30, 14, 25, 20], 96, 128))


def keys(path):
    with av.open(path) as container:
        packets = sorted((p.pts, p.is_keyframe) for p in container.demux(video=0) if p.size)
    return [number for number, (_, is_key) in enumerate(packets) if is_key]


def packet_bits(path):
    with av.open(path) as container:
        return [8 * packet.size for packet in container.demux(video=0) if packet.size]


@pytest.mark.parametrize(
    ("codec", "preset", "suffix"),
    [
        ("svt-av1", "11", ".mp4"),
        ("libvpx-vp9", "5", ".webm"),
        ("librav1e", "10", ".mkv"),
        ("libvvenc", "faster", ".mp4"),
        # Its headers hold its QP, and MPEG-TS repeats them.
        ("libkvazaar", None, ".ts"),
    ],
)
def test_each_shot_gets_its_own_setting_in_one_stream(title, tmp_path, codec, preset, suffix):
    output = tmp_path / f"a{suffix}"
    result = jndenc.encode(title, output, Encoder(codec=codec, preset=preset, target="jnd"))
    assert [shot.start for shot in result.shots] == [0, 30, 44, 69] and not result.warnings
    assert len({shot.crf for shot in result.shots}) > 1
    stamps = [frame.pts for frame in decode(output)]
    assert len(stamps) == 89 and len(set(np.diff(stamps))) == 1
    assert 0.6 < jndenc.score(title, output).jnd < 1.06 and worst_window(title, output) < 1.3


def test_a_scale_is_learnt_so_that_later_pieces_are_encoded_once(tmp_path):
    one = boiling_shots([10], 64, 96)
    other = [255 - frame[::-1] for frame in one]
    source = write_y4m(tmp_path / "in.y4m", (one + other) * 5)
    # The range is given far too short, so the first prediction is far off.
    encoder = Encoder(codec="libvpx-vp9", preset="5", target="jnd:crf-option=crf=1..40")
    encodes = [shot.encodes for shot in jndenc.encode(source, tmp_path / "a.mkv", encoder).shots]
    assert len(encodes) == 10 and encodes[0] > 1 and encodes[4:] == [1] * 6


@pytest.mark.parametrize(("metric", "value", "most"), [("vmaf", 90, 93), ("xpsnr", 33, 34.3)])
def test_other_metrics_are_reached(title, tmp_path, metric, value, most):
    result = jndenc.encode(title, tmp_path / "a.mkv", Encoder(target=f"{metric}={value}", **AV1))
    assert not result.warnings
    assert value - 0.2 < getattr(jndenc.score(title, tmp_path / "a.mkv"), metric) < most


def test_the_greatest_effort_searches_exactly(title, tmp_path):
    encoder = Encoder(target="jnd", **AV1)
    result = jndenc.encode(title, tmp_path / "a.mkv", encoder, Processing(effort="max"))
    assert all(0.6 < shot.score <= 1 for shot in result.shots) and not result.warnings


def test_pieces_leave_before_the_source_ends_and_are_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    read = []
    writes = []

    def frames():
        for number, luma in enumerate(shots([12] * 5)):
            read.append(number)
            grey = np.full((48, 64), 128, np.uint8)
            yield Frame((np.uint8(luma.clip(0, 255)), grey, grey), 8, number, 1)

    def write(_):
        writes.append((len(read), len(list(tmp_path.glob("*/shot-*")))))

    destination = Destination(lambda _: contextlib.nullcontext(Outlet(write, lambda: None)), "")
    with one_core():
        run_encode(plan_encode(VIDEO, Encoder(target="jnd", **AV1)), frames(), destination)
    assert len(writes) == 60 and writes[0][0] < 30 and max(files for _, files in writes) == 1


def test_pieces_that_cannot_be_joined_share_the_hardest_shots_crf(title, tmp_path):
    encoder = Encoder(codec="libkvazaar", target="jnd")
    apart = jndenc.encode(title, tmp_path / "a.ts", encoder)
    result = jndenc.encode(title, tmp_path / "a.mp4", encoder)
    (crf,) = {shot.crf for shot in result.shots}
    assert abs(crf - min(shot.crf for shot in apart.shots)) <= 2
    (warning,) = result.warnings
    assert "one CRF, chosen for its hardest shot" in warning
    assert rms(read_plane(tmp_path / "a.mp4") - read_plane(title)) < 6


def test_a_user_names_the_setting_of_an_unknown_encoder(cli, title, tmp_path):
    command = "encode", title, tmp_path / "a.mp4", "--codec", "mpeg4", "--target", "jnd=1.5"
    refused = cli(*command)
    assert refused.status == 2 and "--crf-option" in refused.err
    assert "has no option qq" in cli(*command, "--crf-option", "qq=2..31").err
    found = cli(*command, "--crf-option", "q=2..31", "--crf", 3, "--json").json["shots"]
    assert all(shot["crf"] >= 3 and 0.7 < shot["score"] < 1.7 for shot in found)


def test_where_higher_values_are_finer_a_crf_is_the_highest(title, tmp_path):
    encoder = Encoder(codec="libtheora", crf=6, target="jnd=0.1:crf-option=q=10..1")
    result = jndenc.encode(title, tmp_path / "a.ogv", encoder)
    assert {shot.crf for shot in result.shots} == {6} and "your ceiling" in result.warnings[0]


@pytest.mark.parametrize("text", ["q", "q=2", "q=2..2", "=1..2", "q=a..b", "q=1..2..3", "a b=1..2"])
def test_a_setting_that_cannot_be_read_is_refused(text):
    with pytest.raises(jndenc.UsageError, match="NAME=FINEST"):
        CrfOption.parse(text)


@pytest.mark.parametrize(
    ("options", "rate", "size"),
    [
        ("-c:v libvpx-vp9 -cpu-used 5 -b:v 1M -maxrate 15k -bufsize 30k", 15e3, 30e3),
        ("-c:v libsvtav1 -preset 11 -svtav1-params mbr=15", 15e3, 30e3),
    ],
)
def test_a_cap_holds_across_pieces(title, tmp_path, options, rate, size):
    command = ["-v", "error", "-i", title, *options.split(), tmp_path / "a.mkv"]
    result = jndenc.wrap_ffmpeg(command, target="jnd=0.2")
    assert any(shot.held for shot in result.shots)
    vbv = Vbv(rate, size, 0.9)
    sizes = packet_bits(tmp_path / "a.mkv")
    for bits in sizes:
        vbv.take(bits, 0.04)
    assert not vbv.has_underflowed and sum(sizes) > 0.5 * rate * 89 / 25


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("-c:v libsvtav1 -preset 11 -g 20", [0, 20, 40, 60, 80]),
        ("-c:v libsvtav1 -preset 11 -svtav1-params keyint=1s", [0, 26, 52, 78]),
        ("-c:v libvpx-vp9 -cpu-used 8 -deadline realtime -g 25", [0, 25, 50, 75]),
        ("-c:v librav1e -speed 10 -force_key_frames 0.4,0.44", [0, 10, 11, 30, 44, 69]),
    ],
)
def test_the_users_key_frames_stay(title, tmp_path, options, expected):
    command = ["-v", "error", "-i", title, *options.split(), tmp_path / "a.mkv"]
    jndenc.wrap_ffmpeg(command, target="jnd=2")
    assert keys(tmp_path / "a.mkv") == expected


@pytest.mark.parametrize(("given", "kept"), [(50.25, 51), (70, 70)])
def test_a_crf_among_the_parameters_is_a_ceiling_at_any_size(clip, tmp_path, given, kept):
    options = ["-s", "81x65", "-c:v", "libsvtav1", "-svtav1-params", f"preset=11:crf={given}"]
    result = jndenc.wrap_ffmpeg(["-i", clip, *options, tmp_path / "a.mkv"], target="jnd=0.05")
    assert [(shot.crf, shot.held) for shot in result.shots] == [(kept, True)]
    assert decode(tmp_path / "a.mkv")[0].width == 81


def test_vp9_keeps_what_its_two_passes_gain(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["-v", "error", "-i", title, "-c:v", "libvpx-vp9", "-cpu-used", "5", "-crf", "20"]
    once = jndenc.wrap_ffmpeg([*command, "a.webm"], target="jnd")
    assert not jndenc.wrap_ffmpeg([*command, "-pass", "1", "-f", "null", "-"], target="jnd").shots
    twice = jndenc.wrap_ffmpeg([*command, "-pass", "2", "b.webm"], target="jnd")
    assert twice.warnings == (
        "`target` makes a first pass of each piece by itself, and has not read your log",
    )
    assert [shot.bytes for shot in twice.shots] != [shot.bytes for shot in once.shots]
    assert len(decode(tmp_path / "b.webm")) == 89


@pytest.mark.parametrize("seed", range(20))
def test_cuts_get_pieces_and_a_grid_of_key_frames_stays(seed):
    rng = np.random.default_rng(seed)
    keyint = int(rng.integers(20, 300))
    cuts = set(rng.integers(1, 900, 12).tolist())
    marked = ((Frame((), pts=n), n in cuts) for n in range(900))
    numbered = spans.shots(marked, Gop(keyint=keyint, keeps_grid=True), 50, True)
    pieces = [[f.pts for _, f in run] for _, run in itertools.groupby(numbered, lambda p: p[0])]
    found = {n for piece in pieces for n in piece[::keyint]}
    assert set(range(0, 900, keyint)) <= found <= cuts | set(range(0, 900, keyint))
    clear = [c for c in cuts if c < 890 and not any(0 < abs(c - n) < 8 for n in found | cuts)]
    assert set(clear) <= found


def test_a_shot_begins_after_a_dissolve_and_not_in_a_pan():
    first, second = (shots([80, 80])[n : n + 80] for n in (0, 80))
    shares = np.clip((np.arange(80) - 30) / 20, 0, 1)
    ramp = np.linspace(-40, 40, 128)
    mixed = [
        (1 - s) * (a + ramp) + s * (b - ramp) for s, a, b in zip(shares, first, second, strict=True)
    ]

    def marks(frames):
        marked = mark_cuts(Frame((np.uint8(frame.clip(0, 255)),)) for frame in frames)
        return np.flatnonzero([mark for _, mark in mark_dissolves(marked)]).tolist()

    (end,) = marks(mixed)
    assert 50 <= end <= 55 and not marks(first)


@pytest.mark.parametrize("seed", range(30))
def test_a_piece_ends_within_its_bounds_however_wrong_the_forecast(seed):
    rng = np.random.default_rng(seed)
    target = ParsedTarget.parse("jnd")
    levels = np.arange(5, 52.0)
    forecast = Forecast(0.145 * (LEVELS - 29), 12 - 0.115 * LEVELS, np.zeros(3))
    bounds = Bounds.of(target, Past(10, 1e3, 0.8), 4, decides_all=False)
    chooser = PieceLevel(
        target, levels, forecast, Correction.of([], np.zeros(3), False, "jnd"), bounds
    )
    crossing = rng.uniform(15, 42)
    slope = rng.uniform(0.09, 0.22)
    tried = {}
    index = chooser.first()
    while index is not None:
        score = math.exp(slope * (levels[index] - crossing))
        tried[index] = Outcome(score, score, math.exp(12 - 0.115 * levels[index]))
        index = chooser.next(tried)
    assert 0.55 < tried[chooser.best(tried)].peak < 1.15


def test_a_piece_learns_most_from_one_that_looks_alike():
    lessons = [Lesson(np.zeros(3), 28, 1.0, 0), Lesson(np.full(3, 3.0), 28, -1.0, 0)]
    alike, new = (Correction.of(lessons, np.full(3, v), True, "jnd") for v in (0.0, -3.0))
    assert alike.losses[3] > 0.7 and abs(new.losses[3]) < 0.1
    assert alike.deviations[3] < 0.7 * new.deviations[3]


@pytest.mark.parametrize(
    ("codec", "given", "expected"),
    [
        ("h264_nvenc", "b=5M maxrate=8M rc=cbr", "maxrate=8M rc=vbr b=0 cq=30"),
        ("hevc_nvenc", "qp=20 rc=constqp maxrate=8M", "rc=constqp b=0 qp=30"),
        ("hevc_qsv", "b=5M maxrate=8M", "global_quality=30"),
        ("av1_qsv", "q=80", "q=30"),
        ("hevc_vaapi", "b=5M rc_mode=VBR", "qp=30"),
        ("hevc_vaapi", "global_quality=20 rc_mode=ICQ", "rc_mode=ICQ global_quality=30"),
        ("av1_vaapi", "", "global_quality=30"),
        ("h264_amf", "b=5M rc=vbr_peak", "rc=cqp qp_i=30 qp_p=30 qp_b=30"),
        ("hevc_amf", "qp_i=20 qp_p=22", "rc=cqp qp_i=30 qp_p=30"),
        ("h264_videotoolbox", "b=5M", "q=30"),
        ("librav1e", "rav1e-params=bitrate=9000:tiles=2", "rav1e-params=tiles=2 qp=30"),
        ("libsvtav1", "svtav1-params=qp=55:lp=1", "svtav1-params=lp=1:qp=30"),
        ("libaom-av1", "aom-params=cq-level=9", "crf=30"),
        ("libvvenc", "vvenc-params=TargetBitrate=2M:QP=9", "qp=30"),
        ("libkvazaar", "kvazaar-params=bitrate=9000,sao=0", "kvazaar-params=sao=0,qp=30"),
    ],
)
def test_each_encoders_rate_control_gives_way_to_its_own_setting(codec, given, expected):
    given, expected = (dict(w.split("=", 1) for w in text.split()) for text in (given, expected))
    encoder = encoder_named(codec).for_options(given)
    assert encoder.at_crf(given, 30, encoder.guess_config(given)) == expected
    # ffmpeg has no VideoToolbox here.
    known = {*encoder.help.options, "b", "maxrate", "q", "global_quality"}
    assert expected.keys() <= known


@pytest.mark.parametrize(
    ("params", "rates"),
    [
        ("rc=1:tbr=800", (None, 800e3, None)),
        ("tbr=2m:mbr=3000000b", (None, 2e6, 3e6)),
        ("crf=41:mbr=500k", (41, None, 500e3)),
    ],
)
def test_rates_are_read_from_a_list_of_parameters(params, rates):
    assert encoder_named("libsvtav1").rates({"svtav1-params": params})[:3] == rates


@pytest.mark.parametrize("codec", ["hevc_nvenc", "h264_qsv", "av1_amf", "hevc_vaapi"])
def test_a_missing_device_is_one_line(cli, clip, tmp_path, codec):
    done = cli("encode", clip, tmp_path / "a.mp4", "--codec", codec, "--target", "jnd")
    if not done.status:
        pytest.skip(f"this machine runs {codec}")
    (line,) = done.err.splitlines()
    assert f"{codec} cannot start: this machine lacks " in line and len(line) < 160


def test_the_missing_device_is_named():
    log = (
        "[VAAPI @ 0x1] No VA display found for device /dev/dri/renderD129.\nDevice creation failed"
    )
    assert "a VAAPI device (/dev/dri/renderD129);" in failures.cause(log.splitlines())


def test_svt_av1_is_tuned_under_the_users_own_settings():
    def params(**settings):
        return plan_encode(VIDEO, Encoder(codec="av1", **settings)).options.get("svtav1-params")

    assert find_encoder("av1").name == "libsvtav1"
    assert params(params="qm-min=4") == f"{TUNING}:qm-min=4"
    assert params(params="tune=1") == "tune=1" and params(bitrate="1M") is None


def test_hardware_keeps_ten_bits():
    assert "yuv420p10le" in encoder_named("hevc_nvenc").pix_fmts
    assert "yuv420p10le" in encoder_named("hevc_vaapi").pix_fmts
