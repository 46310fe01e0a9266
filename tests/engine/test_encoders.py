import ast
import json
import re
from importlib import resources
from pathlib import Path

import pytest

from jndenc.calibration import FORMAT_VERSION, load_calibration
from jndenc.encoders import encoder_named, find_encoder, joinable_names

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("word", "name", "kind"),
    [
        ("x264", "libx264", "X264"),
        ("hevc", "libx265", "X265"),
        ("libsvtav1", "libsvtav1", "SvtAv1"),
        ("vp9", "libvpx-vp9", "Vp9"),
        ("mpeg4", "mpeg4", "VideoEncoder"),
    ],
)
def test_an_encoder_is_found_by_any_of_its_names(word, name, kind):
    found = find_encoder(word)
    assert (found.name, type(found).__name__) == (name, kind)


def test_nothing_else_asks_which_encoder_it_has():
    sources = [path for part in ("jndenc", "filters", "rc") for path in (ROOT / part).rglob("*.py")]
    asking = [
        f"{path}:{node.lineno}"
        for path in sources
        if path.parent.name != "encoders"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare)
        and re.search(r"'(lib)?(x26[45]|svtav1|vpx|aom)[\w-]*'", ast.unparse(node))
    ]
    assert len(sources) > 100 and not asking


@pytest.mark.parametrize("name", joinable_names())
def test_each_encoder_has_a_whole_calibration(name):
    own = encoder_named(name).calibration
    stored = json.loads((resources.files("jndenc.calibration") / f"{own}.json").read_text())
    assert stored["format_version"] == FORMAT_VERSION
    calibration = load_calibration(own)
    for section, values in stored.items():
        if isinstance(values, dict):
            assert values.items() <= vars(getattr(calibration, section)).items()
    assert {len(row) for row in vars(calibration.guard_network).values()} == {16}
