"""Awkward inputs, each into MP4 and MKV, by `encode` and by the wrapper."""

import av
import numpy as np
import pytest
from support import decode, describe, make_clip, read_plane, rms, run_ffmpeg, shared, write_y4m

import jndenc
from jndenc.ffmpeg.log import listing
from jndenc.media import probe

MASTERING = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
HDR = "format=yuv420p10le,setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc"


@pytest.fixture(params=["encode.mp4", "encode.mkv", "ffmpeg.mp4", "ffmpeg.mkv"])
def transcode(request, tmp_path):
    """Return the output and its warnings as one text."""
    output = tmp_path / request.param

    def run(source, codec="libx264", crf=12):
        if request.param.startswith("encode"):
            result = jndenc.encode(source, output, jndenc.Encoder(codec=codec, crf=crf))
        else:
            options = ["-c:v", codec, "-crf", str(crf)]
            result = jndenc.wrap_ffmpeg(["-v", "error", "-i", f"file:{source}", *options, output])
        return output, " ".join(result.warnings)

    return run


@pytest.fixture(params=[".mp4", ".mkv"])
def encode(request, tmp_path):
    def run(source, **settings):
        result = jndenc.encode(source, tmp_path / f"out{request.param}", jndenc.Encoder(**settings))
        return result.output, " ".join(result.warnings)

    return run


def times(path, kind="video"):
    return np.array(next(s["times"] for s in describe(path)["streams"] if s["type"] == kind))


def shown(path, size):
    """The first frame as ffmpeg shows it, in RGB."""
    arguments = [
        "-frames:v",
        1,
        "-s",
        size,
        "-sws_flags",
        "area+full_chroma_int",
        "-pix_fmt",
        "rgb24",
        "-f",
        "rawvideo",
        "-",
    ]
    return np.frombuffer(run_ffmpeg("-i", f"file:{path}", *arguments).stdout, np.uint8) * 1.0


def sound_onset(path):
    """Seconds from the first video frame to the first loud sample."""
    with av.open(str(path)) as container:
        for frame in container.decode(audio=0):
            samples = np.abs(frame.to_ndarray()[0].astype(float))
            loud = np.flatnonzero(samples > (0.05 if "flt" in frame.format.name else 1600))
            if len(loud):
                return frame.time + loud[0] / frame.rate - times(path)[0]
    raise AssertionError("no sound")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("late_sound.mkv", "-itsoffset 0.3 -f lavfi -i sine=d=0.3 -c:a aac"),
        ("late_picture.ts", "-f lavfi -i sine=d=1 -vf setpts=PTS+8 -output_ts_offset 60"),
        ("variable.mkv", "-f lavfi -i sine=d=1 -c:a aac -vf select=lt(n\\,6)+not(mod(n\\,4))"),
        ("ntsc.mkv", "-f lavfi -i sine=d=1 -c:a aac -r 24000/1001"),
        ("b_frames.avi", "-f lavfi -i sine=d=1 -c:v mpeg4 -bf 2 -c:a pcm_s16le"),
    ],
)
def test_times_and_sync_are_kept(transcode, tmp_path, name, options):
    source = make_clip(tmp_path / name, *options.split())
    output, _ = transcode(source)
    before, after = times(source), times(output)
    np.testing.assert_allclose(after - after[0], before - before[0], atol=1.01e-3)
    # ffmpeg itself moves video that starts late to a whole frame period.
    slack = 0.02 if (output.stem, source.suffix) == ("ffmpeg", ".ts") else 0.004
    assert sound_onset(output) == pytest.approx(sound_onset(source), abs=slack)


def test_frames_that_all_bear_one_time_are_spaced_out(encode, tmp_path):
    options = ["-c:v", "libvpx", "-enc_time_base", "1/1000", "-fps_mode", "passthrough"]
    source = make_clip(tmp_path / "in.ivf", *options)
    data, position = bytearray(source.read_bytes()), 32
    while position < len(data):
        data[position + 4 : position + 12] = bytes(8)
        position += 12 + int.from_bytes(data[position : position + 4], "little")
    source.write_bytes(data)
    output, warnings = encode(source)
    np.testing.assert_allclose(times(output), np.arange(15) / 25, atol=1e-3)
    assert "out of order" in warnings


