"""A setting is declared once, as a field of a record."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jndenc
from jndenc import Encoder, Jpeg, Processing
from jndenc.farm.items import Item, VideoSettings
from jndenc.farm.state import fingerprint

ROOT = Path(__file__).parents[1]
# Put first in the copy's `Processing`, so that each reader meets them.
NEW_FIELDS = """
    grain_size: int | None = setting(None, "Of the grain.", metavar="PIXELS", panel="Stages")
    denoise: bool = setting(False, "Remove noise first.")
"""
USE_NEW_FIELDS = """
import json, sys
from pathlib import Path
import jndenc
from jndenc.cli import run, split_ffmpeg_arguments
from jndenc.farm.items import Listing, VideoSettings
from jndenc.farm.state import fingerprint

def list_only(sources, out, encoder, processing, jpeg, batch, **_):
    paths = [*map(Path, sources)]
    for item in Listing(paths, Path(out), VideoSettings(encoder, processing), jpeg).items:
        found = item.settings.processing
        seen["rows"].append([found.grain_size, found.denoise])
        seen["fingerprints"].append(fingerprint(item))
    raise jndenc.UsageError("`grain_size` is named")

seen = {"rows": [], "fingerprints": []}
jndenc.encode_batch = list_only
run(["batch", "list.csv", "--out", "out"])
run(["batch", "/absent/in.mp4", "--out", "out", "--grain-size", "3", "--denoise"])
seen["split"] = split_ffmpeg_arguments("--grain-size 3 --denoise -i a.mp4 b.mp4".split())
run(["encode", "--help"])
print(json.dumps(seen))
"""


def key(settings):
    if isinstance(settings, Encoder):
        settings = VideoSettings(settings, Processing())
    return fingerprint(Item("/absent/in.mp4", "in.mp4", settings))


def test_a_new_field_needs_no_other_edit(tmp_path):
    shutil.copytree(ROOT / "jndenc", tmp_path / "jndenc")
    for part in ("filters", "rc"):
        shutil.copytree(ROOT / part, tmp_path / "jndenc" / part)
    module = tmp_path / "jndenc/settings.py"
    first_field = "    stages: str"
    source = module.read_text("utf-8")
    module.write_text(source.replace(first_field, NEW_FIELDS + first_field), "utf-8")
    rows = "input,Grain size,denoise\n/absent/in.mp4,,\n/absent/in.mp4,0,\n/absent/in.mp4,,yes"
    (tmp_path / "list.csv").write_text(rows)

    program = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n{USE_NEW_FIELDS}"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])

    assert "PIXELS" in done.stdout and "Remove noise first." in done.stdout
    assert seen["rows"] == [[None, False], [0, False], [None, True], [3, True]]
    assert seen["split"] == [["--grain-size", "3", "--denoise"], ["-i", "a.mp4", "b.mp4"]]
    assert "--grain-size is named" in done.stderr
    # A finished batch stays finished until the new setting is used.
    assert seen["fingerprints"][0] == key(Encoder())
    assert len(set(seen["fingerprints"])) == 4


@pytest.mark.parametrize(
    ("settings", "released"),
    [
        (Encoder(vf="hflip", audio="none", params="ref=2"), "317a3589fe34653e63f53937"),
        (Encoder(vf=""), "9211d8a81cfb64327d8a3074"),
        (Encoder(target="vmaf=90:min-crf=12.5:max-crf=30"), "446ef1b14cef305d1a938aa4"),
        (Jpeg(target="jnd=0.5:display=phone"), "621eab767900d11c6048ea82"),
    ],
)
def test_fingerprints_are_as_released(settings, released):
    assert key(settings) == released


@pytest.mark.parametrize(
    ("flags", "video", "photo"),
    [
        # A fingerprint holds the text, so its order and spelling count.
        (
            "--satisfied 75 --display tv --max-crf 30 --min-crf 12.5",
            "jnd:min-crf=12.5:max-crf=30:display=tv:satisfied=75",
            None,
        ),
        ("--photo-target jnd --satisfied 75", None, "jnd:satisfied=75"),
        (
            "--target jnd --photo-target jnd=2 --display tv --max-crf 30",
            "jnd:max-crf=30:display=tv",
            "jnd=2:display=tv",
        ),
    ],
)
def test_a_batchs_targets_share_their_flags(cli, monkeypatch, flags, video, photo):
    targets = []

    def record(sources, out, encoder, processing, jpeg, batch, **_):
        targets.extend([encoder.target, jpeg.target])
        raise jndenc.UsageError("seen")

    monkeypatch.setattr(jndenc, "encode_batch", record)
    cli("batch", "a.mp4", "--out", "out", *flags.split())
    assert targets == [video, photo]


@pytest.mark.parametrize("record", [Encoder, Jpeg])
def test_a_target_is_parsed(record):
    target = pickle.loads(pickle.dumps(record(target="jnd=0.5:display=tv"))).parsed_target
    assert (target.metric, target.value, target.viewing.display) == ("jnd", 0.5, "tv")
    assert record().parsed_target is None


def test_a_record_pickled_before_a_field_came_has_its_default():
    older = Jpeg(level=2)
    del vars(older)["target"]
    loaded = pickle.loads(pickle.dumps(older))
    assert loaded.parsed_target is None
    assert key(loaded) == key(Jpeg(level=2))
