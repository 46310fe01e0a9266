"""The readers of ffmpeg's log, on what the real program writes."""

import math
from fractions import Fraction

import pytest
from support import make_clip, run_ffmpeg, shared

from jndenc import ffmpeg
from jndenc.ffmpeg.log import failures, listing, mapping, messages, scores, showinfo
from jndenc.ffmpeg.log.lines import LineAssembler
from jndenc.media import probe, tap

PICTURE = "-f lavfi -i testsrc2=s=64x48:r=30000/1001:d=0.1"


def log_of(command):
    return ffmpeg.run(["-nostdin", "-hide_banner", *command.split()]).stderr


def test_the_cause_of_a_failure_is_one_line_without_its_aftermath():
    log = log_of(f"-v level+warning {PICTURE} -s 33:33 -pix_fmt yuv420p -c:v libx264 -f null -")
    cause = failures.cause(log.splitlines())
    assert cause.startswith("width not divisible by 2 (33x33); ")
    assert "Nothing was written" in log and "Nothing was written" not in cause
    assert failures.refused_size(log)
    assert not failures.is_usage_error(log) and not failures.is_machine_fault(log)
    assert failures.cause([]) == "no message"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-c:v libx264 -x264-params nope=1", "Error parsing option 'nope = 1'"),
        ("-c:v libx265 -x265-params nope=1:log-level=error", "Unknown option: nope"),
        ("-c:v libx264 -cpu-used 3", "AVOption cpu-used"),
    ],
)
def test_a_refused_option_is_quoted(options, message):
    refused = failures.refused_option(log_of(f"{PICTURE} {options} -f null -"))
    assert refused.startswith(message) and not refused.endswith(".")


@pytest.mark.parametrize(
    ("command", "reader"),
    [
        (f"{PICTURE} -nope 1", failures.is_usage_error),
        (f"{PICTURE} -c:v libx264 -crf much", failures.is_usage_error),
        (f"{PICTURE} -vf addroi -c:v libx264 -aq-mode 0", failures.skipped_roi),
        ("-i absent.mp4", failures.cannot_open_input),
        ("-f lavfi -i sine=d=0.1 -c:a flac -f mpegts pipe:1", failures.muxed_as_private_data),
    ],
)
def test_a_complaint_is_recognised(command, reader):
    assert reader(log_of(f"{command} -f null -"))
    sound = log_of(f"{PICTURE} -vf addroi -c:v libx264 -f null -")
    assert not reader(sound) and not failures.refused_option(sound)


def test_a_loopback_decoder_without_frames():
    tapped = "-c:v wrapped_avframe -f null - -dec 0:0"
    tapped += " -filter_complex [dec:0]null[out] -map [out] -f null -"
    log = log_of(f"-v level+warning {PICTURE} -vf select=0 {tapped}")
    assert failures.cause(log.splitlines()) == failures.LOOPBACK_WITHOUT_FRAMES


def test_damage_is_counted(tmp_path):
    whole = make_clip(tmp_path / "whole.mkv")
    run_ffmpeg("-i", whole, "-c", "copy", "-bsf:v", "noise=amount=50", tmp_path / "bad.mkv")
    good, bad = (
        log_of(f"-v repeat+info -i {tmp_path / name} -f null -") for name in (whole, "bad.mkv")
    )
    assert failures.count_decoding_errors(bad) and failures.has_corrupt_frame(bad)
    assert not failures.count_decoding_errors(good) and not failures.has_corrupt_frame(good)


def test_inputs_and_the_stream_mapping(clip):
    outputs = "-map 0:v -c:v mpeg4 -map 0:a -c:a copy -f null - -map [small] -map 1"
    graph = "-filter_complex [0:v]scale=32:32[small]"
    log = log_of(f"-i {clip} {PICTURE} {graph} {outputs} -c:v libx264 -f null -")
    assert listing.inputs(log) == {0: ("mov,mp4,m4a,3gp,3g2,mj2", True), 1: ("lavfi", False)}
    streams = listing.input_streams(log)
    kinds = {name: listing.kind(listed) for name, listed in streams.items()}
    assert kinds == {"0:0": "video", "0:1": "audio", "1:0": "video"}
    assert listing.size(streams["0:0"]) == (128, 96) and listing.size(streams["0:1"]) is None
    assert listing.null_outputs(log).keys() == {0, 1}

    mapped = mapping.read(log)
    assert mapped.graph_inputs == ("0:0",)
    assert mapped.streams == (
        (0, "0:0", "mpeg4", False),
        (0, "0:1", "", False),
        (1, "scale", "libx264", True),
        (1, "1:0", "libx264", False),
    )
    end = log.index(mapped.lines[-1]) + len(mapped.lines[-1]) + 1
    assert not mapping.is_complete(log[:end].encode())
    assert mapping.is_complete(log[: end + 1].encode())
    assert mapping.read(log_of("-i absent.mp4 -f null -")) is None


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        ("format=yuv420p,setparams=range=pc", ("yuv420p", "29.97", "pc", "", "")),
        (
            "format=yuv422p10le,setparams=bff:tv:chroma_location=topleft",
            ("yuv422p10le", "29.97", "tv", "topleft", "bff"),
        ),
    ],
)
def test_an_outputs_video(graph, expected):
    log = log_of(f"-v verbose {PICTURE} -vf {graph} -f null -")
    assert listing.video(listing.null_outputs(log)[0]) == (64, 48, *expected)


