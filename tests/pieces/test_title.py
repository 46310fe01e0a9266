import numpy as np
import pytest
from support import run_ffmpeg, write_y4m

from jndenc.media.source import Source
from jndenc.pieces.title import Title, with_or_without_seeking

RUNS = [range(0, 3), range(31, 34), range(34, 37), range(87, 90)]
# An AVI with B frames has a false index, and the MPEG-TS does not start at 0.
FILES = {"a.mp4": (), "a.mkv": (), "a.ts": ("-output_ts_offset", 20), "a.avi": ()}


@pytest.fixture(scope="module", params=FILES)
def counter(request, tmp_path_factory):
    """Each frame's level is 20 more than twice its number."""
    folder = tmp_path_factory.mktemp("counter")
    frames = write_y4m(folder / "a.y4m", [np.full((48, 64), 20 + 2 * n) for n in range(90)])
    coding = "-c:v", "libx264", "-qp", 1, "-g", 20, "-sc_threshold", 0, *FILES[request.param]
    run_ffmpeg("-i", frames, *coding, folder / request.param)
    with Source(folder / request.param) as video:
        yield video


def numbers(runs):
    return [[round((frame.planes[0].mean() - 20) / 2) for frame in run] for run in runs]


@pytest.mark.parametrize("graph", [None, "hflip", "hflip,framestep=1"])
def test_runs_are_read_exactly(counter, graph):
    def read(seeks):
        return numbers(Title(counter, graph, seeks=seeks).read(RUNS))

    assert with_or_without_seeking(read) == list(map(list, RUNS))


@pytest.mark.parametrize("graph", [None, "hflip", "hflip,framestep=1"])
def test_excerpts_lie_near_their_place(counter, graph):
    runs = [range(0, 5), range(31, 36), range(65, 70)]
    # An AVI's times are those of decoding.
    slack = 3 if counter.path.suffix == ".avi" else 0
    for run, read in zip(runs, numbers(Title(counter, graph).even_excerpts(runs)), strict=True):
        assert read == list(range(read[0], read[0] + 5)) and abs(read[0] - run.start) <= slack


def test_a_graph_that_trims_leaves_some_excerpts_empty(counter):
    runs = [range(0, 5), range(65, 70)]
    assert numbers(Title(counter, "trim=end=1").even_excerpts(runs)) == [[0, 1, 2, 3, 4], []]
