"""Scripted viewers take the blind test. They check the page, and are no viewing test."""

import io
import json
import math
import random
import shutil

import numpy as np
import pytest
from PIL import Image
from support import boiling_shots, read_plane, rms, run_ffmpeg, write_y4m

import jndenc
from jndenc.blind.pool import verdict as pool_verdict

# Notes which rows of the clip were last drawn, and shortens the wait for the next drawing.
SPY = """
const real = CanvasRenderingContext2D.prototype.drawImage;
CanvasRenderingContext2D.prototype.drawImage = function (video, x, top, ...rest) {
  window.drawn = { file: video.currentSrc.split("/").pop(), top };
  real.call(this, video, x, top, ...rest);
};
"""
# Takes away the pause after an answer.
HURRY = "const later = setTimeout; window.setTimeout = (action) => later(action, 0);"
NEXT = "() => window.drawn || !document.getElementById('end').hidden"
ANSWER = """switches => {
  if (switches) document.getElementById("show-1").click();
  document.getElementById("pick").click();
  window.drawn = null;
}"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("blind") / "<i>.y4m", boiling_shots([12], 90, 160))


@pytest.fixture(scope="module")
def staircase(source):
    encoder = jndenc.Encoder(preset="veryfast")
    return jndenc.write_blind_test(source, source.parent / "steps", encoder=encoder)


@pytest.fixture(scope="module")
def given(source):
    dark = source.with_name("dark <b>.mp4")
    run_ffmpeg("-i", source, "-vf", "lutyuv=y=val/2,scale=80:46", dark)
    return jndenc.write_blind_test(source, source.parent / "given", [dark])


@pytest.fixture(autouse=True)
def closing(browser):
    """A page that is left open would go on playing."""
    yield
    for context in browser.contexts:
        context.close()


def opened(browser, test, script=HURRY, **device):
    page = browser.new_context(offline=True, **device).new_page()
    page.context.add_init_script(SPY + script)
    page.goto(test.output.as_uri())
    return page


def clips_of(page):
    levels = json.loads(page.text_content("#data"))["levels"]
    return {clip["file"]: (level["jnd"], clip) for level in levels for clip in level["clips"]}


def take(page, sees):
    """A viewer who `sees` a score picks the original, and else tosses a coin."""
    coin, clips, sides = random.Random(1), clips_of(page), []
    page.click("#start")
    while (drawn := page.wait_for_function(NEXT).json_value()) is not True:
        jnd, clip = clips[drawn["file"]]
        sides.append(drawn["top"] != clip["source_top"])
        is_right = sees(jnd) or coin.random() < 0.5
        page.evaluate(ANSWER, sides[-1] == is_right)
    assert set(sides) == {False, True} or len(sides) < 16
    return page.text_content("#verdict")


def saved(page, path):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(path)
    return path


def test_the_staircase_finds_each_viewer_and_their_answers_pool(browser, staircase, tmp_path):
    scores, files = staircase.jnds, []
    viewers = {
        0: "even at the finest",
        scores[3]: f"Use --target jnd={scores[2]:g}",
        math.inf: "could be guesses",
    }
    for threshold, verdict in viewers.items():
        page = opened(browser, staircase)
        assert verdict in take(page, lambda jnd, threshold=threshold: jnd >= threshold)
        files.append(saved(page, tmp_path / f"{threshold}.json"))
    pooled = jndenc.pool_answers([*files, files[0]])
    assert pooled.viewers == 3
    assert json.loads(files[0].read_text())["score_version"] == staircase.score_version
    shares = [round(point["satisfied"]) for point in pooled.curve]
    assert shares == [50] * 3 + [0] * (len(scores) - 3)
    assert pooled.targets == {"50": scores[2], "75": None, "90": None}
    assert f"50% saw a difference even at {scores[0]:g} JND" in pool_verdict(pooled)
    guesses = jndenc.pool_answers(files[2])
    assert not guesses.targets and "could be guesses" in guesses.warnings[0]
    assert "no target" in pool_verdict(guesses)


def test_the_staircase_finds_nearly_every_threshold_and_rarely_trusts_a_guesser(browser, staircase):
    outcomes = opened(browser, staircase).evaluate("""() => {
      let seed = 1;
      const coin = () => (seed = (seed * 48271) % 2147483647) < 2 ** 30;
      const run = (first) => {
        const trials = [];
        for (let level; (level = nextStep(trials, 9)) !== null; )
          trials.push({ level, right: level >= first || coin() });
        return firstSeen(trials, 9) ?? 9;
      };
      return [...Array(10).keys()].map((first) => [...Array(300)].map(() => run(first) - first));
    }""")
    misses = np.abs(outcomes)
    assert (misses[:9] <= 1).mean() > 0.95
    assert (misses[:9] == 0).mean() > 0.8
    assert (misses[9] == 0).mean() > 0.97


def test_given_encodes_get_the_odds_of_guessing(browser, given, tmp_path):
    page = opened(browser, given)
    assert "could tell the original from dark <b>.mp4" in take(page, lambda _: True)
    assert "12 of 12" in page.text_content("#table")
    (pooled,) = jndenc.pool_answers(saved(page, tmp_path / "a.json")).encodes
    assert pooled["odds"] == 2**-12
    assert "could not tell" in take(opened(browser, given), lambda _: False)


def test_by_keyboard_only_the_picture_differs(browser, given):
    page = opened(browser, given)
    page.keyboard.press("Enter")
    levels, texts = [], []
    for key in "12":
        page.keyboard.press(key)
        page.evaluate("window.drawn = null")
        page.wait_for_function(NEXT)
        shot = Image.open(io.BytesIO(page.locator("#picture").screenshot()))
        levels.append(np.mean(shot.convert("L")))
        texts.append(page.inner_text("body").replace("B is", "A is"))
    assert max(levels) > 1.8 * min(levels)
    assert texts[0] == texts[1]
    assert "shown on 160×90 screen pixels" in texts[0]
    page.keyboard.press("Enter")
    assert page.text_content("#count") == "Question 2."


def answer(page, count):
    for _ in range(count):
        page.wait_for_function(NEXT)
        page.evaluate(ANSWER, False)


def test_answers_outlast_a_reload_back_and_a_new_tab(browser, staircase, tmp_path):
    page = opened(browser, staircase)
    page.click("#start")
    answer(page, 2)
    for number, leave in enumerate(
        [page.reload, lambda: (page.goto("about:blank"), page.go_back())]
    ):
        leave()
        page.click("#start")
        assert page.text_content("#count") == f"Question {3 + number}."
        answer(page, 1)
    other = page.context.new_page()
    page.close()
    other.goto(staircase.output.as_uri())
    pooled = jndenc.pool_answers(saved(other, tmp_path / "a.json"))
    assert len(json.loads((tmp_path / "a.json").read_text())["trials"]) == 4
    assert not pooled.targets and "did not finish" in pooled.warnings[0]
    other.click("#anew")
    other.reload()
    assert other.text_content("#start") == "Start"


def test_answers_outlast_a_reload_where_storage_is_forbidden(browser, given):
    refusal = "Object.defineProperty(window, 'localStorage', { get() { throw new Error(); } });"
    page = opened(browser, given, HURRY + refusal)
    take(page, lambda _: True)
    page.reload()
    assert "12 of 12" in page.inner_text("#table")
    # Playwright answers no to the question whether to throw unsaved answers away.
    page.click("#anew")
    page.click("#undo")
    assert page.text_content("#count") == "Question 12."


def test_a_clip_that_fails_loses_no_answer(browser, staircase, tmp_path):
    folder = shutil.copytree(staircase.output.parent, tmp_path / "test")
    page = opened(browser, staircase)
    page.goto((folder / "index.html").as_uri())
    page.click("#start")
    page.wait_for_function(NEXT)
    clips = {path: path.read_bytes() for path in folder.glob("*.mp4")}
    for path in clips:
        path.unlink()
    # The answer is right, so that the next question has another clip.
    drawn = page.evaluate("drawn")
    page.evaluate(ANSWER, drawn["top"] != clips_of(page)[drawn["file"]][1]["source_top"])
    page.wait_for_selector("#error")
    assert len(json.loads(saved(page, tmp_path / "a.json").read_text())["trials"]) == 1
    for path, data in clips.items():
        path.write_bytes(data)
    page.click("#retry")
    page.wait_for_selector("#pick:enabled")
    assert page.text_content("#count") == "Question 2."


def test_only_an_answer_that_was_given_is_recorded(browser, given):
    page = opened(browser, given, script="")
    page.click("#start")
    page.wait_for_selector("#pick:enabled")
    page.focus("#show-1")
    page.keyboard.press("Enter")
    assert page.get_attribute("#show-1", "aria-pressed") == "true"
    assert page.text_content("#count") == "Question 1."
    page.dblclick("#pick", delay=300)
    assert page.text_content("#count") == "Question 2."
    page.keyboard.press("Backspace")
    assert page.text_content("#count") == "Question 1." and page.is_disabled("#undo")
    page.wait_for_selector("#pick:enabled")
    assert page.is_hidden("#error")


@pytest.mark.slow
def test_in_firefox_too(given, tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    from selenium.webdriver.support.wait import WebDriverWait

    options = webdriver.FirefoxOptions()
    options.binary_location = shutil.which("firefox-esr") or shutil.which("firefox") or ""
    if not (options.binary_location and shutil.which("geckodriver")):
        pytest.skip("there is no Firefox with geckodriver on PATH")
    options.add_argument("--headless")
    service = webdriver.FirefoxService(shutil.which("geckodriver"))
    with webdriver.Firefox(options, service) as firefox:

        def press(name):
            WebDriverWait(firefox, 20, 0.05).until(
                lambda _: firefox.find_element("id", name).is_enabled()
            )
            firefox.execute_script(f"document.getElementById('{name}').click()")

        firefox.get(given.output.as_uri())
        for name in ("start", "pick", "pick", "undo", "pick"):
            press(name)
        firefox.refresh()
        for name in ("start", *["pick"] * 10):
            press(name)
        assert " of 12" in firefox.find_element("id", "table").text


def test_on_a_phone_everything_is_in_reach(browser, given):
    size = {"width": 360, "height": 640}
    page = opened(browser, given, viewport=size, has_touch=True, is_mobile=True)
    page.tap("#fill")
    page.tap("#start")
    page.wait_for_function(NEXT)
    for name in ("picture", "show-0", "show-1", "pick", "undo", "save"):
        box = page.locator(f"#{name}").bounding_box()
        assert 0 <= box["x"] <= 360 - box["width"]
        assert 0 <= box["y"] <= 640 - box["height"]
        assert box["height"] >= 40
    page.tap("#show-1")
    page.tap("#pick")
    assert page.text_content("#count") == "Question 2."


def test_a_clip_holds_the_source_nearly_exactly(source, staircase):
    data = staircase.output.read_text().split('id="data">')[1].split("</script>")[0]
    clip = json.loads(data)["levels"][-1]["clips"][0]
    frames = read_plane(staircase.output.with_name(clip["file"]))
    errors = [
        rms(frames[:, clip[top] :][:, :90] - read_plane(source))
        for top in ("source_top", "encode_top")
    ]
    assert errors[0] < 0.8
    assert errors[1] > 4
