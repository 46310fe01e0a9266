"""--config and --progress, which every command that does work has."""

import json

import pytest

from jndenc.cli.commands import options_by_command
from jndenc.cli.profiles import profile_words


@pytest.fixture
def profile(tmp_path):
    def write(text, name="profile.toml"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def test_a_profile_gives_what_its_flags_would(cli, clip, profile, tmp_path):
    path = profile(
        '\ufeffcrf = 31\nencoder_params = "bframes=1"\nstages = ["qp-tree"]\njson = true'
    )
    read = cli("encode", clip, tmp_path / "a.mp4", "--config", path)
    flags = "--crf", 31, "--encoder-params", "bframes=1", "--stages", "qp-tree"
    cli("encode", clip, tmp_path / "b.mp4", *flags)
    assert json.loads(read.out)["stages"] == ["qp-tree"]
    assert (tmp_path / "a.mp4").read_bytes() == (tmp_path / "b.mp4").read_bytes()


@pytest.mark.parametrize(
    ("command", "typed", "words"),
    [
        ("encode", "", "--crf=20 --preset=slow"),
        ("encode", "--preset=fast", "--crf=20"),
        ("encode", "--bitrate 1M", "--preset=slow"),
        ("batch", "", "--preset=slow --target=jnd --exclude=a --exclude=b --score"),
        ("plan", "--exclude c --satisfied 90", "--preset=slow --score"),
    ],
)
def test_the_command_line_wins_over_a_table_and_that_over_the_top(profile, command, typed, words):
    table = '[batch]\ntarget = "jnd"\nexclude = ["a", "b"]\nscore = true\nkeep-times = false'
    path = profile(f'crf = 20\npreset = "slow"\n{table}')
    assert profile_words(path, command, options_by_command(), typed.split()) == words.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('presets = "slow"', "'presets' is no option; did you mean 'preset'?"),
        ("[bacth]\ncrf = 1", "did you mean 'batch'?"),
        ("[batch]\nchunk-second = 1", "no option of batch; did you mean 'chunk-seconds'?"),
        ("codec = x265", "line 1"),
        ('overwrite = "no"', "write true or false"),
        ("crf = [20, 21]", "takes one number or text"),
        ("pix-fmt = 'a'\npix_fmt = 'b'", "given twice"),
    ],
)
def test_a_wrong_profile_is_an_error_that_names_it(cli, profile, text, message):
    done = cli("encode", "a.mp4", "b.mp4", "--config", profile(text))
    assert done.status == 2 and "profile.toml: " in done.err and message in done.err


def test_what_a_command_does_not_read_is_named(cli, profile, monkeypatch):
    monkeypatch.setenv("JNDENC_OPTIONS", "--target jnd")
    done = cli("encode", "a.mp4", "b.mp4", "--config", profile("workers = 2"))
    assert "encode does not take workers" in done.err and "JNDENC_OPTIONS is only" in done.err


def test_a_wrapped_command_takes_a_profile(cli, clip, profile, tmp_path):
    first = profile('stages = "none"', "first.toml")
    command = "-i", clip, "--config", first, "--config", profile('stages = "qp-tree"')
    assert cli("ffmpeg", "--json", *command, tmp_path / "a.mp4").json["stages"] == ["qp-tree"]


@pytest.mark.parametrize(
    "words",
    [
        "encode $in $out/a.mp4",
        "score $in $in",
        "batch $in --out $out",
        "ffmpeg -v error -i $in $out/a.mp4",
    ],
)
def test_progress_and_messages_are_json_lines(cli, clip, tmp_path, words):
    command = [w.replace("$in", str(clip)).replace("$out", str(tmp_path)) for w in words.split()]
    done = cli(*command, "--progress", "json")
    lines = [json.loads(line) for line in done.err.splitlines()]
    start, first, *_, end = [line for line in lines if "step" in line]
    assert [start["step"], first["step"], end["step"]] == ["start", command[0], "end"]
    assert 0 < first["done"] <= end["done"] == end["total"] and end["seconds_left"] == 0


def test_an_error_is_a_json_line_too(cli):
    done = cli("encode", "absent.mp4", "b.mp4", "--progress=json")
    last = json.loads(done.err.splitlines()[-1])
    assert last["level"] == "error" and last["message"].startswith("absent.mp4: no such file")
    assert cli("encode", "a.mp4", "b.mp4", "--progress", "xml").status == 2
