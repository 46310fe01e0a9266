"""A ladder plays in hls.js and dash.js. `npm install --prefix tests/browser` fetches them."""

import contextlib
import functools
import http.server
import threading
from pathlib import Path

import pytest
from support import run_ffmpeg, sharp_shots, write_y4m

import jndenc

PLAYERS = Path(__file__).parent / "node_modules"
SECONDS = 4
# Each gives `window.player` the same few functions.
HLS = """video => new Promise(ready => {
  const hls = new Hls({maxBufferLength: 1, maxMaxBufferLength: 1, enableWorker: false});
  hls.on(Hls.Events.ERROR, (_, error) => error.fatal && problems.push(error.details));
  hls.on(Hls.Events.AUDIO_TRACKS_UPDATED, () => ready({
    rungs: hls.levels.length,
    choose: rung => { hls.currentLevel = rung; },
    languages: () => hls.audioTracks.map(track => track.lang),
    chooseSound: number => { hls.audioTrack = number; },
  }));
  hls.loadSource("master.m3u8");
  hls.attachMedia(video);
})"""
DASH = """video => new Promise(ready => {
  const dash = dashjs.MediaPlayer().create();
  dash.updateSettings({streaming: {abr: {autoSwitchBitrate: {video: false}}}});
  dash.on("error", event => problems.push(event.error.message));
  dash.on("streamInitialized", () => ready({
    rungs: dash.getRepresentationsByType("video").length,
    choose: rung => dash.setRepresentationForTypeByIndex("video", rung, true),
    languages: () => dash.getTracksFor("audio").map(track => track.lang),
    chooseSound: number => dash.setCurrentTrack(dash.getTracksFor("audio")[number]),
  }));
  dash.initialize(video, "manifest.mpd", false);
})"""
SCRIPTS = {HLS: "hls.js/dist/hls.min.js", DASH: "dashjs/dist/modern/umd/dash.all.min.js"}


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    if not PLAYERS.exists():
        pytest.skip("the players are not installed")
    folder = tmp_path_factory.mktemp("served")
    frames = write_y4m(folder / "frames.y4m", sharp_shots([25 * SECONDS]))
    (folder / "a.srt").write_text(f"1\n00:00:00,000 --> 00:00:0{SECONDS},000\nHello\n")
    inputs = "-i", frames, "-f", "lavfi", "-i", f"sine=d={SECONDS}", "-i", folder / "a.srt"
    streams = "-map 0 -map 1 -map 1 -map 2 -c:v ffv1 -c:a flac -disposition:s default"
    tags = "-metadata:s:a:0 language=en -metadata:s:a:1 language=de -metadata:s:s language=en"
    run_ffmpeg(*inputs, *streams.split(), *tags.split(), folder / "in.mkv")
    settings = jndenc.Encoder(preset="veryfast"), jndenc.Processing(stages="none")
    layout = jndenc.Ladder(segment=1, lowest=10, rungs=3)
    result = jndenc.encode_ladder(folder / "in.mkv", folder / "out", *settings, layout)
    assert len({rung.height for rung in result.rungs}) > 1
    handler = functools.partial(Quiet, directory=folder / "out")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", result
        server.shutdown()


def play(page, served, start):
    """Nothing here awaits a promise, which a stalled player would never settle."""
    address, result = served
    page.set_default_timeout(15_000)
    page.goto(address)
    assert "than the fixed ladder's" in page.inner_text(".verdict")
    page.add_script_tag(path=PLAYERS / SCRIPTS[start])
    page.evaluate(f"""() => {{
      window.problems = [];
      window.video = document.querySelector("video");
      video.removeAttribute("src");
      video.muted = true;
      ({start})(video).then(ready => {{ window.player = ready; }});
    }}""")
    page.wait_for_function("!!window.player")
    assert page.evaluate("player.rungs") == len(result.rungs)
    assert page.evaluate("player.languages()") == ["en", "de"]
    # Both players count from the lowest rung.
    for rung, height in ((0, result.rungs[-1].height), (len(result.rungs) - 1, 180)):
        page.evaluate(f"player.choose({rung}), video.currentTime = 0, void video.play()")
        page.wait_for_function(f"video.videoHeight == {height} && video.currentTime > 0.3")
    cues = "[...video.textTracks].flatMap(track => [...track.activeCues ?? []])"
    page.wait_for_function(f"{cues}.some(cue => cue.text == 'Hello')")
    page.evaluate("player.chooseSound(1), video.playbackRate = 2, void video.play()")
    page.wait_for_function("video.ended")
    assert page.evaluate("video.currentTime") == pytest.approx(SECONDS, abs=0.1)
    assert page.evaluate("[problems, video.error]") == [[], None]
    assert page.evaluate("video.webkitAudioDecodedByteCount") > 0


@pytest.mark.parametrize("start", SCRIPTS, ids=["hls.js", "dash.js"])
def test_it_plays_to_the_end_across_rungs_and_languages(browser, served, start):
    from playwright.sync_api import TimeoutError as Stalled

    # On a busy machine a player now and then stalls. A faulty ladder would stall it every time.
    for _ in range(2):
        with browser.new_page() as page, contextlib.suppress(Stalled):
            return play(page, served, start)
    with browser.new_page() as page:
        play(page, served, start)
