import av
import numpy as np
import pytest
from support import assert_alike, decode, read_plane, run_ffmpeg, shots, write_y4m

import jndenc
from jndenc.api.job import EncodeJob
from jndenc.core.streaming import one_core
from jndenc.farm import videos
from jndenc.media.source import Source

VARIABLE = "setpts='(N+7*floor(N/11))/40/TB'"
SOURCES = {
    "open_gop.mp4": ("-c", "copy"),
    "open_gop.mkv": ("-c", "copy"),
    "late_start.ts": ("-c", "copy", "-output_ts_offset", 20),
    "ntsc_rate.mkv": ("-r", "30000/1001", "-g", 17),
    "variable_rate.mp4": ("-vf", VARIABLE, "-fps_mode", "passthrough", "-enc_time_base", "1/1000"),
    "hevc.mp4": ("-c:v", "libx265", "-x265-params", "keyint=25:log-level=error"),
    "mpeg2.ts": ("-c:v", "mpeg2video", "-bf", 2, "-q:v", 2),
    "interlaced.mov": ("-vf", "setfield=bff", "-flags", "+ildct", "-crf", 15),
}


def split(source, seconds, **encoder):
    with Source(source) as video:
        job = EncodeJob(video, source, jndenc.Encoder(**encoder), jndenc.Processing())
        plan = videos.split(job, seconds, None)
        if isinstance(plan, videos.CutSearch):
            cuts = [cut for place in plan.places for cut in videos.find_cuts(source, place)]
            plan = videos.split(job, seconds, cuts)
        return plan.chunks


def test_chunks_begin_at_cuts_and_decode_only_their_own_part(film):
    found = split(film, 2)
    assert [(chunk.start, chunk.stop) for chunk in found] == [(0, 47), (47, 105), (105, 150)]
    assert found[2].lead == 3 and 0 <= found[2].stamps[0] - found[2].entry < 20 * 512


def test_fixed_key_frames_stay_where_they_are(film):
    assert [chunk.start for chunk in split(film, 2, params="keyint=30:scenecut=0")] == [0, 60, 90]


@pytest.mark.parametrize("name", [*SOURCES, "edit_list.mp4"])
def test_a_chunked_file_is_like_a_whole_one(batch, film, tmp_path, name):
    source, whole = tmp_path / name, tmp_path / f"whole-{name}"
    start = () if name in SOURCES else ("-ss", 0.5)
    run_ffmpeg(*start, "-i", film, *SOURCES.get(name, ("-c", "copy")), source)
    record = batch(source, "--chunk-seconds", 1.3).files[name]
    assert record["chunks"] > 3, record
    jndenc.encode(source, whole)
    assert_alike(tmp_path / "out" / name, whole)
    errors = [(read_plane(f) - read_plane(source)) ** 2 for f in (tmp_path / "out" / name, whole)]
    assert errors[0].mean(axis=(1, 2)).max() < 2 * errors[1].mean(axis=(1, 2)).max()


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_chunks_at_cuts_cost_next_to_nothing(batch, film, tmp_path, codec):
    record = batch(film, "--chunk-seconds", 2, "--codec", codec).files["film.mp4"]
    whole = jndenc.encode(film, tmp_path / "whole.mp4", jndenc.Encoder(codec=codec))
    assert record["chunks"] == 3 and record["bytes"] < 1.01 * whole.bytes
    assert_alike(tmp_path / "out" / "film.mp4", whole.output)


def test_a_target_works_in_chunks(batch, film, tmp_path):
    assert batch(film, "--chunk-seconds", 3, "--target", "jnd").files["film.mp4"]["chunks"] == 2
    keys = [n for n, frame in enumerate(decode(tmp_path / "out" / "film.mp4")) if frame.key_frame]
    assert {0, 47, 105} <= set(keys)


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_a_target_works_in_chunks_under_a_cap(batch, film, tmp_path, codec):
    cap = "--encoder-params", "vbv-maxrate=20:vbv-bufsize=40"
    options = "--chunk-seconds", 2, "--codec", codec, "--target", "jnd=0.1", "--crf", 12, *cap
    record = batch(film, *options).files["film.mp4"]
    assert record["chunks"] == 3 and "jnd=0.1 is out of reach: from 0:0" in record["warnings"][0]
    fullness = 0.9 * 40_000
    with av.open(record["output"]) as container:
        for packet in container.demux(video=0):
            assert fullness >= 8 * packet.size
            fullness = min(fullness - 8 * packet.size + 20_000 / 25, 40_000)


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("a.mp4", ("--bitrate", "100k"), "bitrate"),
        ("a.mp4", ("--codec", "mpeg4"), "not for mpeg4"),
        ("a.avi", (), "its frames"),
    ],
)
def test_what_cannot_be_split_is_encoded_whole(batch, film, tmp_path, name, options, reason):
    run_ffmpeg("-i", film, "-c:v", "libx264", "-an", tmp_path / name)
    record = batch(tmp_path / name, "--chunk-seconds", 2, *options).files[name]
    assert (record["chunks"], record["frames"]) == (1, 150)
    assert any(reason in warning for warning in record["warnings"])


def test_one_core_gives_the_stages_the_same_frames(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", shots([9, 9]))
    jndenc.filter_video(source, tmp_path / "a.y4m")
    with one_core():
        jndenc.filter_video(source, tmp_path / "b.y4m")
    np.testing.assert_array_equal(read_plane(tmp_path / "a.y4m"), read_plane(tmp_path / "b.y4m"))


@pytest.mark.parametrize("graph, chunks", [("crop=100:80,scale=64:-2", 3), ("fps=10,hflip", 1)])
def test_a_graph_is_chunked_where_it_can_be(batch, film, tmp_path, graph, chunks):
    (tmp_path / "list.csv").write_text(f'input,vf\n{film},"{graph}"\n')
    record = batch(tmp_path / "list.csv", "--chunk-seconds", 2, "--crf", 10).files["film.mp4"]
    assert record["chunks"] == chunks
    assert any("the filter fps in --vf" in note for note in record["warnings"]) == (chunks == 1)
    whole = jndenc.encode(film, tmp_path / "whole.mp4", jndenc.Encoder(crf=10, vf=graph)).output
    assert_alike(record["output"], whole)
    assert np.abs(read_plane(record["output"]) - read_plane(whole)).mean() < 2
