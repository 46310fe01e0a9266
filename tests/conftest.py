import json
import os
import re
import shutil
from types import SimpleNamespace

import pytest
from support import make_clip, noisy_pan, write_y4m

from jndenc.cli import prepare_process, run
from jndenc.core import system

# Whether these lines come depends on the machine's speed, and on which test runs first.
PROGRESS = re.compile(r"^(\d+(/\d+)? \w+(, .*(/s|left|finishing))?|jndenc: compiling .*)\n", re.M)
BROWSERS = ("chromium", "chromium-browser", "google-chrome")


def pytest_configure():
    """The command line's settings for memory and threads make the tests quicker too."""
    prepare_process()


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """15 frames with sound."""
    return make_clip(tmp_path_factory.mktemp("clip") / "clip.mp4", audio=True)


@pytest.fixture
def empty_store(tmp_path_factory, monkeypatch):
    """No comparison of an earlier test run is reused. Compiled kernels are still found."""
    if "NUMBA_CACHE_DIR" not in os.environ:
        monkeypatch.setenv("NUMBA_CACHE_DIR", os.path.dirname(system.cache_folders()[0]))
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return folder / "jndenc" / "comparisons"


@pytest.fixture(scope="session")
def pan(tmp_path_factory):
    """12 frames of a noisy pan."""
    return write_y4m(tmp_path_factory.mktemp("pan") / "pan.y4m", noisy_pan()[1])


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if not program:
        pytest.skip("there is no Chromium or Chrome on PATH")
    with api.sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--autoplay-policy=no-user-gesture-required"]
        with playwright.chromium.launch(executable_path=program, args=flags) as launched:
            yield launched


@pytest.fixture
def cli(capfd):
    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        parsed = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(status=status, out=out, err=PROGRESS.sub("", err), json=parsed)

    return call
