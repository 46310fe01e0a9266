import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from jndenc.core.streaming import neighbourhoods, ordered_map, prefetch


def test_neighbourhoods_are_slices():
    for length, before, after in itertools.product(range(6), range(4), range(4)):
        items = list(range(length))
        expected = [(items[max(i - before, 0) : i + after + 1], min(i, before)) for i in items]
        assert list(neighbourhoods(items, before, after)) == expected


def test_workers_stay_a_bounded_way_ahead():
    source = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        results = ordered_map(lambda n: n * n, source, pool, 3)
        assert list(itertools.islice(results, 5)) == [0, 1, 4, 9, 16]
    assert next(source) == 8


def test_prefetch_passes_errors_on():
    with pytest.raises(ZeroDivisionError):
        list(prefetch((1 / n for n in (2, 1, 0)), 2))
