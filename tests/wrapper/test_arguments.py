import random

import pytest

from jndenc import UsageError
from jndenc.wrapper.arguments import parse, words
from jndenc.wrapper.keyframes import parse_time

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
    assert parse_time(text, "-ss") == pytest.approx(seconds)


def test_a_missing_value_is_named():
    with pytest.raises(UsageError, match="-crf"):
        parse(["-i", "in", "-crf"])
