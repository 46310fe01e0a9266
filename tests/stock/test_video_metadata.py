"""What photo libraries read of a video is still there after an encode."""

import struct
from datetime import datetime

import av
import pytest
from support import decode, exif_tags, make_clip, run_ffmpeg, shared, write_tags

import jndenc
from jndenc.output import carried_boxes
from jndenc.stock import bitstream, boxes

NONE = jndenc.Processing(stages="none")
READ = "-Keys:all", "-UserData:all", "-ItemList:all", "-XMP:all", "-CreateDate"
OF_THE_MUXER = {"SourceFile", "ItemList:Encoder", "UserData:SoftwareVersion"}


def encode(source, output, **settings):
    return jndenc.encode(source, output, jndenc.Encoder(preset="ultrafast", **settings), NONE)


def assert_tags_kept(source, output):
    before = {k: v for k, v in exif_tags(source, *READ).items() if k not in OF_THE_MUXER}
    assert before and before.items() <= exif_tags(output, *READ).items()


def data_packets(path):
    with av.open(str(path)) as container:
        assert container.streams.data
        packets = container.demux(*container.streams.data)
        return sorted((p.pts * p.time_base, bytes(p)) for p in packets if p.size)


@pytest.mark.parametrize(("source", "output"), [("a.mov", "b.mp4"), ("a.mp4", "b.mov")])
def test_dates_places_keywords_and_captions(tmp_path, source, output):
    source = write_tags(
        make_clip(tmp_path / source, audio=True),
        "-Keys:CreationDate=2021:03:01 20:30:00-08:00",
        "-Keys:GPSCoordinates=10, 20",
        "-UserData:Model=Testcam",
        "-ItemList:Description=Grüße",
        "-XMP:Subject=holiday",
        "-QuickTime:CreateDate=2021:03:02 04:30:00",
    )
    result = encode(source, tmp_path / output)
    assert_tags_kept(source, result.output)
    assert not result.warnings and len(decode(result.output)) == 15
    assert "dropped XMP data (subject)" in encode(source, tmp_path / "c.mkv").warnings


def test_a_phones_keys_come_back_from_matroska(tmp_path):
    date = "-Keys:CreationDate=2021:03:01 20:30:00-08:00"
    source = write_tags(make_clip(tmp_path / "a.mov"), date, "-Keys:GPSCoordinates=10, 20")
    result = encode(encode(source, tmp_path / "b.mkv").output, tmp_path / "c.mp4")
    assert_tags_kept(source, result.output)
    assert not result.warnings


@pytest.mark.parametrize(
    "name", ["phone_rotated.mov", "full_range.mp4", "phone_rotated_hlg_10bit.mp4"]
)
def test_real_files(tmp_path, name):
    source = shared(f"corpus/odd/{name}")
    result = encode(source, tmp_path / name, vf="scale=64:64")
    assert_tags_kept(source, result.output)
    assert [note for note in result.warnings if "Dolby" not in note] == []
    if "hlg" in name:
        assert data_packets(result.output) == data_packets(source) != []


@pytest.fixture
def with_data_track(tmp_path):
    """A subtitle track, renamed into a kind that ffmpeg cannot copy."""
    (tmp_path / "a.srt").write_text("1\n00:00:00,100 --> 00:00:00,400\nA reading\n")
    path = make_clip(tmp_path / "a.mov", "-i", tmp_path / "a.srt", "-c:s", "mov_text", audio=True)
    data = path.read_bytes().replace(b"mhlrsbtl", b"mhlrmeta").replace(b"mhlrtext", b"mhlrmeta")
    for entry in (b"tx3g", b"text"):
        data = data.replace(entry + bytes(6), b"mett" + bytes(6))
    path.write_bytes(data.replace(b"SubtitleH", b"MetadataH"))
    return path


