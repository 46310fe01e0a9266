"""A ladder plays in hls.js, dash.js and Shaka Player, which `npm install` fetches."""

import contextlib
import functools
import http.server
import threading
from pathlib import Path

import numpy as np
import pytest
from support import run_ffmpeg, sharp_shots, write_y4m

import jndenc

HERE = Path(__file__).parent
SHAKA = "shaka-player/dist/shaka-player.compiled.js"
SCRIPTS = {
    "hls.js": "hls.js/dist/hls.min.js",
    "dash.js": "dashjs/dist/modern/umd/dash.all.min.js",
    "Shaka, HLS": SHAKA,
    "Shaka, DASH": SHAKA,
}
SECONDS = 4

pytestmark = [
    pytest.mark.skipif(
        not (HERE / "node_modules").exists(), reason="the players are not installed"
    ),
    pytest.mark.parametrize("name", SCRIPTS),
]


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(source, rungs, **settings):
    encoder = jndenc.Encoder(**{"preset": "veryfast", **settings})
    layout = jndenc.Ladder(segment=1, lowest=1, rungs=rungs)
    out = source.with_name("out")
    result = jndenc.encode_ladder(source, out, encoder, jndenc.Processing(stages="none"), layout)
    handler = functools.partial(Quiet, directory=out)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", result
        server.shutdown()


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    """With an audio description in Spanish, and then English in 5.1 and Spanish."""
    folder = tmp_path_factory.mktemp("programme")
    frames = write_y4m(folder / "frames.y4m", sharp_shots([25 * SECONDS]))
    (folder / "a.srt").write_text(f"1\n00:00:00,000 --> 00:00:0{SECONDS},000\nx < 3\n")
    inputs = "-i", frames, "-f", "lavfi", "-i", f"sine=d={SECONDS}", "-i", folder / "a.srt"
    streams = "-map 0 -map 1 -map 1 -map 1 -map 2 -c:v ffv1 -c:a flac -ac:a:1 6"
    marks = "-disposition:a:0 visual_impaired -disposition:a:1 default -disposition:s default"
    tags = [f"-metadata:s:a:{n} language={code}" for n, code in enumerate(("spa", "eng", "spa"))]
    words = " ".join([streams, marks, *tags, "-metadata:s:s language=eng"]).split()
    run_ffmpeg(*inputs, *words, folder / "in.mkv")
    with serving(folder / "in.mkv", rungs=3) as served:
        assert len({rung.height for rung in served[1].rungs}) > 1
        yield served


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """In two codecs. It opens on a still and is white from 3 to 3.4 s; its sound lasts 6 s."""
    folder = tmp_path_factory.mktemp("recording")
    pictures = [np.full((90, 160), 235 if 75 <= n < 85 else 40) for n in range(100)]
    inputs = "-i", write_y4m(folder / "frames.y4m", pictures), "-f", "lavfi", "-i", "sine=d=6"
    still = "-vf", r"select=eq(n\,0)+gte(t\,2.5)", "-fps_mode", "passthrough"
    run_ffmpeg(*inputs, *still, "-c:v", "ffv1", "-c:a", "flac", folder / "in.mkv")
    with serving(folder / "in.mkv", rungs=1, codec="x264,av1", preset="veryfast,12") as served:
        yield served


@contextlib.contextmanager
def loaded(browser, served, name, language=None, before=""):
    """Nothing here awaits a promise, which a stalled player would never settle."""
    with browser.new_page() as page:
        page.set_default_timeout(20_000)
        page.goto(served[0])
        page.add_script_tag(path=HERE / "players.js")
        page.evaluate(before)
        page.add_script_tag(path=HERE / "node_modules" / SCRIPTS[name])
        page.evaluate(
            """([name, language]) => {
              window.video = document.body.appendChild(document.createElement("video"));
              video.muted = true;
              players[name](video, language ?? undefined).then(
                (ready) => (window.player = ready), (error) => problems.push(String(error)));
            }""",
            [name, language],
        )
        page.wait_for_function("(window.player && video.readyState == 4) || problems.length")
        assert page.evaluate("problems") == []
        yield page
        assert page.evaluate("[problems, video.error]") == [[], None]


def play_to_the_end(page, seconds):
    page.evaluate("video.playbackRate = 4, void video.play()")
    # Not `video.ended`: dash.js has a timer of its own for the end, and on a busy machine that
    # pauses the video on its last frame just before the browser would have ended it.
    page.wait_for_function(f"video.currentTime > {seconds} - 0.03")
    assert page.evaluate("video.currentTime") == pytest.approx(seconds, abs=0.1)
    assert page.evaluate("video.webkitAudioDecodedByteCount") > 0


def test_it_plays_to_the_end_across_rungs_and_languages(browser, programme, name):
    rungs = programme[1].rungs
    with loaded(browser, programme, name) as page:
        assert page.evaluate("[player.rungs, player.sound()]") == [len(rungs), "en"]
        for rung, height in ((0, rungs[-1].height), (len(rungs) - 1, 180)):
            page.evaluate(f"player.choose({rung})")
            page.wait_for_function(
                f"showsAt({0.2 + rung / 10}, () => video.videoHeight == {height})", polling=100
            )
        page.wait_for_function("subtitles().includes('x < 3')")
        page.evaluate("void player.chooseSound('es')")
        play_to_the_end(page, SECONDS)


def test_a_viewer_gets_their_language_and_not_its_description(browser, programme, name):
    with loaded(browser, programme, name, "es") as page:
        assert page.evaluate("player.sound()") == "es"


@pytest.mark.parametrize(("before", "codec"), [("", "av01"), ("withoutAv1()", "avc1")])
def test_a_recording_keeps_its_times_in_the_best_codec_that_decodes(
    browser, recording, name, before, codec
):
    with loaded(browser, recording, name, before=before) as page:
        for time, is_white in ((3.1, True), (2.9, False), (3.3, True), (3.5, False)):
            page.wait_for_function(
                f"showsAt({time}, () => isWhite() == {int(is_white)})", polling=100
            )
        play_to_the_end(page, 6)
        assert page.evaluate("player.codec()").startswith(codec)
