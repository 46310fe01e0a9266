"""What was written against a release keeps working. `scripts/record_release.py` records one."""

import json
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image
from support import noisy_pan, photo, read_plane, write_y4m

import jndenc
from jndenc import Encoder, Processing
from jndenc.farm import state
from jndenc.farm.items import Item, VideoSettings
from jndenc.ladder.job import Layout

TESTS = Path(__file__).parent
RECORDER = runpy.run_path(str(TESTS.parent / "scripts/record_release.py"))
RELEASES = {
    path.stem.removeprefix("release-"): json.loads(path.read_text("utf-8"))
    for path in sorted(TESTS.glob("data/release-*.json"))
}


def each(section):
    cases = [(version, name) for version, r in RELEASES.items() for name in r.get(section, ())]
    return pytest.mark.parametrize(("version", "name"), cases)


def includes(now, old):
    """Records may have gained fields, at any depth."""
    if isinstance(old, dict):
        return all(key in now and includes(now[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(now) == len(old) and all(map(includes, now, old))
    return now == old


def unpickled_class(module, name):
    return pickle.loads(f"c{module}\n{name}\n.".encode())


@each("parameters")
def test_names_keep_their_arguments_and_records_their_fields(version, name):
    """A result record's fields are also those of its JSON."""
    found = getattr(jndenc, name)
    assert name in jndenc.__all__
    assert unpickled_class(RELEASES[version]["modules"][name], name) is found
    if name.endswith("Error"):
        assert issubclass(found, jndenc.JndencError)
        return
    old = RELEASES[version]["parameters"][name]
    now = RECORDER["parameters"](name)
    positional = [parameter for parameter in old if parameter[0] != "*"]
    assert now[: len(positional)] == positional and set(old) <= set(now)
    if not name.endswith("Result"):
        assert all("=" in parameter for parameter in set(now) - set(old))


@each("flags")
def test_commands_keep_their_flags(version, name):
    assert set(RELEASES[version]["flags"][name]) <= set(RECORDER["flags"]()[name])


@each("pickles")
def test_pickles_load(version, name):
    pickled, fields = RELEASES[version]["pickles"][name]
    record = pickle.loads(pickled.encode("latin-1"))
    assert type(record).__name__ == name
    assert includes(RECORDER["fields"](record), fields)


def test_pickles_of_the_first_release_load():
    encoded, wrapped, encoder = pickle.loads(RELEASES["0.1.0"]["pickle"].encode())
    assert (encoded.shots[0].crf, wrapped.shots, encoder) == (20, (), Encoder(crf=20))
    assert unpickled_class("jndenc.scoring.result", "Spot")(1.5, 2, 3, 4).frame == 2


def test_a_pickle_loads_before_jndenc_is_imported():
    pickled = RELEASES["0.2.0"]["pickles"]["Comparison"][0].encode()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).clips[0].outcomes[0].stages)"
    assert subprocess.check_output([sys.executable, "-c", code], input=pickled) == b"('text',)\n"


@each("fingerprints")
def test_settings_keep_their_fingerprints(version, name):
    assert RECORDER["fingerprints"]()[name] == RELEASES[version]["fingerprints"][name]


def write_version_1(path, record):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"format_version": 1, **record}))


def test_a_finished_batch_is_unchanged(tmp_path):
    keys = RELEASES["0.2.0"]["fingerprints"]
    # A receipt as both releases stored it; only the output's size and time are of today.
    (tmp_path / "in.mp4").write_bytes(b"video")
    outcome = {"name": "in.mp4", "kept": False, "larger": False, "bytes": 5, "warnings": []}
    receipt = {"key": keys["default"], "source": "/absent/in.mp4"}
    receipt |= {"files": [["in.mp4", state.stamp(tmp_path / "in.mp4")]], "outcome": outcome}
    write_version_1(tmp_path / ".jndenc/done/20/208120424a36b3d542dec6f7.json", receipt)
    item = Item("/absent/in.mp4", "in.mp4", VideoSettings(Encoder(), Processing()))
    place = state.Place(tmp_path, item)
    assert place.finished(keys["default"], overwrite=False).bytes == 5
    assert place.finished(keys["filtered"], overwrite=False) is None