@pytest.mark.parametrize("large", [2**32, 0])
def test_a_data_track_is_copied_with_its_times(with_data_track, tmp_path, monkeypatch, large):
    monkeypatch.setattr(carried_boxes, "_LARGE_BYTES", large)
    result = encode(with_data_track, tmp_path / "b.mp4")
    assert data_packets(result.output) == data_packets(with_data_track) != []
    assert not result.warnings and len(decode(result.output)) == 15
    assert (b"co64" in result.output.read_bytes()) == (not large)


def test_after_a_trim_what_marks_times_is_named_and_not_copied(with_data_track, tmp_path):
    trailer = boxes.packed(b"sefd", b"SlowMotion_Data100:400:4SEFT")
    with_data_track.write_bytes(with_data_track.read_bytes() + trailer)
    assert encode(with_data_track, tmp_path / "b.mp4").output.read_bytes().endswith(trailer)
    first, second = encode(with_data_track, tmp_path / "c.mp4", vf="trim=0.2").warnings
    assert "dropped data stream 2" in first and "slow-motion" in second


@pytest.mark.parametrize("name", ["b.mp4", "b.mts", "b.mkv"])
def test_a_camcorders_date(tmp_path, name):
    notes = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM\2"
    notes += bytes.fromhex("18 04 201207 19 21143045")
    data = make_clip(tmp_path / "a.h264", "-bf", 0, "-x264-params", "aud=1").read_bytes()
    first_slice = data.index(b"\0\0\1\x65")
    message = b"\0\0\1\6\5" + struct.pack("B", len(notes)) + notes + b"\x80"
    (tmp_path / "a.h264").write_bytes(data[:first_slice] + message + data[first_slice:])
    run_ffmpeg("-r", 25, "-i", tmp_path / "a.h264", "-c", "copy", tmp_path / "a.mts")
    result = encode(tmp_path / "a.mts", tmp_path / name)
    assert not result.warnings and notes in result.output.read_bytes()
    if name == "b.mp4":
        found = exif_tags(result.output, *READ)
        assert found["Keys:CreationDate"] == "2012:07:21 14:30:45+02:00"
        assert found["QuickTime:CreateDate"] == "2012:07:21 12:30:45"


def test_the_date_of_a_dv_tape(tmp_path):
    coding = "-vf", "scale=720:576,format=yuv420p", "-frames:v", 2
    source = make_clip(
        tmp_path / "a.dv", *coding, "-metadata", "creation_time=1999-12-31T23:58:01Z"
    )
    assert bitstream.dv_date(source.read_bytes()) == datetime(1999, 12, 31, 23, 58, 1)
    result = encode(source, tmp_path / "b.mp4")
    assert exif_tags(result.output, *READ)["Keys:CreationDate"] == "1999:12:31 23:58:01"


@pytest.mark.parametrize(
    ("codec", "header", "is_second"),
    [("hevc", b"\x02\x01", False), ("hevc", b"\x02\x09", True), ("h264", b"\x74\x00", True)],
)
def test_a_second_view_is_told_by_its_units(codec, header, is_second):
    assert bitstream.has_second_layer(codec, b"\0\0\1" + header + b"..", b"") == is_second
    assert bitstream.has_second_layer(codec, b"\0\0\0\4" + header + b"..", b"\1") == is_second


def test_joined_recordings_whose_sound_is_short(tmp_path):
    part = make_clip(tmp_path / "a.ts", "-af", "atrim=0:0.8", seconds=1, audio=True)
    (tmp_path / "joined.ts").write_bytes(part.read_bytes() * 4)
    assert encode(tmp_path / "joined.ts", tmp_path / "b.mp4", audio="aac").frames == 100


def test_what_hides_in_ordinary_boxes_is_named(tmp_path):
    data = make_clip(tmp_path / "a.mp4", audio=True).read_bytes()
    hiding = {
        "trailer": data + data,
        "unused mdat": data + boxes.packed(b"mdat", b"a picture"),
        "mine": b"mine".join(data.rsplit(b"btrt", 1)),
    }
    for number, (name, changed) in enumerate(hiding.items()):
        (tmp_path / "a.mp4").write_bytes(changed)
        (warning,) = encode(tmp_path / "a.mp4", tmp_path / f"{number}.mp4").warnings
        assert name in warning
