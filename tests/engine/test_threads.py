"""More threads do more at a time, and change no result."""

import threading
import time

import av
import pytest
from support import run_ffmpeg, shots, write_y4m

import jndenc
from jndenc import Encoder, Processing
from jndenc.control.lanes import Lanes
from jndenc.control.trials import Trials


@pytest.fixture(scope="module")
def title(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("title") / "in.y4m", shots([30, 14, 25, 12, 16, 28]))


def packets(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(video=0)]


def with_few_and_many_threads(monkeypatch, function):
    results = []
    for count in (1, 32):
        monkeypatch.setenv("JNDENC_THREADS", str(count))
        results.append(function(count))
    return results


@pytest.mark.parametrize(
    ("settings", "effort"),
    [
        ({}, "default"),
        ({"params": "rc-lookahead=8"}, "default"),
        ({"target": "jnd", "params": "threads=24"}, "default"),
        ({"target": "jnd", "codec": "x265", "preset": "ultrafast"}, "default"),
        ({"target": "jnd", "bitrate": "60k"}, "max"),
        ({"vf": "setfield=tff"}, "default"),
    ],
)
def test_an_encode_is_the_same(title, tmp_path, monkeypatch, settings, effort):
    def encoded(count):
        output = tmp_path / f"{count}.mkv"
        result = jndenc.encode(title, output, Encoder(**settings), Processing(effort=effort))
        return packets(output), result.shots

    few, many = with_few_and_many_threads(monkeypatch, encoded)
    assert few == many


def test_a_ladder_is_the_same(title, tmp_path, monkeypatch):
    def segments(count):
        folder = tmp_path / str(count)
        jndenc.encode_ladder(title, folder, ladder=jndenc.Ladder(segment=1))
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.m4s")}

    few, many = with_few_and_many_threads(monkeypatch, segments)
    assert len(few) >= 5 and few == many


def test_a_score_is_the_same(title, tmp_path, monkeypatch):
    run_ffmpeg("-i", title, tmp_path / "a.mkv")
    few, many = with_few_and_many_threads(
        monkeypatch, lambda _: jndenc.score(title, tmp_path / "a.mkv")
    )
    assert few == many


def test_shots_are_searched_side_by_side_with_progress_in_the_callers_thread(
    title, tmp_path, monkeypatch
):
    second_and_third = threading.Barrier(2, timeout=60)
    right = Trials.__init__

    def meeting(trials, *arguments):
        right(trials, *arguments)
        if trials._first in (30, 44):
            second_and_third.wait()

    monkeypatch.setattr(Trials, "__init__", meeting)
    monkeypatch.setenv("JNDENC_THREADS", "8")
    seen = []

    def progress(done, _):
        seen.append((done, threading.current_thread()))

    jndenc.encode(title, tmp_path / "a.mkv", Encoder(target="xpsnr=34"), progress=progress)
    counts, threads = zip(*seen, strict=True)
    assert list(counts) == sorted(counts) and counts[-1] == 125
    assert set(threads) == {threading.current_thread()}


def test_an_error_stops_the_other_lanes():
    def endless():
        while True:
            lanes.check()
            time.sleep(0.01)

    with pytest.raises(ZeroDivisionError), Lanes(2, 2) as lanes:
        lanes.start(lambda: 1 / 0)
        lanes.start(endless)
        lanes.finish_all()
