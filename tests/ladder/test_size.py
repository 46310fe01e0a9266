import re

import av
import pytest
from support import (
    assert_alike,
    decode,
    describe,
    make_clip,
    run_ffmpeg,
    sharp_shots,
    write_y4m,
)

import jndenc
from jndenc import Encoder, Processing
from jndenc.core.sizes import parse_size

NONE = Processing(stages="none")


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Three seconds, whose sound takes 24 kB."""
    folder = tmp_path_factory.mktemp("film")
    frames = write_y4m(folder / "frames.y4m", sharp_shots([40, 35]))
    coding = "-f lavfi -i anoisesrc=d=3:seed=1 -b:a 64k -preset ultrafast -qp 0"
    run_ffmpeg("-i", frames, *coding.split(), folder / "film.mp4")
    return folder / "film.mp4"


def fitted(film, output, size, processing=NONE, **settings):
    encoder = Encoder(**{"preset": "veryfast", **settings}, size=size)
    return jndenc.encode(film, output, encoder, processing)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("25MB", 25e6),
        ("25 mb", 25e6),
        ("8MiB", 8 << 20),
        ("1,5G", 1.5e9),
        ("8.2M", 8.2e6),
        (900, 900),
    ],
)
def test_sizes_as_people_write_them(text, count):
    assert parse_size(text) == count


@pytest.mark.parametrize("text", ["", "MB", "0", "-1MB", "1,500MB", "25 megs", "nan", "9" * 400])
def test_other_sizes_are_refused(text):
    with pytest.raises(jndenc.UsageError, match="25MB"):
        Encoder(size=text)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.mp4", {"processing": Processing()}),
        ("a.ts", {"params": "keyint=25"}),
        pytest.param("a.mkv", {"codec": "libsvtav1", "preset": "12"}, id="libsvtav1"),
    ],
)
def test_the_file_fills_the_size_with_its_sound_counted(film, tmp_path, name, settings):
    result = fitted(film, tmp_path / name, "180kB", **settings)
    assert 0.93 * 180_000 <= result.output.stat().st_size == result.bytes <= 180_000
    assert not result.warnings and sum(shot.frames for shot in result.shots) == 75
    if name == "a.mp4":
        jndenc.encode(film, tmp_path / "usual.mp4", Encoder(preset="veryfast"))
        assert_alike(result.output, tmp_path / "usual.mp4")


def test_an_impossible_size_names_one_that_works_with_a_smaller_picture(cli, film, tmp_path):
    command = "encode", film, tmp_path / "a.mp4", "--preset", "veryfast", "--stages", "none"
    done = cli(*command, "--size", "5kB")
    assert done.status == 2 and not list(tmp_path.iterdir())
    least = re.search(r"that would do is (\S+)", done.err)[1]
    assert cli(*command, "--size", int(0.97 * parse_size(least))).status == 2
    done = cli(*command, "--size", least)
    assert "scaled down to 192x108" in done.err and "converted to aac:24k" in done.err
    assert (tmp_path / "a.mp4").stat().st_size <= parse_size(least)
    assert len(decode(tmp_path / "a.mp4")) == 75
    assert len(describe(tmp_path / "a.mp4")["streams"]) == 2


def test_a_target_or_a_crf_may_be_met_sooner(film, tmp_path):
    result = fitted(film, tmp_path / "a.mp4", "1MB", target="jnd")
    assert result.bytes < 300_000 and 0.7 < jndenc.score(film, result.output).jnd < 1.05
    result = fitted(film, tmp_path / "b.mp4", "1MB", crf=30)
    assert result.shots[0].crf == 30 and "does not fill" in result.warnings[0]


def test_a_dry_run_forecasts_and_other_jobs_refuse(film, tmp_path):
    encoder = Encoder(preset="veryfast", size="150kB")
    result = jndenc.encode(film, tmp_path / "a.mp4", encoder, NONE, dry_run=True)
    assert 140_000 < result.bytes <= 150_000 and not list(tmp_path.iterdir())
    with pytest.raises(jndenc.UsageError, match="`size` works only"):
        jndenc.compare(film, encoder)


HLG = "format=yuv420p10le,setparams=color_primaries=9:color_trc=18:colorspace=9"


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("-pix_fmt yuv444p10le -c:a aac", "reduced to yuv420p"),
        (f"-vf {HLG} -c:a aac", "tone-mapped"),
        ("-c:a pcm_s16le -ar 8000", "converted to aac"),
    ],
)
def test_it_writes_what_phones_play(tmp_path, options, warning):
    source = make_clip(tmp_path / "in.mov", "-qp", 0, *options.split(), audio=True, seconds=1)
    result = fitted(source, tmp_path / "a.mp4", "50kB")
    frame = decode(result.output)[0]
    assert frame.format.name == "yuv420p" and frame.color_trc in (1, 2)
    assert warning in "".join(result.warnings) and result.bytes <= 50_000
    with av.open(str(result.output)) as container:
        assert container.streams.audio[0].codec_context.name == "aac"
    if warning == "tone-mapped":
        kept = fitted(source, tmp_path / "b.mp4", "50kB", pix_fmt="yuv420p10le")
        assert decode(kept.output)[0].color_trc == 18


def test_hdr_that_is_cut_to_8_bits_is_tone_mapped_and_scored_as_that(tmp_path):
    light = "-c:v libx265 -x265-params log-level=0:max-cll=1000,400"
    source = make_clip(tmp_path / "in.mp4", "-vf", HLG, *light.split())
    encoder = Encoder(codec="x265", preset="ultrafast", pix_fmt="yuv420p", crf=10, vf="hflip")
    batch = jndenc.Batch(workers=1, score=True)
    (file,) = jndenc.encode_batch(source, tmp_path / "out", encoder, NONE, batch=batch).files
    frame = decode(file.output)[0]
    assert frame.color_trc == 1 and "CONTENT_LIGHT_LEVEL" not in str(list(frame.side_data.keys()))
    assert "tone-mapped" in file.warnings[0] and file.jnd < 0.7 and not file.may_delete


def test_a_source_that_fits_does_not_grow(tmp_path):
    source = make_clip(tmp_path / "in.mp4", "-crf", 30, seconds=2)
    assert fitted(source, tmp_path / "a.mp4", "9MB").output.read_bytes() == source.read_bytes()
    flipped = fitted(source, tmp_path / "b.mp4", "9MB", vf="hflip")
    assert 0.9 < flipped.bytes / flipped.source_bytes <= 1 and "held to" in flipped.warnings[-1]


def test_an_original_over_the_size_is_not_kept(film, tmp_path):
    size = int(0.97 * film.stat().st_size)
    settings = Encoder(preset="ultrafast", size=size), NONE
    for status in ("encoded", "unchanged"):
        batch = jndenc.Batch(workers=1, min_saving=90)
        (file,) = jndenc.encode_batch(film, tmp_path, *settings, batch=batch).files
        assert file.status == status and file.bytes <= size
