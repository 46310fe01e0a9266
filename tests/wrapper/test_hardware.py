"""Frames on a device, with a Vulkan driver that runs on the CPU. No hardware encoder runs there."""

from pathlib import Path

import pytest
from support import decode

import jndenc
from jndenc import ffmpeg
from jndenc.wrapper import hardware, split
from jndenc.wrapper.arguments import parse
from jndenc.wrapper.selection import Output, Stream

DRIVER = Path("/usr/lib/chromium/vk_swiftshader_icd.json")
DEVICE = ["-init_hw_device", "vulkan=gpu", "-filter_hw_device", "gpu"]


@pytest.fixture
def vulkan(monkeypatch):
    monkeypatch.setenv("VK_DRIVER_FILES", str(DRIVER))
    frame = ["-f", "lavfi", "-i", "color=d=0.04", "-vf", "hwupload,hwdownload", "-f", "null", "-"]
    if ffmpeg.run([*ffmpeg.QUIET, *DEVICE, *frame]).returncode:
        pytest.skip("there is no Vulkan driver that runs on the CPU")


@pytest.mark.parametrize(
    "filters",
    [["-vf", "hflip,hwupload,null"], ["-filter_complex", "[0:v]hflip,hwupload[v]", "-map", "[v]"]],
)
def test_frames_that_filters_leave_on_a_device_are_downloaded(
    vulkan, clip, tmp_path, monkeypatch, filters
):
    def as_for_hardware(inputs, selection, places, pad):
        """What ffmpeg would list for an encoder that took those frames as they are."""
        video = jndenc.media.formats.VideoFormat(128, 96, "vulkan", 1, 25)
        return dict.fromkeys(places, (video, ""))

    encoder = ["-an", "-c:v", "libsvtav1", "-preset", "11"]
    plain = ["-v", "error", "-i", clip, "-vf", "hflip", *encoder, tmp_path / "a.mkv"]
    expected = jndenc.wrap_ffmpeg(plain, target="jnd")
    monkeypatch.setattr(split, "negotiate", as_for_hardware)
    command = ["-v", "error", *DEVICE, "-i", clip, *filters, *encoder, tmp_path / "b.mkv"]
    result = jndenc.wrap_ffmpeg(command, target="jnd")
    assert result.shots == expected.shots
    assert len(decode(tmp_path / "b.mkv")) == result.frames


@pytest.mark.parametrize(
    ("words", "arguments", "upload"),
    [
        (
            "-vaapi_device /dev/dri/x -i a.mp4 -vf scale=64:48,format=nv12,hwupload",
            "-vaapi_device /dev/dri/x",
            "format=nv12,hwupload",
        ),
        ("-hwaccel cuda -hwaccel_device 1 -i a.mp4", "-init_hw_device cuda:1", ""),
        (
            "-hwaccel qsv -hwaccel_device /dev/dri/x -i a.mp4",
            "-init_hw_device qsv,child_device=/dev/dri/x",
            "",
        ),
        (f"{' '.join(DEVICE)} -hwaccel vulkan -hwaccel_device gpu -i a.mp4", " ".join(DEVICE), ""),
    ],
)
def test_a_pieces_ffmpeg_opens_the_commands_device(words, arguments, upload):
    command = parse([*words.split(), "b.mp4"])
    output = Output(command.outputs[0], "mp4", (Stream("0:0", "video", "hevc_vaapi"),))
    assert hardware.device_of(command, output, 0) == (tuple(arguments.split()), upload)


def test_pieces_are_uploaded_to_the_device(vulkan, clip, tmp_path, monkeypatch):
    def through_the_device(command, output, index):
        device = right(command, output, index)
        return device._replace(upload="hwupload,hwdownload,format=yuv420p")

    right = hardware.device_of
    monkeypatch.setattr(hardware, "device_of", through_the_device)
    command = ["-v", "error", "-i", clip, "-c:v", "libsvtav1", "-preset", "11", tmp_path / "a.mkv"]
    with pytest.raises(jndenc.EncoderError, match="hardware device reference"):
        jndenc.wrap_ffmpeg(command, target="jnd")
    assert jndenc.wrap_ffmpeg([*DEVICE, *command], target="jnd").shots