def test_dispositions_and_tags(tmp_path):
    options = "-disposition default+hearing_impaired -vf setparams=color_trc=smpte2084"
    path = make_clip(tmp_path / "a.mkv", *options.split(), "-metadata:s", "title=A (dub)")
    listed = probe.list_streams(path)["0:0"]
    assert listing.dispositions(listed) == {"default", "hearing_impaired"}
    assert listing.is_pq(listed) and listing.chroma_location(listed) == "left"
    assert not listing.is_attached_pic(listed) and not listing.dolby_vision_record(listed)
    assert listing.cropping(listed) == listing.orientation(listed) == ()


def test_dolby_vision():
    listed = probe.list_streams(shared("faults/iphone_dolby_vision.mov"))["0:0"]
    assert listing.dolby_vision_profile(listing.dolby_vision_record(listed)) == 8


def test_showinfo_describes_the_first_frame():
    graph = (
        f"showinfo,setparams=tff:pc:chroma_location=left,addroi=8:4:16:20:-1/5,{showinfo.FILTER}"
    )
    log = log_of(f"{PICTURE} -vf {graph} -f null -")
    frame = showinfo.first_frame(log)
    assert frame[:4] == (Fraction(30000, 1001), "pc", "left", "tff")
    assert showinfo.regions(frame.side_data) == [(8, 4, 24, 24, Fraction(-1, 5))]
    assert showinfo.is_in(log) and showinfo.ends_a_frame(log)

    unsaid = showinfo.first_frame(
        log_of(f"{PICTURE} -vf setpts=N:strip_fps=1,{showinfo.FILTER} -f null -")
    )
    assert unsaid[:4] == (None, "", "", "")
    users_own = log_of(f"{PICTURE} -vf showinfo -f null -")
    assert not showinfo.is_in(users_own) and showinfo.first_frame(users_own) is None


@pytest.mark.parametrize("level", ["info", "level+info"])
def test_kinds_of_line(level):
    second = "-c:v libx264 -qp 51 -x264-params keyint=infinite -flags +global_header -f null -"
    log = log_of(f"-v {level} {PICTURE} -f null - {second}")
    reader = LineAssembler(piecewise=False)
    lines = [line.text for line in reader.add(log.encode() + b"half a li")]
    assert reader.add(b"") == [("half a li", False)] and "".join(lines) == log
    found = [messages.without_prefix(line) for line in lines]
    assert messages.is_input_heading(found[0]) and messages.is_heading(found[0])
    assert messages.is_indented(found[1]) and not messages.is_heading(found[1])
    # Each output has a heading and a summary.
    numbers = [messages.output_number(message) for message in found]
    assert sorted(number for number in numbers if number is not None) == [0, 0, 1, 1]
    assert messages.renumber_first_output(found[numbers.index(0)], 3).startswith("Output #3,")
    assert any(map(messages.is_progress, found))
    assert sum(map(tap.is_own_message, found)) == 1
    assert not any(map(messages.is_exit_on_failure, found))


def test_scores():
    def compared(metric):
        graph = f"split[a][b];[a]lutyuv=y=val+2:u=val+4:v=val+4[c];[c][b]{metric}"
        return log_of(f"{PICTURE} -filter_complex {graph} -f null -")

    log = compared("psnr")
    assert scores.read("psnr_y", log) == pytest.approx(20 * math.log10(255 / 2), abs=0.3)
    assert scores.read("psnr_uv", log) == pytest.approx(20 * math.log10(255 / 4), abs=0.6)
    assert math.isnan(scores.read("vmaf", log))
    log = compared("ssim")
    in_db = -10 * math.log10(1 - scores.read("ssim_y", log))
    assert scores.read("ssim_y_db", log) == pytest.approx(in_db, abs=0.1)
    assert 20 < scores.read("xpsnr_y", compared("xpsnr")) < 70
    assert 80 < scores.read("vmaf", compared("libvmaf")) <= 100


def test_the_scores_of_a_very_bad_match_are_negative():
    noise = "geq=255*gt(random(1)\\,0.5):128:128"
    pair = f"{noise},split=4[a][b][c][d];[a]negate[e];[c]negate[f];[e][b]ssim;[f][d]xpsnr"
    log = log_of(f"{PICTURE} -filter_complex {pair} -f null -")
    assert -1 <= scores.read("ssim_y", log) < 0
    assert scores.read("ssim_y_db", log) < 0
    assert math.isfinite(scores.read("xpsnr_y", log))
    assert scores.read("xpsnr_y", "XPSNR  y: -2.5000  u: 9.0000") == -2.5