@pytest.mark.parametrize("line", (TESTS / "data/outcomes-1.jsonl").read_text().splitlines())
def test_a_receipt_of_version_1_opens_whole(tmp_path, line):
    """These outcomes are from 0.3.0: of videos, photos, kept originals, a copy and a ladder."""
    stored = json.loads(line)
    write_version_1(tmp_path / "a.json", {"key": "", "source": "", "files": [], "outcome": stored})
    receipt = state.load(tmp_path / "a.json", state.Receipt)
    assert includes(RECORDER["fields"](receipt.outcome), stored)
    assert (receipt.outcome.score_version, receipt.outcome.is_scored) == (1, "jnd" in stored)
    state.save(tmp_path / "a.json", receipt)
    assert state.load(tmp_path / "a.json", state.Receipt) == receipt


def test_the_first_releases_told_of_damage_and_reasons_only_in_warnings(tmp_path):
    notes = ["the file is cut off, 9 bytes short", "kept the original, since it is no smaller"]
    stored = {"name": "a.mp4", "kept": True, "larger": True, "bytes": 5, "warnings": notes}
    write_version_1(tmp_path / "a.json", {"key": "", "source": "", "files": [], "outcome": stored})
    outcome = state.load(tmp_path / "a.json", state.Receipt).outcome
    assert outcome.damaged and outcome.reason == "it is no smaller"


def test_a_ladders_layout_of_version_1_opens_and_is_stored_alike(tmp_path):
    layout = state.load(TESTS / "data/layout-1.json", Layout)
    assert layout.spans[1] == range(25, 50) and layout.choices[2].size.width == 96
    state.save(tmp_path / "a.json", layout)
    before = json.loads((TESTS / "data/layout-1.json").read_text())
    assert json.loads((tmp_path / "a.json").read_text()).items() >= before.items()


def test_an_interrupted_batch_goes_on_by_its_plan(tmp_path):
    """Its chunk, which other code encoded, is encoded again, and its report is replaced."""
    source = write_y4m(tmp_path / "in.y4m", noisy_pan(75, 48, 64)[1])
    out = tmp_path / "out"
    settings = VideoSettings(Encoder(), Processing(stages=()))
    item = Item(str(source), "in.mkv", settings)
    work = state.Place(out, item).work / state.fingerprint(item)
    # A new plan would have three chunks.
    chunks = [
        {"start": 0, "stop": 20, "lead": 0, "stamps": list(range(23)), "entry": None},
        {"start": 20, "stop": 75, "lead": 3, "stamps": list(range(17, 75)), "entry": 17},
    ]
    write_version_1(work / "plan-1.json", {"chunks": chunks})
    stale = {"versions": "jndenc 0.1.0", "pieces": [], "shots": [], "warnings": []}
    write_version_1(work / "chunk-0-20.json", stale)
    write_version_1(out / "report.jsonl", {"source": "a.mp4", "output": "a.mp4", "status": "kept"})

    batch = jndenc.Batch(workers=1, chunk_seconds=1)
    result = jndenc.encode_batch(source, out, *settings, batch=batch)
    assert [(file.chunks, file.reused_chunks) for file in result.files] == [(2, 0)]
    assert len(read_plane(out / "in.mkv")) == 75
    assert json.loads((out / "report.jsonl").read_text())["status"] == "encoded"


def test_training_goes_on_from_a_checkpoint_of_version_1(tmp_path):
    """The shipped weights, themselves of version 1, spare the repository a checkpoint's size."""
    torch = pytest.importorskip("torch")
    from safetensors.torch import load_file, save_file

    from jndenc.experiments.train import PhotoSet
    from jndenc.models.learned.weights import SHIPPED

    Image.fromarray(photo(48, 56)).save(source := tmp_path / "a.png")
    training = {"size": "small", "codec_steps": 2, "steps": 2, "batch": 2, "crop": 32}
    training |= {"learning_rate": 0.002, "seed": 0}
    facts = {"format_version": 1, **training, "photos": 1}
    facts["photos_digest"] = PhotoSet(source, 32).digest()
    tensors = {f"network/{name}": value for name, value in load_file(SHIPPED).items()}
    tensors["losses"] = torch.tensor([5.0, 4.0])
    save_file(tensors, tmp_path / "w.safetensors.checkpoint", {"jndenc": json.dumps(facts)})
    result = jndenc.train_model(source, tmp_path / "w.safetensors", jndenc.Training(**training))
    assert (result.resumed_at, result.codec_loss) == (2, (5, 4))
