import random
import re

import pytest

from jndenc import UsageError, ffmpeg
from jndenc.wrapper import graphs
from jndenc.wrapper.arguments import parse, parse_time, takes_value, words

PIECES = [
    ["-y"],
    ["-an"],
    ["-vf", "-i"],
    ["-c:v", "a b"],
    ["-nostats"],
    ["-ss", "-1"],
    ["-b", "1M"],
]


def test_parsing_keeps_every_option_and_is_stable():
    rng = random.Random(0)
    for _ in range(200):
        groups = [rng.choices(PIECES, k=rng.randrange(4)) for _ in range(3)]
        flat = [[word for piece in group for word in piece] for group in groups]
        command = parse([*flat[0], "-i", "-", *flat[1], "-i", "-y", *flat[2], "out"])
        files = (*command.inputs, *command.outputs)
        assert [file.url for file in files] == ["-", "-y", "out"]
        assert sum(len(part.options) for part in (command, *files)) == sum(map(len, groups))
        written = words(command.outputs[0].options)
        assert words(parse([*written, "out"]).outputs[0].options) == written


def test_a_filter_file_may_have_a_byte_order_mark(tmp_path):
    (tmp_path / "graph").write_text("hflip", encoding="utf-8-sig")
    for flag in ("-/vf", "-filter_script:v"):
        options = parse([flag, str(tmp_path / "graph"), "out"]).outputs[0].options
        assert words(options) == ["-filter:v", "hflip"]


@pytest.mark.parametrize(
    ("text", "seconds"), [("5", 5), ("1:02.5", 62.5), ("01:00:01", 3601), ("200ms", 0.2)]
)
def test_times(text, seconds):
    assert parse_time(text) == pytest.approx(seconds)


def test_a_missing_value_is_named():
    with pytest.raises(UsageError, match="-crf"):
        parse(["-i", "in", "-crf"])


def test_switches_are_those_of_ffmpegs_table(tmp_path, monkeypatch):
    """Each option is asked whether it takes the next word, since the table's own text misleads."""
    # -report writes a file.
    monkeypatch.chdir(tmp_path)
    table = ffmpeg.help_text("long").partition("Global options")[2]
    for flag in re.findall(r"^(-\w+)(?:\[\S+\])? {2,}", table, re.MULTILINE):
        missing = "Missing argument" in ffmpeg.run([flag]).stderr
        assert takes_value(flag) == missing, flag


def test_graphs_are_cut_down_to_what_is_linked():
    text = "sws_flags=area;[0:v]drawtext=text='a;[b]',split[x][y];[x]scale=8:8[v];[0:a]anull"
    graph, labels = graphs.with_labels(graphs.chains(text), ["anull"])
    kinds = {"[v]": "video", "[y]": "video", labels[0]: "audio"}
    assert graphs.needed(graph, labels, kinds) == ["sws_flags=area", f"[0:a]anull{labels[0]}"]
    assert graphs.needed(graph, ["[v]"], kinds) == [*graph[:3], "[y]nullsink"]
