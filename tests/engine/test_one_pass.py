"""A JND target as a rate control: one encode, under the user's own settings as ceilings."""

import dataclasses
import itertools
import time

import av
import numpy as np
import pytest
from support import (
    assert_alike,
    boiling_shots,
    decode,
    qp_maps,
    run_ffmpeg,
    shots,
    texture,
    write_y4m,
)

import jndenc
from jndenc import Encoder
from jndenc.engine.encoding import sink
from jndenc.farm.keeping import mark_of
from jndenc.rc.sample_schedule import SampleSchedule
from jndenc.rc.target_level import LevelControl
from jndenc.scoring import SCORE, predictor
from jndenc.scoring.scorer import Scorer

LENGTHS = [70, 60, 70]
SECONDS = sum(LENGTHS) / 25
CODECS = ["x264", "x265"]


@pytest.fixture(scope="module")
def title(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("title") / "title.y4m", boiling_shots(LENGTHS))


def pooled(scores):
    return float(SCORE.jnds(np.mean([SCORE.energy_of(score) for score in scores])))


def packet_sizes(path):
    with av.open(str(path)) as container:
        return [packet.size for packet in container.demux(video=0) if packet.size]


def key_frames(path):
    return [n for n, frame in enumerate(decode(path)) if frame.key_frame]


@pytest.mark.parametrize("codec", CODECS)
def test_one_encode_lands_on_the_target_and_tells_what_it_did(title, tmp_path, monkeypatch, codec):
    opened = []
    right = sink.Sink._open_encoder
    monkeypatch.setattr(sink.Sink, "_open_encoder", lambda s: opened.append(1) or right(s))
    result = jndenc.encode(title, tmp_path / "a.mp4", Encoder(codec=codec, target="jnd"))
    assert len(opened) == 1 and not result.warnings
    assert [(shot.start, shot.frames) for shot in result.shots] == [(0, 70), (70, 60), (130, 70)]
    assert sum(shot.bytes for shot in result.shots) == pytest.approx(
        sum(packet_sizes(result.output)), rel=0.02
    )
    measured = jndenc.score(title, result.output)
    assert 0.72 < measured.jnd <= 1.03 and measured.worst_jnd <= 4.4
    assert max(pooled(measured.per_frame[n : n + 50]) for n in range(0, 151, 5)) <= 1.15
    for shot in result.shots:
        true = pooled(measured.per_frame[shot.start : shot.start + shot.frames])
        assert shot.score == pytest.approx(true, rel=0.12) and not shot.held
    jndenc.encode(title, tmp_path / "b.mp4", Encoder(codec=codec))
    assert_alike(result.output, tmp_path / "b.mp4")


@pytest.mark.parametrize("error", [-1.2, 1.2])
def test_its_own_packets_correct_a_wrong_prediction(tmp_path, monkeypatch, error):
    """The error is about 4 QP. Without feedback, the score would be 0.5 or 1.6."""
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([150]))
    right = predictor.Predictor.__call__
    monkeypatch.setattr(predictor.Predictor, "__call__", lambda *a: right(*a) + error)
    jndenc.encode(source, tmp_path / "a.mp4", Encoder(target="jnd"))
    assert 0.8 < pooled(jndenc.score(source, tmp_path / "a.mp4").per_frame[90:]) < 1.1


def test_the_result_does_not_depend_on_how_soon_the_scores_come(title, tmp_path, monkeypatch):
    first = jndenc.encode(title, tmp_path / "a.mp4", Encoder(target="jnd"))
    right = Scorer.sample
    monkeypatch.setattr(Scorer, "sample", lambda *a: time.sleep(0.05) or right(*a))
    second = jndenc.encode(title, tmp_path / "b.mp4", Encoder(target="jnd"))
    assert first.shots == second.shots and packet_sizes(first.output) == packet_sizes(second.output)


def test_key_frames_stay_the_users(title, tmp_path):
    encoder = Encoder(target="jnd", params="keyint=48:scenecut=0")
    result = jndenc.encode(title, tmp_path / "a.mkv", encoder)
    assert key_frames(result.output) == [0, 48, 96, 144, 192]
    assert [shot.start for shot in result.shots] == [0, 70, 130]


def test_the_level_moves_gently_within_a_shot(title, tmp_path, monkeypatch):
    levels = []
    right = LevelControl.level
    monkeypatch.setattr(LevelControl, "level", lambda *a: levels.append(right(*a)) or levels[-1])
    jndenc.encode(title, tmp_path / "a.mkv", Encoder(target="jnd"))
    steps = np.delete(np.diff(levels), [69, 129])
    assert steps.max() < 0.25 and steps.min() > -1


