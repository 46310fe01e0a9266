"""Options that ffmpeg reads in ways of its own."""

from pathlib import Path

import pytest
from support import decode, describe, make_clip, run_ffmpeg, stream_settings

import jndenc
from jndenc.media import side_data, tap
from jndenc.wrapper.arguments import modernised, parse, words

SHORT = "-y -i in.mkv -t 0.6 -sn"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("-vsync 0 -i a b -an c", "-i a -fps_mode passthrough b -fps_mode passthrough -an c"),
        ("-vsync 0 -i a -vsync cfr b -vsync 2", "-i a -fps_mode vfr b"),
        ("-i a -vsync 1 -fps_mode vfr b -- -c", "-i a -fps_mode vfr b -fps_mode cfr -- -c"),
        ("-i a -filter_script:v:0 f b", "-i a -/filter:v:0 f b"),
        ("-filter_complex_script f -i a b", "-/filter_complex f -i a b"),
        ("-i -vsync -metadata -filter_script b -vsync",) * 2,
    ],
)
def test_dropped_options_become_todays(old, new):
    assert modernised(old.split()) == new.split()


def test_a_bare_qscale_is_for_the_video():
    options = parse(["-qscale", "3", "-qscale:a", "4", "-q", "5", "out"]).outputs[0].options
    assert words(options) == ["-q:v", "3", "-q:a", "4", "-q", "5"]


def test_the_prefix_v_gives_an_option_to_the_video(both):
    both(f"{SHORT} -vg 10 -vbf 1 -vrefs 2 -vmaxrate 90k -vbufsize 70k -vcolorspace bt709 a.mp4")
    expected = {"keyint": "10", "bframes": "1", "vbv_maxrate": "90", "vbv_bufsize": "70"}
    assert expected.items() <= stream_settings("a.mp4").items()
    assert describe("a.mp4") == describe("../plain/a.mp4")


def test_a_level_is_held_against_the_real_picture(both):
    assert both(f"{SHORT} -an -c:v libx265 -x265-params level-idc=1 a.mp4").stages
    assert stream_settings("a.mp4")["level-idc"] == "10"


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("-udu_sei 1", "-udu_sei"),
        ("-map 0:v:vidx:0", "selects a view"),
        ("-c:v mpeg4 -vf scdet -force_key_frames scd_metadata", "scd_metadata"),
    ],
)
def test_what_the_stages_would_lose_is_left_to_ffmpeg(both, options, named):
    (warning,) = both(f"{SHORT} {options} a.mp4").warnings
    assert named in warning
    assert Path("a.mp4").read_bytes() == Path("../plain/a.mp4").read_bytes()


@pytest.mark.parametrize("late", ["-ss 4", "-vf trim=start=4"])
def test_the_fields_are_those_of_the_outputs_first_frame(both, late):
    make_clip("early.ts", "-c:v", "mpeg2video", size="64x48", seconds=3.6)
    fields = ["-vf", "setfield=bff", "-flags", "+ildct", "-output_ts_offset", 3.6]
    make_clip("later.ts", "-c:v", "mpeg2video", *fields, size="64x48", seconds=1)
    joined = Path("early.ts").read_bytes() + Path("later.ts").read_bytes()
    for folder in (".", "../plain"):
        Path(folder, "joined.ts").write_bytes(joined)
    both(f"-i joined.ts {late} -flags +ildct a.mkv")
    assert decode("a.mkv")[0].interlaced_frame
    assert describe("a.mkv") == describe("../plain/a.mkv")


def test_tags_are_read_from_a_frame_that_comes_late(both):
    late = "trim=start=4,setparams=chroma_location=topleft"
    both(f"-f lavfi -i testsrc2=s=64x48:d=4.4 -vf {late} a.mp4")
    shown = run_ffmpeg("-v", "info", "-i", "a.mp4", "-vf", "showinfo", "-f", "null", "-").stderr
    assert b"cl:topleft" in shown


def test_a_cut_gets_a_key_frame_after_one_second_at_any_frame_rate(both):
    shots = "testsrc2=s=128x96:r=10:d=1.2[a];mandelbrot=s=128x96:r=10,trim=end=0.6[b];[a][b]concat"
    both(f"-filter_complex {shots} -pix_fmt yuv420p -bf 2 a.mp4")
    for name in ("a.mp4", "../plain/a.mp4"):
        assert [n for n, frame in enumerate(decode(name)) if frame.key_frame] == [0, 12]


def test_hdr_needs_no_libaom(both, monkeypatch):
    monkeypatch.setitem(tap._CARRIERS, side_data.HDR10_PLUS, "absent -crf 63")
    result = both(f"{SHORT} -an -vf setparams=color_trc=smpte2084 -pix_fmt yuv420p10le a.mp4")
    (warning,) = result.warnings
    assert result.frames == 15 and "HDR10+" in warning and "lacks absent" in warning


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [("", "-vstats_file told", "repeats it"), ("-vstats_file told", "", "first pass did not")],
)
def test_both_passes_go_the_same_way(both, first, second, said):
    both(f"{SHORT} -c:v libx264 -b:v 150k -pass 1 {first} -an -f null -")
    result = both(f"{SHORT} -c:v libx264 -b:v 150k -pass 2 {second} -an a.mp4")
    assert said in result.warnings[-1]
    assert stream_settings("a.mp4") == stream_settings("../plain/a.mp4")


@pytest.mark.usefixtures("both")
def test_a_second_pass_at_another_bitrate_keeps_the_firsts_frame_types(capfd):
    command = "-v warning -y -i in.mkv -an -sn -vf noise=alls=9:allf=t -c:v libx265"
    jndenc.wrap_ffmpeg(f"{command} -b:v 900k -pass 1 a.mp4".split())
    jndenc.wrap_ffmpeg(f"{command} -b:v 20k -pass 2 b.mp4".split())
    assert "type" not in capfd.readouterr().err
    assert [f.pict_type for f in decode("a.mp4")] == [f.pict_type for f in decode("b.mp4")]


@pytest.mark.parametrize(
    "output",
    ["a.mp4", "a.mkv", "-c:v libx264 a.ts", "-c:v libx265 a.mp4", "-cpu-used 8 -c:v libvpx a.webm"],
)
def test_frames_that_round_to_one_time_do_not_delay_the_rest(both, output, capfd):
    """ffmpeg takes 59.3 frames a second for 59, and rounds their times to that."""
    source = "-f", "lavfi", "-i", "testsrc2=s=64x48:r=59.3:d=6", "-video_track_timescale", 90000
    run_ffmpeg(*source, "-preset", "ultrafast", "../in.mov")
    assert both(f"-i ../in.mov -fps_mode passthrough {output}").stages
    name = output.split()[-1]
    ours, theirs = (describe(path)["streams"][0]["times"] for path in (name, f"../plain/{name}"))
    assert ours[-1] - ours[0] == pytest.approx(355 / 59.3, abs=0.01)
    assert ours == pytest.approx(theirs, abs=1.01e-3) and not capfd.readouterr().err
