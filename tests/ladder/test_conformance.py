"""What the specifications and the players ask of a ladder, on titles that are not ordinary."""

import io
import itertools
import random
import re
import shutil
import subprocess
import sys
import time
from xml.etree import ElementTree

import av
import numpy as np
import psutil
import pytest
from ladders import listed, tags, validate_manifest, whole
from PIL import Image
from support import decode, make_clip, read_plane, rms, run_ffmpeg, sharp_shots, write_y4m

import jndenc
from jndenc import Encoder, Ladder, Processing, ffmpeg
from jndenc.ladder import fragments
from jndenc.ladder.conformance import Conformance
from jndenc.ladder.languages import language_tag
from jndenc.ladder.subtitles import caption_services, corrected_vtt
from jndenc.media.source import Source

NONE = Processing(stages="none")
PICTURE = "-f lavfi -i testsrc2=s=64x48"
HDR = "-vf setparams=color_trc=16:colorspace=9:color_primaries=9,format=yuv420p10le"


def ladder_of(source, rungs=1, segment=1, **settings):
    encoder = Encoder(**{"preset": "veryfast", **settings})
    layout = Ladder(segment=segment, rungs=rungs, lowest=1)
    result = jndenc.encode_ladder(source, source.with_name("out"), encoder, NONE, layout)
    validate_manifest(result.output)
    return result


def made(path, words):
    run_ffmpeg(*words.split(), path)
    return path


def sets(folder, kind):
    manifest = ElementTree.parse(folder / "manifest.mpd")
    return manifest.findall(f".//{{*}}AdaptationSet[@contentType='{kind}']")


def decoding_start(folder, number, segment):
    scale = int.from_bytes((folder / f"header-{number}.mp4").read_bytes().split(b"mdhd")[1][12:16])
    return int.from_bytes(segment.read_bytes().split(b"tfdt")[1][4:12]) / scale


STILLS = {
    "opens on a still": f"{PICTURE}:d=6 -f lavfi -i sine=d=6 -vf select=eq(n\\,0)+gt(t\\,3.5)",
    "late picture": f"{PICTURE}:d=6 -f lavfi -i sine=d=6 -vf trim=start=2.3",
    "long sound": f"{PICTURE}:d=0.5 -f lavfi -i sine=d=6",
    "short pauses": f"{PICTURE}:d=6 -f lavfi -i sine=d=6 -vf select=lt(mod(n\\,30)\\,9)",
    "slide show": f"{PICTURE}:d=6:r=1/3 -f lavfi -i sine=d=6",
}


@pytest.mark.parametrize("words", STILLS.values(), ids=STILLS)
def test_stills_leave_even_segments_and_every_frame_at_its_time(tmp_path, words):
    source = made(tmp_path / "in.mkv", f"{words} -fps_mode passthrough -c:v ffv1 -c:a flac")
    out = ladder_of(source).output
    for number in (0, 1):
        seconds, files = zip(*listed(out, f"media_{number}.m3u8"), strict=True)
        assert sum(seconds) == pytest.approx(6, abs=0.05) and max(seconds) < 1.9
        starts = [decoding_start(out, number, file) for file in files]
        assert starts == pytest.approx(np.cumsum([0, *seconds[:-1]]), abs=0.03 if number else 1e-4)
    shown = decode(whole(out, 0))
    times = [frame.time for frame in shown]
    assert times[0] == 0 and np.diff([*times, 6]).max() < 1.02
    frames = decode(source)
    assert all(min(abs(np.subtract(times, frame.time))) < 1e-3 for frame in frames[1:])
    # At any time, the ladder shows the frame that the source does.
    due = np.searchsorted([frame.time for frame in frames[1:]], np.add(times, 1e-3))
    assert max(map(rms, read_plane(whole(out, 0)) - read_plane(source)[due])) < 6


