"""Ordinary ffmpeg commands give what ffmpeg alone gives."""

import re
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
from support import (
    JNDENC,
    assert_alike,
    decode,
    describe,
    qp_maps,
    read_plane,
    rms,
)

from jndenc.core import system

COMMANDS = [
    "-i in.mkv out.mp4",
    "-i in.mkv -c:v libx264 -preset fast -crf 20 -c:a copy out.mkv",
    "-i in.mkv -vcodec libx264 -acodec aac -ab 64k -vb 300k out.mov",
    "-i in.mkv -codec:v h264 -an -sn out.flv",
    "-i in.mkv -c:v libx265 -crf 26 -tag:v hvc1 -x265-params log-level=error:bframes=2 out.mp4",
    "-i in.mkv -map 0 -c copy -c:v libx264 out.mkv",
    "-i in.mkv -map 0:a:1 -map 0:v -map 0:s -c:s mov_text -crf:1 30 out.mp4",
    "-i in.mkv -map 0 -map -0:a:0 -map 0:d? -c:v libx264 out.mkv",
    "-ss 0.5 -i in.mkv -t 1 out.mp4",
    "-ss 0.3 -to 1.5 -i in.mkv out.mkv",
    "-i in.mkv -ss 0.52 -t 1 out.mp4",
    "-i in.mkv -ss 00:00:00.3 -to 1.1 -c:a copy out.mkv",
    "-i in.mkv -ss 0.4 -t 1 -bf 0 out.mp4",
    "-sseof -1 -i in.mkv -sn out.mp4",
    "-i in.mkv -vframes 7 -an -sn out.mp4",
    "-i in.mkv -vf scale=96:-2,hflip -af volume=0.5 out.mp4",
    "-i in.mkv -filter:v crop=80:64,fps=10 out.mkv",
    "-i in.mkv -vf setpts=2*PTS -an out.mp4",
    "-i in.mkv -r 30000/1001 -s 64x48 -aspect 16:9 out.mp4",
    "-r 50 -i in.mkv -an out.mp4",
    "-i in.mkv -vf select='lt(n,9)+not(mod(n,4))' -fps_mode vfr out.mkv",
    "-i in.mkv -pix_fmt yuv422p10le out.mkv",
    "-i in.mkv -profile:v baseline -level 3.0 -tune film -movflags +faststart out.mp4",
    "-i in.mkv -crf 18 -maxrate 150k -bufsize 300k -x264-params keyint=12:ref=2 out.mp4",
    "-i in.mkv -b:v 200k -g 10 -keyint_min 10 -sc_threshold 0 -threads 2 out.ts",
    "-i in.mkv -movflags frag_keyframe+empty_moov -tune zerolatency -f mp4 out.bin",
    "-i in.mkv -colorspace bt709 -color_range pc -vf setparams=color_trc=bt709 out.mp4",
    "-i in.mkv -metadata title=New -metadata:s:v language=fra -disposition:a:0 0 out.mkv",
    "-i in.mkv -map_metadata -1 -map_chapters -1 out.mkv",
    "-i in.mkv -vf interlace -flags +ildct+ilme out.mkv",
    "-t 1 -i in.mkv -i sound.wav -map 0:v -map 1:a -shortest out.mp4",
    "-itsoffset 0.2 -i sound.wav -i in.mkv -map 1:v -map 0:a out.mkv",
    "-i in.mkv -i logo.png -filter_complex overlay=4:4 out.mp4",
    "-i in.mkv -i in.mkv -lavfi [0:v][0:a][1:v][1:a]concat=v=1:a=1[v][a] -map [v] -map [a] o.mp4",
    "-f lavfi -i testsrc=s=64x48:d=1 -pix_fmt yuv420p out.mp4",
    "-loop 1 -framerate 10 -i logo.png -t 1 out.mp4",
    "-stream_loop 1 -i in.mkv -sn out.mp4",
    "-i late.ts out.mp4",
    "-i late.ts -copyts -c:v libx264 -c:a copy out.ts",
    "-i in.mkv -pix_fmt yuvj420p -an out.mp4",
    "-i in.mkv -frames:v 1 -an out.mp4",
    "-i in.mkv -vf crop=128:94,setfield=bff out.mkv",
    "-i rotated.mp4 out.mp4",
    "-noautorotate -i rotated.mp4 out.mp4",
    "-i in.mkv -c:v libvpx-vp9 -crf 35 -b:v 0 -cpu-used 5 -c:a libopus out.webm",
    "-i in.mkv -c:v libsvtav1 -preset 10 -crf 35 -ss 0.4 -pix_fmt yuv420p10le out.mkv",
    "-i in.mkv -c:v mpeg4 -q:v 4 out.avi",
    "-i in.mkv -qscale:v 3 out.mp4",
    "-i in.mkv -lavfi [0:v]split;[0:a:0]volume=2 out.mkv",
    "-i in.mkv -lavfi [0:v]hflip[v];[0:a:0]atempo=2[a] -map [a] -map [v] out.mkv",
    "-display_hflip -i in.mkv out.mp4",
    "-i full.mp4 -pix_fmt yuv420p out.mp4",
    "-i full.mp4 -pix_fmt yuva420p out.mkv",
    "-i in.mkv -color_primaries bt2020 -color_trc smpte2084 -pix_fmt yuv420p10le out.mkv",
    "-i in.mkv -x264opts pass=1:stats=a.log -b:v 99k out.mkv",
    "-i in.mkv -c copy out.mkv",
    "-i in.mkv -vn out.wav",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_same_streams_frames_times_and_tags(both, command):
    result, name = both(command), command.split()[-1]
    assert_alike(name, f"../plain/{name}")
    if result.codec:
        ours, theirs = read_plane(name), read_plane(f"../plain/{name}")
        assert result.frames == len(theirs)
        assert rms(ours - theirs) < 0.04 * theirs.max()


@pytest.mark.parametrize(
    "output", ["a.mp4", "-r 30000/1001 a.mp4", "-c:v libsvtav1 a.mp4", "-c:v libx264 a.avi"]
)
def test_the_time_scale_is_ffmpegs(both, output):
    both(f"-i in.mkv -t 0.4 -an -sn {output}")
    name = output.split()[-1]
    with av.open(name) as ours, av.open(f"../plain/{name}") as theirs:
        assert ours.streams[0].time_base == theirs.streams[0].time_base


def test_shortest_ends_an_endless_picture_with_the_sound(both):
    both("-loop 1 -i logo.png -i sound.wav -pix_fmt yuv420p -shortest out.mp4")
    # ffmpeg alone is no measure here: on a busy machine, its picture runs on.
    picture, sound = describe("out.mp4")["streams"]
    assert picture["times"] == pytest.approx(np.arange(int(1.3 * 25)) / 25)
    assert sound["times"][-1] + 1024 / 44100 == pytest.approx(1.3, abs=0.04)


def test_stages_take_effect_and_none_changes_nothing(both):
    assert both("-y -i in.mkv -vf noise=alls=9:allf=t out.mp4").stages == (
        "reference",
        "qp-tree",
        "qp-guard",
    )
    assert not np.array_equal(read_plane("out.mp4"), read_plane("../plain/out.mp4"))
    settings = "-preset fast -tune film -crf 27 -g 20 -bf 2 -x264-params cpu-independent=1"
    both(f"-y -i in.mkv {settings} out.mp4", stages="none")
    assert np.array_equal(read_plane("out.mp4"), read_plane("../plain/out.mp4"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("-c:v libx264 -pass 1 -passlogfile log", "-c:v libx264 -pass 2 -passlogfile log"),
        ("-c:v libx265 -x265-params pass=1", "-c:v libx265 -x265-params pass=2"),
        ("-c:v libx265 -pass 1", "-c:v libx265 -pass 2"),
        ("-c:v libvpx-vp9 -speed 4 -pass 1", "-c:v libvpx-vp9 -speed 4 -pass 2"),
    ],
)
def test_two_passes(both, first, second):
    both(f"-i in.mkv -b:v 150k {first} -an -f null -")
    both(f"-i in.mkv -b:v 150k {second} -an -sn out.mkv")
    assert_alike("out.mkv", "../plain/out.mkv")
    folders = Path.cwd(), Path("../plain")
    ours, theirs = ({p.name: p.stat().st_size for p in d.iterdir()} for d in folders)
    assert ours.keys() == theirs.keys()
    assert ours["out.mkv"] == pytest.approx(theirs["out.mkv"], rel=0.15)


@pytest.mark.parametrize(
    "keys",
    [
        "-force_key_frames expr:gte(t,n_forced*0.5)",
        "-force_key_frames expr:if(isnan(prev_forced_n),1,eq(n,prev_forced_n+13))",
        "-force_key_frames 0,0.59,00:00:01.3",
        "-g 14 -sc_threshold 0",
    ],
)
def test_hls_has_the_same_segments(both, tmp_path, keys):
    both(f"-i in.mkv -sn {keys} -hls_time 0.4 -hls_list_size 0 -hls_segment_filename s%d.ts a.m3u8")
    ours, theirs = ((folder / "a.m3u8").read_text() for folder in tmp_path.iterdir())
    assert ours == theirs
    assert_alike("s1.ts", "../plain/s1.ts")


@pytest.mark.parametrize("segment_bytes", [20_000, 1 << 30])
@pytest.mark.parametrize("has_pipes", sorted({system.PASSES_DESCRIPTORS, False}))
def test_pipes_and_progress(both, media, segment_bytes, has_pipes):
    both("-i late.ts -f matroska out.mkv")
    program = f"from jndenc.wrapper import feed; feed._SEGMENT_BYTES = {segment_bytes}; "
    program += f"from jndenc.core import system; system.PASSES_DESCRIPTORS = {has_pipes}; "
    program += "from jndenc.cli import main; main()"
    words = ["ffmpeg", "--strict", "-i", "-", "-progress", "told.txt", "-f", "matroska", "pipe:1"]
    with open("out.mkv", "wb") as output:
        data = (media / "late.ts").read_bytes()
        subprocess.run([JNDENC[0], "-c", program, *words], input=data, stdout=output, check=True)
    assert_alike("out.mkv", "../plain/out.mkv")
    assert {"frame=50", "progress=end"} <= set(Path("told.txt").read_text(encoding="utf-8").split())


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("-i in.mkv -force_key_frames chapters a.mp4", "-force_key_frames"),
        ("-i in.mkv -c:v libx264rgb a.mp4", "libx264rgb"),
        ("-i in.mkv -vstats_file stats.txt a.mp4", "-vstats_file"),
        ("-i in.mkv -map 0:v -crf:m:language:jpn 30 a.mp4", "-crf:m"),
    ],
)
def test_what_cannot_be_wrapped_runs_unchanged_unless_strict(both, cli, tmp_path, command, named):
    before = set(tmp_path.rglob("*"))
    done = cli("ffmpeg", "--strict", *command.split())
    assert (done.status, done.err.count("\n")) == (2, 1) and named in done.err
    assert set(tmp_path.rglob("*")) == before
    (warning,) = both(command).warnings
    assert named in warning and Path("a.mp4").read_bytes() == Path("../plain/a.mp4").read_bytes()


