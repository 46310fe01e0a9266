import pytest

from jndenc import UsageError
from jndenc.core import machine
from jndenc.core.streaming import core_count, one_core, worker_count

GIB = 1 << 30


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Makes a machine of 64 cores, with these control groups."""

    def make(own_groups, files):
        for name, text in {"own": own_groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.delenv("JNDENC_THREADS", raising=False)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine.system, "visible_cores", lambda: 64)
    for name in ("_quotas", "usable_memory"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    return make


VERSION_1 = {"cpu/cpu.cfs_quota_us": 400000, "cpu/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("own_groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/pod/job:1", {"pod/cpu.max": "800000 100000", "pod/job:1/cpu.max": "max 100000"}, 8),
        ("5:memory:/a\n4:cpu,cpuacct:/docker/unseen", VERSION_1, 4),
        ("4:cpu:/", VERSION_1 | {"cpu/cpu.cfs_quota_us": -1}, 64),
    ],
)
def test_a_quota_limits_the_cores(container, own_groups, files, cores):
    container(own_groups, files)
    assert core_count() == cores


@pytest.mark.parametrize(
    ("own_groups", "file"),
    [("0::/a", "memory.max"), ("3:memory:/", "memory/memory.limit_in_bytes")],
)
def test_workers_fit_in_the_memory_unless_their_number_is_set(
    container, monkeypatch, own_groups, file
):
    container(own_groups, {file: GIB})
    assert [worker_count(size) for size in (1, GIB / 20, 9 * GIB)] == [64, 5, 1]
    monkeypatch.setenv("JNDENC_THREADS", " 12 ")
    assert (worker_count(GIB), worker_count(GIB, cores_each=4)) == (12, 3)
    with one_core():
        assert worker_count(1) == 1


@pytest.mark.parametrize("text", ["many", "-1", "2.5", "²", "99999", "1" * 5000])
def test_a_bad_number_of_threads_is_named(monkeypatch, text):
    monkeypatch.setenv("JNDENC_THREADS", text)
    with pytest.raises(UsageError, match=r"JNDENC_THREADS is .*whole number"):
        core_count()