def test_chunks_of_a_title_with_stills_join_to_the_same_frames(tmp_path):
    source = made(tmp_path / "in.mkv", f"{STILLS['opens on a still']} -fps_mode passthrough -g 10")
    alone = ladder_of(source, codec="x264,x265", preset="ultrafast")
    settings = Encoder(codec="x264,x265", preset="ultrafast"), NONE
    batch = jndenc.Batch(workers=1, chunk_seconds=2)
    layout = Ladder(segment=1, rungs=1)
    (file,) = jndenc.encode_batch(
        source, tmp_path / "b", *settings, batch=batch, ladder=layout
    ).files
    assert (file.chunks, file.frames) == (3, alone.frames)
    for number in (0, 1):
        ours, theirs = whole(alone.output, number), whole(tmp_path / "b/in", number)
        assert [f.time for f in decode(ours)] == [f.time for f in decode(theirs)]
        assert rms(read_plane(ours) - read_plane(theirs)) < 3


def test_no_frame_is_decoded_after_it_is_shown():
    chance = random.Random(0)
    for _ in range(200):
        times = np.cumsum([0, *chance.choices([40, 40, 900], k=8)]).tolist()
        shown = [times[place] for place in (0, 4, 2, 1, 3, 8, 6, 5, 7)]
        decoded = fragments.decoding_times(shown, 80)
        assert decoded[0] == 0 and min(np.diff(decoded)) > 0
        assert min(np.subtract(shown, decoded)) + 80 >= 0


@pytest.mark.parametrize("stream", ["-vf setpts", "-af asetpts"])
def test_an_absurd_gap_is_refused_before_any_encode(tmp_path, stream):
    jump = f"{stream}=PTS+gte(T\\,0.5)*1e6/TB -fps_mode passthrough -c:a flac"
    source = made(tmp_path / "in.mkv", f"{PICTURE}:d=1 -f lavfi -i sine=d=1 {jump}")
    with pytest.raises(jndenc.InputError, match=r"its times jump by 277\.8 h at 0:0"):
        ladder_of(source)


def test_ffmpeg_ends_when_its_parent_is_killed():
    endless = [*ffmpeg.QUIET, "-re", "-f", "lavfi", "-i", "sine", "-f", "null", "-"]
    code = f"from jndenc import ffmpeg; p = ffmpeg.Process({endless}); print(p.child.pid); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", code], **pipes) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 20
    try:
        while child.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline, child.kill()
            time.sleep(0.01)
    except psutil.NoSuchProcess:
        pass


@pytest.mark.parametrize(
    ("text", "tag"),
    [("ger", "de"), ("deu", "de"), ("pt_br", "pt-BR"), ("chi", "zh"), ("yue", "yue"),
     ("eng,fra", "en"), (None, "und"), ("Klingon?", None), ("zzq", None)],
)  # fmt: skip
def test_languages_get_their_shortest_tags(text, tag):
    assert language_tag(text) == tag


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    """Sound in Spanish with a description, in English as 5.1, in Spanish, and a commentary."""
    folder = tmp_path_factory.mktemp("programme")
    (folder / "a.srt").write_text("1\n00:00:00,200 --> 00:00:00,500\n<i>x < 3</i> & y --> z\n")
    (folder / "font.ttf").write_bytes(b"font")
    maps = "-map 0 -map 1 -map 1 -map 1 -map 1 -map 2 -map 2 -c:a aac -c:a:1 ac3 -ac:a:1 6"
    marks = "-disposition:a:0 visual_impaired -disposition:a:1 default -disposition:a:3 comment"
    marks += " -disposition:s:0 hearing_impaired -disposition:s:1 forced"
    names = ["-metadata:s:a:3", 'title=A "B",\n<C> & é', "-metadata:s:t", "mimetype=font/ttf"]
    for stream, code in zip(
        ("a:0", "a:1", "a:2", "s:0"), ("spa", "eng", "spa", "fre"), strict=True
    ):
        names += [f"-metadata:s:{stream}", f"language={code}"]
    options = "-i", folder / "a.srt", *maps.split(), *marks.split(), "-attach", folder / "font.ttf"
    return ladder_of(make_clip(folder / "in.mkv", *options, *names, audio=True, seconds=2), rungs=2)


