import numpy as np
import pytest

from jndenc.pieces import spans
from jndenc.pieces.title import within


def test_excerpts_lie_apart_and_within_the_video():
    for total in range(1, 60):
        frames = [frame for span in spans.excerpts(total, 10, 3) for frame in span]
        assert frames == sorted(set(frames) & set(range(total)))
        assert len(frames) == (min(total // 10, 3) * 10 or total)
    assert spans.excerpts(120, 10, 3) == [range(15, 25), range(55, 65), range(95, 105)]


@pytest.mark.parametrize("seed", range(5))
def test_excerpts_are_drawn_in_proportion_to_their_weights(seed):
    weights = np.random.default_rng(seed).lognormal(0, 2, 120)
    drawn = spans.weighted_excerpts(weights, 4, 20)
    assert sum(drawn.values()) == 20 and list(drawn) == sorted(drawn, key=min)
    for span in spans.between(range(0, 120, 4), 120):
        assert abs(drawn.get(span, 0) - 20 * weights[span].sum() / weights.sum()) < 1


@pytest.mark.parametrize("seed", range(20))
def test_segments_and_their_chunks_hold_every_frame_once(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([0.04, 0.04, 0.04, 0.01, 3], int(rng.integers(8, 400))))
    segments = spans.segments(times, 2, 0.04)
    chunks = spans.chunks_of_segments(segments, int(rng.integers(1, 40)))
    for parts in (segments, chunks):
        assert [n for part in parts for n in part] == list(range(len(times)))
        assert min(map(len, parts)) >= 8
    assert {chunk.start for chunk in chunks} <= {segment.start for segment in segments}


def test_runs_are_taken_from_a_stream():
    runs = [range(12, 14), range(14, 15), range(18, 25)]
    assert list(map(list, within(range(10, 20), runs, first=10))) == [[12, 13], [14], [18, 19]]