@pytest.mark.parametrize("codec", CODECS)
def test_a_crf_is_a_ceiling(title, tmp_path, codec):
    def encoded(name, **settings):
        return jndenc.encode(title, tmp_path / name, Encoder(codec=codec, **settings))

    held = encoded("a.mkv", target="jnd=0.1", crf=27)
    usual = encoded("b.mkv", crf=27)
    (marked, *rest) = packet_sizes(held.output)
    (first, *others) = packet_sizes(usual.output)
    assert rest == others and 0 < marked - first < 50
    assert all(shot.held and shot.crf == 27 for shot in held.shots)
    assert "your ceiling holds it" in held.warnings[0]
    free = encoded("c.mkv", target="jnd", params="crf=16")
    assert free.bytes < 0.5 * encoded("d.mkv", crf=16).bytes
    assert not any(shot.held for shot in free.shots)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("kilobits", [30, 60])
def test_a_bitrate_is_a_ceiling(title, tmp_path, codec, kilobits):
    encoder = Encoder(codec=codec, target="jnd=0.1", bitrate=f"{kilobits}k")
    result = jndenc.encode(title, tmp_path / "a.mkv", encoder)
    assert 0.85 < 8 * sum(packet_sizes(result.output)) / SECONDS / (1000 * kilobits) <= 1.02
    assert all(shot.held for shot in result.shots)


def test_a_generous_bitrate_is_not_spent(title, tmp_path):
    alone = jndenc.encode(title, tmp_path / "a.mkv", Encoder(target="jnd"))
    under = jndenc.encode(title, tmp_path / "b.mkv", Encoder(target="jnd", bitrate="2M"))
    assert packet_sizes(under.output) == packet_sizes(alone.output)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("more", ["", ":bitrate=50", ":rc-lookahead=0:bframes=0"])
def test_the_vbv_holds(title, tmp_path, codec, more):
    params = f"vbv-maxrate=80:vbv-bufsize=160{more}"
    encoder = Encoder(codec=codec, target="jnd=0.15", params=params)
    result = jndenc.encode(title, tmp_path / "a.mkv", encoder)

    def lowest(path):
        fullness = 0.9 * 160_000
        left = []
        for size in packet_sizes(path):
            left.append(fullness - 8 * size)
            fullness = min(left[-1] + 80_000 / 25, 160_000)
        return min(left)

    floor = 0
    if codec == "x264" and "rc-lookahead=0" in more:
        # Blind to the next cut, plain x264 runs the buffer dry too.
        run_ffmpeg("-i", title, "-crf", 14, "-x264-params", params, tmp_path / "plain.mkv")
        floor = min(lowest(tmp_path / "plain.mkv"), 0)
    assert lowest(result.output) >= floor
    assert result.shots[0].held and mark_of(result.output).goal == "jnd=0.15"


def test_a_padded_bitrate_leaves_nothing_to_save(title, tmp_path):
    params = "vbv-maxrate=300:vbv-bufsize=300:nal-hrd=cbr"
    encoder = Encoder(target="jnd", bitrate="300k", params=params)
    result = jndenc.encode(title, tmp_path / "a.ts", encoder)
    assert not result.shots and "padded to a constant bitrate" in result.warnings[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "ultrafast"},
        {"preset": "veryfast", "params": "rc-lookahead=0:bframes=0:mbtree=0"},
        {"params": "scenecut=70"},
        {"params": "keyint=12"},
        {"pix_fmt": "yuv444p10le"},
        {"codec": "x265", "preset": "ultrafast", "params": "keyint=25:open-gop=1"},
    ],
)
def test_it_lands_whatever_jndenc_takes_over(title, tmp_path, settings):
    jndenc.encode(title, tmp_path / "a.mkv", Encoder(target="jnd", **settings))
    assert 0.72 < jndenc.score(title, tmp_path / "a.mkv").jnd < 1.2


@pytest.mark.parametrize("params", ["aq-mode=0", "keyint=1"])
def test_where_one_pass_cannot_work_it_searches_and_says_so(pan, tmp_path, params):
    result = jndenc.encode(pan, tmp_path / "a.mkv", Encoder(target="jnd", params=params))
    assert any("met by a search" in note for note in result.warnings) and result.shots