def test_tracks_are_offered_by_language_and_purpose(programme):
    (warning,) = programme.warnings
    assert warning.startswith("dropped attachment")
    media = tags(programme.output, "MEDIA")
    usual = [tag for tag in media if tag["GROUP-ID"] == "audio"]
    assert [(t["NAME"], t["LANGUAGE"], t["DEFAULT"]) for t in usual] == [
        ("en", "en", "YES"),
        ("es", "es", "NO"),
        ("es (audio description)", "es", "NO"),
        ("A 'B', <C> & é", "und", "NO"),
    ]
    assert usual[2]["CHARACTERISTICS"] == "public.accessibility.describes-video"
    deaf, forced = media[-2:]
    assert (deaf["LANGUAGE"], deaf["FORCED"], forced["FORCED"]) == ("fr", "NO", "YES")
    assert "describes-music-and-sound" in deaf["CHARACTERISTICS"]
    groups = [*sets(programme.output, "audio"), *sets(programme.output, "text")]
    assert [(g.get("lang"), g.find("{*}Role").get("value")) for g in groups] == [
        *[("en", "main")] * 2,
        *[("es", "main"), ("es", "description"), ("und", "commentary")],
        *[("fr", "caption"), ("und", "forced-subtitle")],
    ]
    assert groups[4].find("{*}Label").text == usual[3]["NAME"]


def test_surround_has_a_group_of_its_own_beside_stereo(programme):
    channels = {}
    for tag in tags(programme.output, "MEDIA")[:8]:
        channels.setdefault(tag["GROUP-ID"], []).append(tag["CHANNELS"])
    assert list(channels.values()) == [["2", "1", "1", "1"], ["6", "1", "1", "1"]]
    assert [tag["AUDIO"] for tag in tags(programme.output, "STREAM-INF")][::2] == list(channels)


def test_cues_keep_all_their_text(programme):
    head, cue = (programme.output / "text-0.vtt").read_text().split("\n\n")
    assert head == "WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000"
    assert re.fullmatch(r"00:00.20\d --> 00:00.50\d\n<i>x &lt; 3</i> &amp; y --&gt; z\n", cue)
    cues = "WEBVTT\n\n00:01.000 --> 00:02.000\na\n\nb\n\n00:03.000 --> 00:04.000\n\n"
    assert corrected_vtt(cues).endswith("\n\n00:01.000 --> 00:02.000\na\nb\n")


@pytest.mark.parametrize(
    ("name", "old", "new", "rule"),
    [
        ("master.m3u8", 'LANGUAGE="es"', 'LANGUAGE="spa"', "RFC 5646"),
        ("master.m3u8", 'CHANNELS="6"', 'CHANNELS="2"', "other channels"),
        ("master.m3u8", ",mp4a.40.2", "", "other codecs"),
        ("master.m3u8", "RANGE=SDR", "RANGE=PQ", "Apple 9.16"),
        ("master.m3u8", ":BANDWIDTH=", ":BANDWIDTH=1", "Apple 1.26"),
        ("master.m3u8", "DEFAULT=NO", "DEFAULT=YES", "defaults"),
        ("master.m3u8", "I-FRAME-STREAM-INF", "OTHER", "Apple 6.1"),
        ("media_1.m3u8", "EXTINF:1.0", "EXTINF:1.1", "Apple 8.1"),
        ("media_2.m3u8", "DURATION:1", "DURATION:2", "Apple 8.2"),
        ("text-0.vtt", "X-TIMESTAMP", "", "Apple 5.3"),
        ("manifest.mpd", '"description"', '"main"', "language or role"),
        ("manifest.mpd", ' d="', ' d="1', "other segments"),
    ],
)
def test_the_read_back_finds_each_broken_rule(programme, tmp_path, name, old, new, rule):
    folder = shutil.copytree(programme.output, tmp_path / "copy")
    text = (folder / name).read_text("utf-8")
    (folder / name).write_text(text.replace(old, new), "utf-8")
    assert rule in "".join(Conformance(folder, [range(25), range(25, 50)]).faults())


