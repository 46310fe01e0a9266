import subprocess

import av
import numpy as np
import pytest
from support import JNDENC, assert_alike, decode, make_clip, read_plane, rms, run_ffmpeg

import jndenc
from jndenc import Encoder, Processing
from jndenc.ffmpeg.graph_text import why_not_framewise

PLAIN = Processing(stages="none")
TAGGED = "setparams=range=tv:colorspace=bt709:color_primaries=bt709:color_trc=bt709"
GRAPHS = [
    "scale=-2:48",
    "scale=64:64,format=yuv422p10le",
    "fps=10,",
    "setpts=PTS/2",
    "setpts=2*PTS",
    "trim=start=0.2:end=0.4",
    "select='not(mod(n,3))'",
    "select=eq(pict_type\\,I)",
    f"{TAGGED},zscale=matrix=bt2020nc:range=full",
    "[in]split[a][b];[b]hflip[c];[a][c]hstack[out];",
    "sws_flags=neighbor;scale=256:192",
    "reverse",
]


def like_ffmpeg(source, graph, folder, *options):
    ours, theirs = folder / f"ours{source.suffix}", folder / f"theirs{source.suffix}"
    result = jndenc.encode(source, ours, Encoder(crf=1, vf=graph), PLAIN)
    run_ffmpeg("-i", source, "-vf", graph, "-c:v", "libx264", "-crf", 1, *options, theirs)
    assert_alike(ours, theirs)
    assert rms(read_plane(ours) - read_plane(theirs)) < 2
    return result


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_graph_gives_what_it_gives_in_ffmpeg(clip, tmp_path, graph):
    assert not like_ffmpeg(clip, graph, tmp_path, "-c:a", "copy").warnings


@pytest.mark.parametrize(
    "name, before, after, graph",
    [
        ("turned.mp4", ["-display_rotation", 90], ["-c", "copy"], "crop=96:40:0:0"),
        ("ntsc.mkv", [], ["-r", "30000/1001", "-c:a", "copy"], "hflip"),
        ("fields.mp4", [], ["-vf", "setfield=tff", "-flags", "+ildct"], "yadif=1"),
        ("full.mp4", [], ["-pix_fmt", "yuvj420p"], "scale=64:48"),
    ],
)
def test_awkward_sources_too(clip, tmp_path, name, before, after, graph):
    run_ffmpeg(*before, "-i", clip, *after, tmp_path / name)
    like_ffmpeg(tmp_path / name, graph, tmp_path, "-c:a", "copy")


def test_a_new_rate_is_declared(clip, tmp_path):
    jndenc.encode(clip, tmp_path / "a.mkv", Encoder(vf="fps=60000/1001"), PLAIN)
    with av.open(tmp_path / "a.mkv") as container:
        assert float(container.streams.video[0].average_rate) == pytest.approx(59.94, abs=0.01)


def test_the_sound_of_a_late_transport_stream_stays_in_sync(clip, tmp_path):
    source = tmp_path / "late.ts"
    streams = ["-itsoffset", 0.3, "-i", clip, "-i", clip, "-map", "0:v", "-map", "1:a"]
    run_ffmpeg(*streams, "-c", "copy", "-output_ts_offset", 9, source)
    for name, graph in (("a.mp4", "hflip"), ("b.mp4", None)):
        jndenc.encode(source, tmp_path / name, Encoder(vf=graph), PLAIN)
    assert_alike(tmp_path / "a.mp4", tmp_path / "b.mp4")


def test_variable_times_are_kept_through_the_stages_and_a_target(tmp_path):
    uneven = ["-vf", "setpts='(N+N*N/9)/40/TB'", "-fps_mode", "passthrough"]
    source = make_clip(tmp_path / "in.mp4", *uneven, "-enc_time_base", "1/1000")
    result = jndenc.encode(source, tmp_path / "a.mp4", Encoder(vf="scale=64:48", target="jnd"))
    assert result.shots and result.stages and read_plane(result.output).shape == (15, 48, 64)
    found, expected = ([frame.time for frame in decode(p)] for p in (result.output, source))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_pipe_is_filtered(pan, tmp_path):
    command = [*JNDENC, "encode", "-", tmp_path / "a.mkv", "--vf", "vflip", "--stages", "none"]
    subprocess.run([*command, "--crf", "0"], input=pan.read_bytes(), check=True)
    np.testing.assert_array_equal(read_plane(tmp_path / "a.mkv"), read_plane(pan)[:, ::-1])


@pytest.mark.parametrize(
    "graph, cause",
    [
        ("sclae=64:48", "unknown filter 'sclae'"),
        ("scale=wide=3", "wide"),
        ("crop=999:999", "too big"),
        ("drawbox=c='red", "quote"),
        ("trim=start=9", "leaves no frames"),
        ("split", "exactly 1 input and 1 output"),
    ],
)
def test_a_bad_graph_is_a_usage_error(cli, clip, tmp_path, graph, cause):
    done = cli("encode", clip, tmp_path / "a.mp4", "--vf", graph)
    assert done.status == 2 and f"--vf {graph}" in done.err and cause in done.err
    assert not list(tmp_path.iterdir())


def test_damage_is_still_noticed(tmp_path):
    data = bytearray(make_clip(tmp_path / "in.mp4", seconds=2).read_bytes())
    data[len(data) // 2 : len(data) // 2 + 1500] = bytes(range(1, 251)) * 6
    (tmp_path / "bad.mp4").write_bytes(data)
    arguments = tmp_path / "bad.mp4", tmp_path / "a.mp4", Encoder(vf="hflip"), PLAIN
    with pytest.raises(jndenc.InputError, match="allow_damaged=True"):
        jndenc.encode(*arguments)
    assert "some video frames" in jndenc.encode(*arguments, allow_damaged=True).warnings[0]


@pytest.mark.parametrize(
    "graph, framewise",
    [
        ("scale='min(1280,iw)':-2,crop=iw-8:ih,drawbox=t=fill", True),
        ("scale=w=min(iw\\,64):h=-2", True),
        ("crop=64:64:n:0", False),
        ("eq=contrast=2:enable='gt(t,1)'", False),
        ("scale=64:48,hqdn3d", False),
    ],
)
def test_which_graphs_work_frame_by_frame(graph, framewise):
    assert (why_not_framewise(graph) == "") == framewise
