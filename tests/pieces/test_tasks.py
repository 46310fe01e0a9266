import json
import pickle
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import photo

import jndenc
from jndenc import Batch, Encoder, Jpeg, Ladder, Processing
from jndenc.core.records import from_json, to_json
from jndenc.farm.forecast import Estimate, EstimateFile
from jndenc.farm.items import Item, VideoSettings
from jndenc.pieces.executors import InProcess, ProcessPool
from jndenc.pieces.task import packed, result_in, run_packed


@dataclass
class Judge:
    bonus: float

    def __call__(self, source, coded):
        return self.bonus


def video(encoder=None, processing=None, **more):
    return Item(
        "/a\udcff.mp4",
        "a.mp4",
        VideoSettings(encoder or Encoder(), processing or Processing()),
        **more,
    )


def through_json(record):
    custom = []
    text = json.dumps(to_json(record, custom))
    return from_json(type(record), json.loads(text), custom), custom


@pytest.mark.parametrize(
    "item",
    [
        video(),
        video(Encoder(crf=20, params=None, size="25MB"), Processing(stages=("temporal",))),
        video(Encoder(bitrate=np.float32(2e6)), Processing(strength=Fraction(1, 2))),
        video(ladder=Ladder(rungs=np.int64(2))),
        Item("/a.png", "a.jpg", Jpeg(level=2.0, strip=1, regional=np.True_)),
        Item("/a.srt", "a.srt", None),
    ],
)
def test_settings_of_any_accepted_type_come_back_equal(item):
    task = EstimateFile(item, Batch(chunk_seconds=float("inf")), 1)
    assert through_json(task) == (task, [])


def test_own_code_stays_out_of_the_json():
    stage = jndenc.Stage("mine", filter=lambda frame: frame.luma)
    model = jndenc.Model("flat", np.ones_like)
    target = jndenc.Target(score=Judge(1), at_least=1)
    item = video(Encoder(target=target), Processing(stages=("temporal", stage), model=model))
    assert through_json(item) == (item, [target, stage, model])


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"versions": "jndenc 0.0"}, "unfit"),
        ({"record": "subprocess:Popen"}, "error"),
        ({"record": "jndenc.__main__:main"}, "error"),
        ({"record": "jndenc.media.source:Source"}, "error"),
    ],
)
def test_a_worker_runs_only_the_tasks_of_its_own_version(change, kind):
    message, _ = packed(EstimateFile(video(), Batch(), 1))
    changed = json.dumps(json.loads(message) | change)
    assert result_in(run_packed(changed, pickle.dumps([]))).kind == kind


@pytest.mark.parametrize("kind", [InProcess, ProcessPool])
def test_jobs_get_their_results_in_order_and_failures_too(tmp_path, kind):
    def task(name):
        item = Item(str(tmp_path / name), f"{name}.jpg", Jpeg(method="paper"))
        return EstimateFile(item, Batch(), 1)

    sizes = {}
    for name, side in (("a.png", 200), ("b.png", 32)):
        Image.fromarray(photo(side, side)).save(tmp_path / name)
        output = Path(tmp_path, f"{side}.jpg")
        sizes[name] = jndenc.compress_photo(tmp_path / name, output, Jpeg(method="paper")).bytes
    (tmp_path / "c.png").write_text("no photo")
    results = []

    def job(first):
        results.append((yield [task(first), task("b.png")]))
        results.append((yield [task("c.png")]))

    ended = []
    with kind(2) as executor:
        executor.run([job("a.png")], ended.append)
    estimates, (failure,) = results
    assert all(isinstance(estimate, Estimate) for estimate in estimates) and len(ended) == 3
    assert [estimate.bytes for estimate in estimates] == list(sizes.values())
    assert failure.kind == "error" and "c.png" in failure.message