def test_only_the_span_of_an_edit_list_is_encoded(transcode, clip, tmp_path):
    run_ffmpeg("-ss", 0.2, "-i", clip, "-c", "copy", tmp_path / "in.mp4")
    output, _ = transcode(tmp_path / "in.mp4")
    assert rms(read_plane(output) - read_plane(clip)[5:]) < 3


def test_a_jump_in_a_transport_stream_is_closed(encode, tmp_path):
    parts = [make_clip(tmp_path / f"{t}.ts", "-output_ts_offset", t) for t in (100, 5, 900)]
    (tmp_path / "in.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    np.testing.assert_allclose(times(encode(tmp_path / "in.ts")[0]), np.arange(45) / 25, atol=1e-3)


@pytest.mark.parametrize(
    "turn",
    ["-display_rotation 90", "-display_rotation 180", "-display_rotation -90 -display_hflip"],
)
def test_plays_upright(transcode, tmp_path, turn):
    plain = make_clip(tmp_path / "plain.mp4", "-pix_fmt", "yuv422p")
    run_ffmpeg(*turn.split(), "-i", plain, "-c", "copy", tmp_path / "in.mp4")
    output, _ = transcode(tmp_path / "in.mp4")
    assert decode(output)[0].rotation == 0
    assert rms(shown(output, "24x24") - shown(tmp_path / "in.mp4", "24x24")) < 3


@pytest.mark.parametrize(
    ("name", "options", "pix_fmt"),
    [
        ("full.mkv", "-vf scale=out_range=pc:out_color_matrix=bt709", "yuvj420p"),
        ("jpeg.avi", "-c:v mjpeg -q:v 1 -pix_fmt yuvj422p", "yuvj422p"),
        ("rgb.mov", "-pix_fmt rgb24 -c:v png", "yuv444p"),
        ("grey.mkv", "-pix_fmt gray -c:v ffv1", None),
        ("deep.mkv", "-pix_fmt yuv422p10le -c:v ffv1", "yuv422p10le"),
        ("packed.avi", "-pix_fmt uyvy422 -c:v rawvideo", "yuv422p"),
    ],
)
def test_colours_look_the_same(transcode, tmp_path, name, options, pix_fmt):
    source = make_clip(tmp_path / name, *options.split())
    output, _ = transcode(source)
    frames = decode(output)
    assert pix_fmt in (None, frames[0].format.name)
    assert sum(frame.key_frame for frame in frames) == 1
    assert np.abs(shown(output, "32x24") - shown(source, "32x24")).mean() < 2


@pytest.mark.parametrize("codec", ["libx264", "libx265", "libsvtav1"])
def test_hdr_is_kept(transcode, tmp_path, codec):
    params = f"log-level=error:master-display={MASTERING}:max-cll=1000,400:chromaloc=2"
    source = make_clip(tmp_path / "in.mkv", "-vf", HDR, "-c:v", "libx265", "-x265-params", params)
    output, _ = transcode(source, codec)
    with av.open(str(output)) as container:
        stream = container.streams.video[0]
        video = probe.describe(stream, next(container.decode(stream)))
    colour = video.colour
    location = listing.chroma_location(probe.list_streams(output)["0:0"])
    assert (video.pix_fmt, colour.transfer, colour.primaries) == ("yuv420p10le", 16, 9)
    assert (colour.matrix, colour.light, location) == (9, (1000, 400), "topleft")
    expected = [13250, 34500, 7500, 3000, 34000, 16000, 15635, 16450, 10000000, 50]
    np.testing.assert_allclose(colour.mastering, expected, atol=1)


def test_pq_thresholds_are_not_sdrs(tmp_path):
    means = []
    for name, graph in (("sdr", "format=yuv420p10le"), ("pq", HDR)):
        source = make_clip(tmp_path / f"{name}.mkv", "-vf", graph, "-c:v", "ffv1", seconds=0.1)
        means.append(jndenc.write_map(source, tmp_path / f"{name}.npy").mean)
    assert means[1] < 0.8 * means[0]


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
@pytest.mark.parametrize(
    ("size", "frames"), [((33, 21), 5), ((18, 10), 5), ((2, 2), 2), ((64, 48), 1)]
)
def test_odd_tiny_and_short(transcode, tmp_path, codec, size, frames):
    options = ["-vf", "scale={}:{},setsar=1".format(*size), "-frames:v", frames, "-c:v", "ffv1"]
    output, warnings = transcode(make_clip(tmp_path / "in.mkv", *options), codec)
    found = decode(output)
    np.testing.assert_allclose([frame.time for frame in found], np.arange(frames) / 25, atol=1e-3)
    assert ("padded" in warnings) == ((found[0].width, found[0].height) != size)


def test_a_size_change_is_scaled_to_the_first(transcode, tmp_path):
    parts = [make_clip(tmp_path / f"{size}.h264", size=size) for size in ("128x96", "64x48")]
    (tmp_path / "in.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    output, _ = transcode(tmp_path / "in.h264")
    assert read_plane(output).shape == (30, 96, 128)
    np.testing.assert_allclose(np.diff(times(output)), 0.04, atol=1e-3)


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_field_order_is_kept(encode, tmp_path, order):
    source = make_clip(tmp_path / "in.mkv", "-vf", f"interlace={order}", "-flags", "+ildct")
    output, warnings = encode(source)
    with av.open(str(output)) as container:
        stream = container.streams.video[0]
        assert probe.describe(stream, next(container.decode(stream))).field_order == order
    assert "qp-tree and qp-guard are not applied" in warnings


@pytest.mark.parametrize("stages", ["temporal", "block-mean,bilateral,subband"])
def test_no_filter_mixes_fields(tmp_path, stages):
    frame = np.tile([[100], [103]], (24, 64))
    source = write_y4m(tmp_path / "in.y4m", [frame] * 4, interlacing="t")
    jndenc.filter_video(source, tmp_path / "out.y4m", jndenc.Processing(stages=stages))
    assert (read_plane(tmp_path / "out.y4m") == frame).all()


@pytest.mark.parametrize("codec", ["libx264", "libsvtav1"])
def test_the_display_shape_is_kept(transcode, tmp_path, codec):
    output, _ = transcode(make_clip(tmp_path / "in.mp4", "-vf", "setsar=32/27"), codec)
    assert describe(output)["streams"][0]["aspect"] == pytest.approx(32 / 27, rel=0.005)


def test_other_streams_are_kept_converted_or_named(encode, tmp_path):
    text, meta = tmp_path / "text.srt", tmp_path / "meta.txt"
    text.write_text("1\n00:00:00,100 --> 00:00:00,400\nhello\n")
    meta.write_text(
        ";FFMETADATA1\ntitle=Film\n[CHAPTER]\nTIMEBASE=1/9\nSTART=0\nEND=5\ntitle=One\n"
    )
    tags = "-metadata:s:t mimetype=font/ttf -metadata:s:a language=deu -metadata:s:v language=jpn"
    options = ["-i", text, "-i", meta, "-map_metadata", 3, "-attach", text, *tags.split()]
    source = make_clip(tmp_path / "in.mkv", *options, "-disposition:s", "forced", audio=True)
    output, warnings = encode(source)
    found = describe(output)
    video, audio, subtitle, *rest = found["streams"]
    assert (found["tags"]["title"], found["chapters"]) == ("Film", [{"title": "One"}])
    assert (video["tags"]["language"], audio["tags"]["language"]) == ("jpn", "deu")
    assert subtitle["disposition"] & av.stream.Disposition.forced
    if output.suffix == ".mkv":
        assert (warnings, rest[0]["tags"]["filename"]) == ("", "text.srt")
    else:
        assert "converted subtitle stream 2" in warnings and "dropped attachment" in warnings


def test_timecode_and_pcm(encode, tmp_path):
    options = ["-timecode", "01:00:00:00", "-c:a", "pcm_s16le"]
    output, _ = encode(make_clip(tmp_path / "in.mov", *options, audio=True))
    video, audio, *_ = describe(output)["streams"]
    assert (video["tags"]["timecode"], audio["codec"]) == ("01:00:00:00", "pcm_s16le")


def test_cover_art_is_copied(encode, clip, tmp_path):
    poster = make_clip(tmp_path / "poster.jpg", "-frames:v", 1, size="64x64")
    as_cover = ["-i", poster, "-map", 1, "-c", "copy", "-disposition:v:0", "attached_pic"]
    run_ffmpeg("-i", clip, *as_cover, "-map", 0, tmp_path / "in.mp4")
    with av.open(str(encode(tmp_path / "in.mp4")[0])) as container:
        (cover,) = filter(probe.is_cover, container.streams)
        assert bytes(next(container.demux(cover))) == poster.read_bytes()
    run_ffmpeg("-i", clip, *as_cover, "-map", "0:a", tmp_path / "song.m4a")
    with pytest.raises(jndenc.InputError, match="cover art"):
        jndenc.encode(tmp_path / "song.m4a", tmp_path / "song.mp4")


def test_losing_alpha_is_reported(transcode, tmp_path):
    source = make_clip(tmp_path / "in.mkv", "-pix_fmt", "yuva420p", "-c:v", "ffv1")
    assert "alpha" in transcode(source)[1]


def test_any_name_works(cli, clip, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "-it's: é 5%d [1].MP4"
    (tmp_path / name).write_bytes(clip.read_bytes())
    assert cli("encode", "--", name, f"pipe:{name}").status == 0
    assert len(decode(tmp_path / f"pipe:{name}")) == 15


@pytest.mark.parametrize("name", ["in.mkv", "in.mp4", "in.avi", "in.y4m"])
def test_a_cut_off_file_needs_an_explicit_option(cli, tmp_path, name):
    source = make_clip(tmp_path / name, *["-movflags", "faststart"] * (name == "in.mp4"), seconds=2)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 3 // 4])
    for command in (["encode", source], ["ffmpeg", "-v", "quiet", "-i", source]):
        done = cli(*command, tmp_path / "out.mp4")
        assert done.status == 1 and "--allow-damaged" in done.err
        assert list(tmp_path.iterdir()) == [source]
        assert (
            20
            < cli(*command, tmp_path / "out.mp4", "--allow-damaged", "--json").json["frames"]
            < 50
        )
        (tmp_path / "out.mp4").unlink()


def test_limits(cli, tmp_path):
    huge = tmp_path / "huge.y4m"
    huge.write_bytes(b"YUV4MPEG2 W12000 H12000 F25:1 Ip C420\nFRAME\n" + bytes(999))
    crowded = make_clip(tmp_path / "crowded.mkv", *["-map", 0] * 257, "-c", "rawvideo", size="2x2")
    for source in (huge, crowded):
        for command in (["encode", source], ["ffmpeg", "-i", source]):
            done = cli(*command, tmp_path / "out.mp4")
            assert done.status == 1 and "limit" in done.err


@pytest.mark.parametrize(
    "name",
    [
        "chapters_yuv444.mkv",
        "full_range.mp4",
        "odd_dimensions.webm",
        "phone_rotated.mov",
        "vfr_audio_first.mov",
        "animated.gif",
    ],
)
def test_real_files(encode, name):
    source = shared(f"corpus/odd/{name}")
    before, after = times(source), times(encode(source, preset="veryfast")[0])
    np.testing.assert_allclose(after - after[0], before - before[0], atol=1.01e-3)