def test_a_mistyped_encoder_setting_is_a_usage_error(both, cli):
    done = cli("ffmpeg", "-i", "in.mkv", "-x264-params", "nope=1", "a.mp4")
    assert done.status == 2 and "nope" in done.err and not Path("a.mp4").exists()


@pytest.mark.parametrize(
    "output",
    [
        "-frames:v 1 a.png",
        "-frames:v 1 -q:v 2 a.jpg",
        "a.y4m",
        "a.gif",
        "-an -sn -qp 0 a.mp4",
        "-an -sn -c:v prores a.mov",
    ],
)
def test_what_the_stages_cannot_help_is_ffmpegs_own(both, output):
    assert both(f"-i in.mkv -t 0.3 {output}").codec is None
    name = output.split()[-1]
    assert Path(name).read_bytes() == Path("../plain", name).read_bytes()


def test_several_outputs_share_one_decode(both):
    graph = "[0:v]metadata=add:k:v,metadata=print:file=seen.txt,split=3[a][b][c];[b]scale=64:48[d]"
    outputs = "-map [a] -map 0:a:0 a.mp4 -map [d] -t 0.5 -c:v libx265 b.mkv"
    result = both(f"-i in.mkv -filter_complex {graph} {outputs} -map [c] -ss 1 -frames 1 c.png")
    for name in ("a.mp4", "b.mkv"):
        assert_alike(name, f"../plain/{name}")
    assert Path("c.png").read_bytes() == Path("../plain/c.png").read_bytes()
    assert sum("seen.txt" in " ".join(command) for command in result.commands) == 1


