"""An encode whose frames are early or late gets a warning, and a merely bad one does not."""

import numpy as np
import pytest
from support import noisy_pan, run_ffmpeg, write_y4m

import jndenc
from jndenc.measure.pairs import open_pairs

PAN = list(noisy_pan(40, 64, 96)[1])


def coded(folder, source, frames, *options):
    """The paths of the `source` frames, and of an encode of the other `frames`."""
    raw = write_y4m(folder / "frames.y4m", frames)
    run_ffmpeg("-i", raw, "-preset", "veryfast", *options, folder / "out.mp4")
    return write_y4m(folder / "in.y4m", source), folder / "out.mp4"


def warnings_of(source, encoded):
    with open_pairs(source, encoded) as pairs:
        pairs.measure()
    return pairs.warnings


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ([0, *range(39)], "is 1 frame late from the start,"),
        ([*range(3, 40), 39, 39, 39], "is 3 frames early from the start,"),
        ([*range(20), *range(21, 40), 39], "is 1 frame early from frame 20 (about 0.8 s),"),
        (
            [*range(10), *range(9, 24), *range(25, 40)],
            "1 frame late from frame 10 (about 0.4 s), then in step again from frame 25",
        ),
    ],
)
def test_a_shift_is_named_with_its_start(tmp_path, order, words):
    (warning,) = warnings_of(*coded(tmp_path, PAN, [PAN[number] for number in order]))
    assert words in warning and "trim both" in warning


@pytest.mark.parametrize(
    ("frames", "options"),
    [
        ([PAN[0]] * 40, []),
        ([np.zeros((64, 96))] * 40, []),
        ([PAN[number // 3] for number in range(40)], []),
        (PAN, ["-crf", 51]),
        (PAN, ["-vf", "tmix=3"]),
        (PAN, ["-vf", "hqdn3d=4:3:60:60"]),
    ],
    ids=["still", "blank", "repeats", "coarse", "blended", "denoised"],
)
def test_no_false_alarm(tmp_path, frames, options):
    assert warnings_of(*coded(tmp_path, frames, frames, *options)) == []


def test_unequal_lengths_say_where_a_frame_was_dropped(tmp_path):
    with pytest.raises(jndenc.InputError, match=r"39 frames against 40 .* early from frame 20"):
        warnings_of(*coded(tmp_path, PAN, PAN[:20] + PAN[21:]))


def test_the_scores_of_a_file_and_of_two_folders_warn(tmp_path):
    source, encoded = coded(tmp_path, PAN[:12], PAN[:1] + PAN[:11])
    assert "1 frame late" in jndenc.score(source, encoded).warnings[0]
    for path, folder in ((source, tmp_path / "sources"), (encoded, tmp_path / "outputs")):
        folder.mkdir()
        path.rename(folder / f"a{path.suffix}")
    result = jndenc.score_folders(tmp_path / "sources", tmp_path / "outputs")
    assert "1 frame late" in result.files[0].warnings[0] and len(result.warnings) == 1