@pytest.mark.parametrize(
    ("codec", "string"),
    [("flac", "fLaC"), ("libopus", "Opus"), ("eac3", "ec-3"), ("libmp3lame", "mp4a.40.34")],
)
def test_copied_sound_comes_first_and_has_aac_beside_it(tmp_path, codec, string):
    source = make_clip(tmp_path / "in.mkv", "-c:a", codec, "-ar", 48000, audio=True, seconds=2)
    result = ladder_of(source, audio="copy")
    found = [tag["CODECS"].partition(",")[2] for tag in tags(result.output, "STREAM-INF")]
    assert found == [string, "mp4a.40.2"] and not result.warnings
    with av.open(str(source)) as before, av.open(str(whole(result.output, 1))) as after:
        assert list(map(bytes, before.demux(audio=0))) == list(map(bytes, after.demux(audio=0)))


def test_copied_sound_that_ends_early_is_filled_with_silence(tmp_path):
    source = made(tmp_path / "in.mp4", f"{PICTURE}:d=2 -f lavfi -i sine=d=1")
    result = ladder_of(source, audio="copy")
    assert "it ends early" in result.warnings[0]
    with av.open(str(whole(result.output, 1))) as sound:
        assert sum(f.samples / f.sample_rate for f in sound.decode()) == pytest.approx(2, abs=0.06)