def test_a_failed_output_leaves_none_of_the_others(both, cli):
    done = cli(
        "ffmpeg", "-i", "in.mkv", "a.mp4", "-frames:v", 1, "b.png", "-c:a", "pcm_f32le", "c.flv"
    )
    assert done.status == 1 and not [*Path().glob("?.*"), *Path().glob(".jndenc*")]


def test_a_ladder_with_rungs_of_unequal_delay(both):
    rungs = "-map 0:v -map 0:v -map 0:a:0 -map 0:a:0 -s:v:1 64x48 -b:v:0 300k -b:v:1 90k"
    rungs += " -tune:v:1 zerolatency -g 25 -sc_threshold 0 -hls_time 1 -hls_list_size 0"
    rungs += " -master_pl_name all.m3u8 -var_stream_map 'v:0,a:0 v:1,a:1'".replace("'", '"')
    both(f"-stream_loop 3 -i in.mkv {rungs} v%v.m3u8")
    ours, theirs = (
        Path(folder, "all.m3u8").read_text(encoding="utf-8") for folder in (".", "../plain")
    )
    assert re.sub(r"WIDTH=\d+", "", ours) == re.sub(r"WIDTH=\d+", "", theirs)
    rates = [
        list(map(int, re.findall(r"AVERAGE-BANDWIDTH=(\d+)", text))) for text in (ours, theirs)
    ]
    assert len(rates[0]) == 2 and rates[0] == pytest.approx(rates[1], rel=0.15)
    for name in ("v0.m3u8", "v1.m3u8"):
        assert Path(name).read_text(encoding="utf-8") == Path("../plain", name).read_text(
            encoding="utf-8"
        )


