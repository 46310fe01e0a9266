"""A user's own stages and scores."""

import numpy as np
import pytest
from PIL import Image
from support import boiling_shots, make_clip, photo, qp_maps, read_plane, rms, write_y4m

import jndenc
from jndenc import Batch, Encoder, Processing, Stage, Target, UsageError
from jndenc.metrics.recognition import box_overlap, finds_all
from jndenc.rc import target
from jndenc.rc.search import Scale, search

LEFT_COARSER = """
import numpy as np
import jndenc

def halves(frame):
    offsets = np.zeros(frame.macroblocks)
    offsets[:, : frame.macroblocks[1] // 2] = 8
    return offsets

left = jndenc.Stage("left", offsets=halves)
"""
DEFAULT = ["reference", "qp-tree", "qp-guard"]


@pytest.fixture
def stage_file(tmp_path):
    path = tmp_path / "My rules.py"
    path.write_text(LEFT_COARSER)
    return path


def left_over_right(path):
    first = qp_maps(path)[0]
    return first[:, :4].mean() - first[:, 4:].mean()


def psnr(source, coded):
    return 20 * np.log10(255 / max(rms(source.astype(float) - coded), 1e-3))


@pytest.mark.parametrize("beside", ["", ",".join(DEFAULT) + ","])
def test_offsets_from_a_file_reach_the_encoder(cli, pan, stage_file, tmp_path, beside):
    done = cli(
        "encode", pan, tmp_path / "o.mp4", "--stages", f"{beside}{stage_file}:left", "--json"
    )
    assert done.json["stages"][-1] == "left"
    assert left_over_right(tmp_path / "o.mp4") == pytest.approx(8, abs=1.5)


def test_it_works_in_a_wrapped_command_and_in_exports(cli, pan, stage_file, tmp_path):
    stages = "--stages", f"{stage_file}:left"
    assert (
        cli("ffmpeg", *stages, "--", "-i", pan, "-c:v", "libx264", tmp_path / "o.mp4").status == 0
    )
    assert left_over_right(tmp_path / "o.mp4") == pytest.approx(8, abs=1.5)
    assert cli("qp", pan, *stages, "--strength", 0.5, "--offsets", tmp_path / "o.npy").status == 0
    assert np.load(tmp_path / "o.npy")[:, :, [0, -1]].mean(axis=(0, 1)).tolist() == [4, 0]