def caption_message(triplets):
    body = b"\xb5\x00\x31GA94\x03" + bytes([0x40 | len(triplets) // 3, 0xFF]) + triplets + b"\xff"
    return b"\0\0\1\x06\x04" + bytes([len(body)]) + body + b"\x80"


def test_captions_are_declared_by_their_services(tmp_path):
    assert not caption_services(caption_message(b"\xfc\x80\x80\xfa\x00\x00"))
    raw = make_clip(tmp_path / "raw.h264", "-bf", 0, "-x264-params", "slices=1")
    message = caption_message(b"\xfc\x94\x20\xfd\x1c\x20\xff\x02\x41")
    raw.write_bytes(
        re.sub(rb"\x00\x00\x01[\x41\x65]", lambda found: message + found[0], raw.read_bytes())
    )
    run_ffmpeg("-r", 25, "-i", raw, "-c", "copy", tmp_path / "in.mp4")
    out = ladder_of(tmp_path / "in.mp4").output
    assert [tag["INSTREAM-ID"] for tag in tags(out, "MEDIA")] == ["CC1", "CC4", "SERVICE2"]
    assert tags(out, "STREAM-INF")[0]["CLOSED-CAPTIONS"] == "captions"
    values = [found.get("value") for found in sets(out, "video")[0].findall("{*}Accessibility")]
    assert values == ["CC1=und;CC4=und", "2=lang:und"]


@pytest.fixture(scope="module")
def two_codecs(tmp_path_factory):
    source = write_y4m(tmp_path_factory.mktemp("two") / "in.y4m", sharp_shots([40, 35]))
    return ladder_of(source, rungs=3, codec="av1, x264", preset="veryfast,12")


def test_each_codec_has_its_rungs_at_the_same_scores(two_codecs):
    result = two_codecs
    assert [rung.codec for rung in result.rungs] == ["libsvtav1"] * 3 + ["libx264"] * 3
    scores = [rung.jnd for rung in result.rungs]
    assert scores[3:] == pytest.approx(scores[:3], rel=0.2)
    variants = tags(result.output, "STREAM-INF")
    assert variants[0]["CODECS"].startswith("avc1")
    assert max(variants, key=lambda tag: int(tag["SCORE"]))["CODECS"] == result.rungs[0].codecs
    assert [len(group.findall("{*}Representation")) for group in sets(result.output, "video")] == [
        3,
        3,
    ]


def test_the_codecs_share_one_decode(tmp_path, monkeypatch):
    source = make_clip(tmp_path / "in.mp4", seconds=1)
    opened = []
    again = Source.again
    monkeypatch.setattr(Source, "again", lambda source: opened.append(source) or again(source))
    # With one CRF allowed, nothing is encoded again. Each codec reads its own excerpts.
    ladder_of(source, codec="x264,x265", preset="ultrafast", target="jnd:min-crf=30:max-crf=30")
    assert len(opened) == 2 + 1


def test_the_plain_command_has_both_codecs(two_codecs, tmp_path):
    out = two_codecs.output
    command = [word.replace(str(out), str(tmp_path)) for word in two_codecs.command[1:]]
    run_ffmpeg(*command)
    assert [len(group.findall("{*}Representation")) for group in sets(tmp_path, "video")] == [3, 3]


def test_hdr_has_sdr_beside_it_with_a_second_codec(tmp_path):
    source = make_clip(tmp_path / "in.mp4", *HDR.split())
    out = ladder_of(source, codec="x265,x264", preset="ultrafast").output
    assert [tag["VIDEO-RANGE"] for tag in tags(out, "STREAM-INF")] == ["SDR", "PQ"]
    hdr, sdr = (group.findall("{*}EssentialProperty") for group in sets(out, "video"))
    assert [found.get("value") for found in hdr] == ["9", "16", "9"] and not sdr


def test_each_listed_key_frame_decodes_from_its_bytes_alone(two_codecs):
    out = two_codecs.output
    offered = tags(out, "I-FRAME-STREAM-INF")
    assert {tag["CODECS"][:4] for tag in offered} == {"av01", "avc1"}
    for tag in offered:
        text = (out / tag["URI"]).read_text()
        header = (out / re.search('MAP:URI="(.*)"', text)[1]).read_bytes()
        ranges = re.findall(r"BYTERANGE:(\d+)@0\n(.+)", text)
        assert len(ranges) == 3
        for second, (count, name) in enumerate(ranges):
            data = (out / name).read_bytes()[: int(count)]
            with av.open(io.BytesIO(header + data)) as container:
                packet = next(container.demux())
                (frame,) = [*packet.decode(), *container.streams[0].decode(None)]
            assert frame.time == second and data.endswith(bytes(packet))


def test_thumbnails_show_each_segments_first_frame(tmp_path):
    levels = np.arange(103) * 37 % 200 + 20
    frames = [np.full((48, 64), level) for level in levels for _ in range(8)]
    source = write_y4m(tmp_path / "in.y4m", frames, rate=16)
    ladder = ladder_of(source, segment=0.5, preset="ultrafast").output
    levels = np.median(read_plane(whole(ladder, 0))[::8], axis=(1, 2))
    out = ladder / "thumbnails"
    cues = re.findall(r"(\S+) --> (\S+)\n(.+)#xywh=(.+)", (out / "index.vtt").read_text())
    assert (cues[0][0], cues[-1][1]) == ("00:00:00.000", "00:00:51.500")
    assert all(cue[1] == following[0] for cue, following in itertools.pairwise(cues))
    for level, (*_, name, box) in zip(levels, cues, strict=True):
        x, y, width, height = map(int, box.split(","))
        tile = Image.open(out / name).convert("L").crop((x, y, x + width, y + height))
        assert np.median(tile) == pytest.approx((level - 16) * 255 / 219, abs=3)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--codec x264,libx264", "twice"),
        ("--codec x264,av1 --preset fast,slow", "slow is for none"),
        ("--codec x264,av1 --encoder-params aq-mode=2", "one encoder's own"),
    ],
)
def test_settings_that_fit_no_codec_are_refused(cli, clip, tmp_path, options, said):
    assert said in cli("ladder", clip, tmp_path / "out", *options.split()).err
    assert "only a ladder" in cli("encode", clip, tmp_path / "a.mp4", *options.split()).err
