import itertools
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jndenc.core.streaming import Workers, neighbourhoods, ordered_map, prefetch, shared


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


def test_steps_in_the_background_do_not_wait_for_more_of_a_live_source():
    live = queue.SimpleQueue()
    with Workers(4, "test") as workers:
        results = workers.map(str, workers.map(abs, iter(live.get, None), 8), 8)
        for number in range(3):
            live.put(-number)
            assert next(results) == str(number)
        live.put(None)


def test_leaving_early_stops_every_step():
    def lazy_step(items):
        yield from workers.map(abs, items, 2)

    before = threading.active_count()
    with Workers(4, "test") as workers:
        results = workers.map(abs, lazy_step(lazy_step(itertools.count())), 2)
        assert next(results) == 0
    assert threading.active_count() <= before


def test_threads_can_share_an_iterator():
    def slowly():
        for number in range(50):
            time.sleep(0.001)
            yield number

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(list, shared(slowly(), 2))) == [list(range(50))] * 2


def test_each_reader_of_a_shared_iterator_gets_its_error():
    for copy in shared((1 / n for n in (1, 0)), 2):
        assert next(copy) == 1
        with pytest.raises(ZeroDivisionError):
            next(copy)
