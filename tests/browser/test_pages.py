"""Every page can be read on a phone, and says what is so."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import run_ffmpeg, sharp_shots, texture, write_y4m

import jndenc

LONG_NAME = "IMG_" + "20240101_long_name_" * 6
QUICK = jndenc.Encoder(preset="ultrafast"), jndenc.Processing(stages="none")
# The texts of the cells with digits that are broken within a word, but for long names.
BROKEN = """[...document.querySelectorAll("td:not(.long)")].filter((cell) => {
  const range = document.createRange();
  range.selectNodeContents(cell);
  const words = cell.textContent.split(" ").length;
  return /\\d/.test(cell.textContent) && range.getClientRects().length > words;
}).map((cell) => cell.textContent)"""
# Each ring's centre, as shares of its picture's width and height.
RINGS = """[...document.querySelectorAll(".ring")].map((ring) => {
  const own = ring.getBoundingClientRect();
  const picture = ring.parentNode.querySelector("img").getBoundingClientRect();
  return [(own.x + own.width / 2 - picture.x) / picture.width,
          (own.y + own.height / 2 - picture.y) / picture.height];
})"""


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp(LONG_NAME[:28])
    paths = {name: folder / f"{name}.html" for name in ("score", "compare", "pool")}
    # From 3 s on, the encode has a fault in its lower right.
    frames = np.array([texture(192, 256, blur=3)] * 20)
    still = write_y4m(folder / f"{LONG_NAME}.y4m", frames, rate=5)
    frames[15:, 136:168, 184:216] = 255
    jndenc.score(still, write_y4m(folder / "b.y4m", frames, rate=5), report=paths["score"])
    # Its picture begins after 100 s.
    late = folder / f"{LONG_NAME}.mkv"
    moving = write_y4m(folder / "moving.y4m", sharp_shots([40], 96, 128))
    timing = "-vf", r"setpts=PTS+gt(N\,0)*100/TB", "-fps_mode", "passthrough"
    run_ffmpeg("-i", moving, *timing, "-c:v", "ffv1", late)
    jndenc.compare(
        late, QUICK[0], crfs=(20, 26, 32), codecs=(), max_frames=12, report=paths["compare"]
    )
    answers = Path(__file__).parents[1] / "data/answers-1.json"
    jndenc.pool_answers(answers, report=paths["pool"])
    jndenc.encode_batch(still, folder / "batch", *QUICK, batch=jndenc.Batch(workers=1, score=True))
    held = jndenc.Encoder(preset="ultrafast", target="jnd=0.5:min-crf=40")
    jndenc.encode_ladder(still, folder / "ladder", held, QUICK[1], jndenc.Ladder(rungs=1))
    return paths | {"batch": folder / "batch/report.html", "ladder": folder / "ladder/index.html"}


@pytest.fixture
def phone(browser, pages):
    with browser.new_context(offline=True, viewport={"width": 390, "height": 800}) as context:

        def opened(name):
            page = context.new_page()
            page.goto(pages[name].as_uri())
            return page

        yield opened


@pytest.mark.parametrize("name", ["score", "compare", "pool", "batch", "ladder"])
def test_it_is_readable_at_390_pixels(phone, name):
    page = phone(name)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.evaluate(BROKEN) == []


def test_a_worst_spot_has_its_time_and_its_mark(phone):
    page = phone("score")
    assert re.match(r"0:03\.\d, frame 1[5-9]", page.inner_text("h3"))
    assert page.evaluate(RINGS)[0] == pytest.approx([200 / 256, 152 / 192], abs=0.1)
    page = phone("compare")
    assert re.search(r"at 1:4[01]\.\d", page.inner_text("h3"))
    assert "Sizes are of the excerpts" in page.inner_text("body")
    for name, count in (("compare", 1), ("batch", 2)):
        rings = np.array(phone(name).evaluate(RINGS))
        assert len(rings) == count and (abs(rings - 0.5) <= 0.501).all()


def test_a_ladders_page_admits_a_miss_and_says_how_to_serve_it(phone):
    page = phone("ladder")
    text = page.inner_text("body")
    assert "misses the target" in text and "meets the target" not in text
    assert "python -m http.server" in text and page.is_hidden("video")