@pytest.mark.parametrize("depth", [8, 10])
def test_a_filter_gets_luma_on_one_scale_and_is_applied_as_it_is(tmp_path, depth):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([3], 40, 56), depth)
    seen = {}

    def invert(frame):
        seen[frame.index] = frame.jnd.shape, frame.luma.dtype, frame.macroblocks
        return 255 - frame.luma

    jndenc.filter_video(source, tmp_path / "o.y4m", Processing(stages=[Stage("x", filter=invert)]))
    assert seen == dict.fromkeys(range(3), ((40, 56), np.float32, (3, 4)))
    total = read_plane(source) + read_plane(tmp_path / "o.y4m")
    assert (total == 255 << depth - 8).all()


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda f: np.zeros((2, 2)), r"shape \(2, 2\).*\(6, 8\)"),
        (lambda f: np.full(f.macroblocks, np.nan), "NaN"),
        (lambda f: np.full(f.macroblocks, 900), "900 QP"),
        (lambda f: None, "NoneType"),
        (lambda f: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_fault_names_the_stage_and_the_frame(pan, tmp_path, result, cause):
    stage = Stage("mine", offsets=lambda f: result(f) if f.index == 5 else np.zeros(f.macroblocks))
    with pytest.raises(UsageError, match=f"stage mine, frame 5: .*{cause}"):
        jndenc.encode(pan, tmp_path / "o.mp4", processing=Processing(stages=[*DEFAULT, stage]))
    assert not list(tmp_path.iterdir())


def test_frames_keep_their_numbers_in_a_search(tmp_path):
    source, seen = write_y4m(tmp_path / "in.y4m", boiling_shots([10, 10], 64, 64)), set()
    stage = Stage("count", filter=lambda frame: seen.add(frame.index) or frame.luma)
    goal = Encoder(target=Target(score=psnr, at_least=0), preset="ultrafast")
    jndenc.encode(source, tmp_path / "o.mp4", goal, Processing(stages=[stage]))
    assert seen == set(range(20))


def test_frames_keep_their_numbers_in_chunks_and_new_code_is_run_again(tmp_path):
    source = make_clip(tmp_path / "in.mp4", "-g", 25, size="64x64", seconds=4)

    def run(step):
        stage = Stage("ramp", filter=lambda frame: 0 * frame.luma + 20 + step * frame.index)
        settings = {
            "processing": Processing(stages=[stage]),
            "batch": Batch(chunk_seconds=1, workers=1),
        }
        return jndenc.encode_batch([source], tmp_path / "out", **settings).files[0].status

    assert [run(1), run(1), run(2)] == ["encoded", "unchanged", "encoded"]
    levels = read_plane(tmp_path / "out/in.mp4").mean(axis=(1, 2))
    np.testing.assert_allclose(levels, 20 + 2 * np.arange(100), atol=3)


def test_a_manifest_never_runs_code(cli, clip, tmp_path):
    (tmp_path / "s.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (tmp_path / "list.csv").write_text(f"input,stages\n{clip},{tmp_path / 's.py'}:left\n")
    done = cli("batch", tmp_path / "list.csv", "--out", tmp_path / "out")
    assert done.status == 2
    assert "a manifest never does" in done.err
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [("1 +", "x", "SyntaxError"), (LEFT_COARSER, "halves", "no stage; it has left")],
)
def test_a_bad_file_is_named(cli, pan, tmp_path, text, name, cause):
    (tmp_path / "s.py").write_text(text)
    done = cli("encode", pan, tmp_path / "o.mp4", "--stages", f"{tmp_path / 's.py'}:{name}")
    assert done.status == 2
    assert "s.py" in done.err
    assert cause in done.err


def test_a_stage_needs_one_function_and_a_name_of_its_own():
    with pytest.raises(UsageError, match="one function"):
        Stage("mine")
    with pytest.raises(UsageError, match="built-in"):
        Processing(stages=[Stage("qp-tree", offsets=abs)])


def test_each_shot_just_meets_a_score_of_ones_own(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", boiling_shots([10, 10], 64, 96))
    result = jndenc.encode(
        source, tmp_path / "o.mp4", Encoder(target=Target(score=psnr, at_least=36))
    )
    assert [36 <= shot.score < 36.6 for shot in result.shots] == [True, True]
    assert not result.warnings


def test_a_photo_just_meets_it_too(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "in.png")
    settings = jndenc.Jpeg(target=Target(score=psnr, at_least=33))
    result = jndenc.compress_photo(tmp_path / "in.png", tmp_path / "o.jpg", settings)
    assert result.score == psnr(photo(), np.asarray(Image.open(tmp_path / "o.jpg")))
    assert 33 <= result.score < 33.6


def test_a_score_out_of_reach_is_a_warning_and_a_bad_one_an_error(pan, tmp_path):
    def run(score):
        goal = Encoder(target=Target(score=score, at_least=1), preset="ultrafast")
        return jndenc.encode(pan, tmp_path / "o.mp4", goal, overwrite=True)

    assert any("out of reach" in note for note in run(lambda *_: 0).warnings)
    with pytest.raises(UsageError, match=r"score, frame 0: .*NaN"):
        run(lambda *_: float("nan"))


@pytest.mark.parametrize("step", [0.01, 1])
def test_the_search_finds_the_edge_of_a_score_that_only_steps(step):
    goal = target.ParsedTarget.parse(Target(score=max, at_least=1))
    for edge in np.random.default_rng(0).uniform(1, 55, 40):
        found = search(lambda crf, edge=edge: float(crf <= edge), goal, Scale(step=step), 26)
        assert 0 <= min(edge, 51) - found <= max(step, 0.5)


def test_machines_are_satisfied_by_the_same_labels_or_overlapping_boxes():
    assert box_overlap((0, 0, 4, 4), (2, 0, 4, 4)) == pytest.approx(1 / 3)
    assert finds_all(["cat", (0, 0, 9, 9)], [(1, 0, 9, 9), "dog", "cat"], 0.5)
    assert not finds_all(["cat", "cat"], ["cat"], 0.5)
    share = jndenc.satisfied_machines([lambda p: [p.max()], lambda p: [p.min()], lambda p: []])
    assert share(np.array([0, 9]), np.array([0, 8])) == pytest.approx(2 / 3)