def test_dash_states_the_bitrate(both):
    both("-i in.mkv -map 0:v -map 0:v -s:v:1 64x48 -b:v:0 300k -b:v:1 90k -g 25 a.mpd")
    ours, theirs = (
        Path(folder, "a.mpd").read_text(encoding="utf-8") for folder in (".", "../plain")
    )
    assert re.findall("<Representation .*", ours) == re.findall("<Representation .*", theirs)


def test_the_users_regions_add_to_the_offsets(both):
    noisy = "-y -i in.mkv -an -sn -t 0.4 -vf noise=alls=30:allf=t"
    both(f"{noisy} a.mkv")
    both(f"{noisy},addroi=0:0:64:ih:-1/5 b.mkv")
    change = qp_maps("b.mkv")[0] - qp_maps("a.mkv")[0].astype(float)
    assert change[:, :4].mean() - change[:, 4:].mean() == pytest.approx(-51 / 5, abs=1)


def test_key_frames_follow_the_source(both):
    both("-i in.mkv -force_key_frames source -sc_threshold 0 a.mkv")
    assert [f.key_frame for f in decode("a.mkv")] == [f.key_frame for f in decode("in.mkv")]


def test_overwriting_follows_ffmpeg(both, cli, tmp_path):
    output = tmp_path / "ours" / "a.mp4"
    output.write_bytes(b"older")
    for flags in (["-n"], ["-nostdin"], ["-y", "-vf", "nope"]):
        assert cli("ffmpeg", "-i", "in.mkv", *flags, "a.mp4").status == 1
        assert output.read_bytes() == b"older"
    assert cli("ffmpeg", "-hide_banner", "-y", "-i", "in.mkv", "a.mp4").status == 0
    assert len(decode(output)) == 50
    assert "is the input" in cli("ffmpeg", "-y", "-i", "a.mp4", "./a.mp4").err


def test_dry_run_shows_the_plan(both, cli, tmp_path):
    done = cli(
        "ffmpeg", "-i", "in.mkv", "--stages", "bilateral", "-vf", "hflip", "a.mp4", "--dry-run"
    )
    front, stages, back = done.out.splitlines()
    assert "hflip" in front and "bilateral" in stages and back.endswith("a.mp4")
    assert not (tmp_path / "ours" / "a.mp4").exists()