def test_steering_gives_bits_to_the_blocks_whose_errors_would_show(tmp_path, monkeypatch):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([50]))
    right = predictor.Predictor.__call__

    def gap(name):
        jndenc.encode(source, tmp_path / name, Encoder(target="jnd=0.4"))
        first = qp_maps(tmp_path / name)[0]
        return first[:, 8:].mean() - first[:, :4].mean()

    even = gap("a.mkv")
    # An eighth of the energy on the right takes its share from 1.8 to 0.2.
    lopsided = np.float32(np.arange(12) >= 6) * np.float32(np.log(8))
    monkeypatch.setattr(predictor.Predictor, "__call__", lambda *a: right(*a) - lopsided)
    assert gap("b.mkv") - even == pytest.approx(np.log2(1.9 / 0.34), abs=0.8)


def test_a_video_too_short_for_feedback_is_searched(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([47]))
    (shot,) = jndenc.encode(source, tmp_path / "a.mkv", Encoder(target="jnd")).shots
    assert 0.85 <= shot.score <= 1


def test_a_long_shot_is_reported_in_parts(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", shots([330], 48, 64))
    result = jndenc.encode(source, tmp_path / "a.mkv", Encoder(target="jnd"))
    assert [(shot.start, shot.frames) for shot in result.shots] == [(0, 250), (250, 80)]


def test_zones_for_a_jnd_need_no_encode(title, tmp_path, monkeypatch):
    monkeypatch.delattr(sink.Sink, "write")
    zones = tmp_path / "zones.txt"
    result = jndenc.export_qp(title, Encoder(crf=40), zones=zones, target="jnd")
    assert result.crf == 40 and [shot.bytes for shot in result.shots] == [None] * 3
    params = f"zones={zones.read_text().strip()}"
    run_ffmpeg("-i", title, "-crf", 40, "-x264-params", params, tmp_path / "a.mkv")
    assert 0.65 < jndenc.score(title, tmp_path / "a.mkv").jnd < 1.2


@pytest.mark.parametrize("rate", [0.5, 8, 23.976, 30, 60, 1000])
def test_samples_are_whole_runs_within_a_shot_and_closer_on_alert(rate):
    sampling = SCORE.sampling(rate)
    rng = np.random.default_rng(0)
    begins = [True, *(rng.random(200 * sampling.length) < 0.02 / sampling.length)]
    counts = []
    for is_alert in (False, True):
        schedule = SampleSchedule(sampling)
        schedule.is_alert = is_alert
        places = [schedule.place(begins_shot, 0.0) for begins_shot in begins]
        for (last, place), begins_shot in zip(itertools.pairwise(places), begins[1:], strict=True):
            if begins_shot:
                assert place == 0
            elif last in (None, sampling.length - 1):
                assert place in (None, 0)
            else:
                assert place == last + 1
        counts.append(places.count(0))
    assert counts[1] > 1.6 * counts[0]


def test_a_shot_that_an_earlier_version_stored_still_loads():
    stored = {"start": 0, "frames": 9, "crf": 30.0, "score": 0.9, "worst_jnd": 2.0}
    assert dataclasses.asdict(jndenc.Shot(**stored)) == stored | {
        "bytes": None,
        "held": False,
        "timeline": (),
        "encodes": 1,
    }


def awkward_opening(kind):
    """The frames that lead to a moving picture, and that picture's."""
    picture = boiling_shots([40])
    black = np.full_like(picture[0], 16)
    slide = 235 - 200.0 * (texture(128, 192, 4, blur=1.5) > 175)
    before = {"black": [black] * 50, "slide": [slide] * 50, "still": [picture[0]] * 50}.get(kind)
    if kind == "flash":
        before = [*picture[::-1], *[black + 219] * 2]
    if kind == "fade":
        before = [black] * 50 + [black + (picture[0] - black) * n / 10 for n in range(10)]
    return before, picture


@pytest.mark.parametrize("kind", ["black", "slide", "still", "flash", "fade"])
def test_the_first_frames_of_picture_meet_the_target(tmp_path, kind):
    before, picture = awkward_opening(kind)
    source = write_y4m(tmp_path / "in.y4m", before + picture)
    result = jndenc.encode(source, tmp_path / "a.mkv", Encoder(target="jnd"))
    scores = jndenc.score(source, result.output).per_frame
    assert 0.35 < pooled(scores[len(before) :][:12]) < 1.15 and not result.warnings
