// Each of these loads the ladder into a video, and gives the same few functions to steer it by.
// Rungs count from the lowest, within the codec that the player has chosen.

window.problems = [];

function hlsjs(video, language) {
  const hls = new Hls({ enableWorker: false, audioPreference: language && { lang: language } });
  hls.on(Hls.Events.ERROR, (_, error) => error.fatal && problems.push(error.details));
  const kind = (level) => `${level.codecSet} ${level.audioGroups}`;
  const own = () => hls.levels.filter((level) => kind(level) == kind(hls.levels[hls.loadLevel]));
  return new Promise((ready) => {
    hls.once(Hls.Events.FRAG_BUFFERED, () => ready({
      rungs: own().length,
      choose: (rung) => (hls.currentLevel = hls.levels.indexOf(own()[rung])),
      codec: () => hls.levels[hls.currentLevel].videoCodec,
      sound: () => hls.audioTracks[hls.audioTrack].name,
      chooseSound: (lang) => hls.setAudioOption({ lang }),
    }));
    hls.loadSource("master.m3u8");
    hls.attachMedia(video);
  });
}

function dashJs(video, language) {
  const dash = dashjs.MediaPlayer().create();
  dash.updateSettings({ streaming: { abr: { autoSwitchBitrate: { video: false } } } });
  dash.on("error", (event) => problems.push(event.error.message));
  return new Promise((ready) => {
    dash.on("canPlay", () => ready({
      rungs: dash.getRepresentationsByType("video").length,
      choose: (rung) => dash.setRepresentationForTypeByIndex("video", rung, true),
      codec: () => dash.getCurrentRepresentationForType("video").codecs,
      sound: () => dash.getCurrentTrackFor("audio").labels[0].text,
      chooseSound: (lang) => dash.setCurrentTrack(dash.getTracksFor("audio").find((t) => t.lang == lang)),
    }));
    dash.initialize();
    if (language) dash.setInitialMediaSettingsFor("audio", { lang: language });
    dash.setAutoPlay(false);
    dash.attachView(video);
    dash.attachSource("manifest.mpd");
  });
}

async function shakaPlayer(video, language, manifest) {
  const player = new shaka.Player();
  player.addEventListener("error", (event) => problems.push(event.detail.code));
  await player.attach(video);
  player.configure({ abr: { enabled: false }, preferredAudio: [{ language: language ?? "" }] });
  await player.load(manifest);
  const rungs = () => player.getVideoTracks().sort((a, b) => a.bandwidth - b.bandwidth);
  player.selectTextTrack(player.getTextTracks()[0]);
  return {
    rungs: rungs().length,
    choose: (rung) => player.selectVideoTrack(rungs()[rung], true),
    codec: () => rungs()[0].codecs,
    sound: () => player.getAudioTracks().find((track) => track.active).label,
    chooseSound: (lang) => player.selectAudioTrack(player.getAudioTracks().find((t) => t.language == lang)),
  };
}

window.players = {
  "hls.js": hlsjs,
  "dash.js": dashJs,
  "Shaka, HLS": (video, language) => shakaPlayer(video, language, "master.m3u8"),
  "Shaka, DASH": (video, language) => shakaPlayer(video, language, "manifest.mpd"),
};

// Whether the paused video shows what `test` asks for at this time. If not, it seeks there again,
// since a player that has just switched may have moved it, or may still show the older frame.
window.showsAt = (time, test) => {
  if (video.seeking || video.readyState < video.HAVE_CURRENT_DATA) return false;
  if (Math.abs(video.currentTime - time) < 0.01 && test()) return true;
  video.currentTime = time;
  return false;
};

window.isWhite = () => {
  const context = new OffscreenCanvas(1, 1).getContext("2d");
  context.drawImage(video, 0, 0, 1, 1);
  return context.getImageData(0, 0, 1, 1).data[1] > 128;
};

// Shaka has undone the escapes when it hands a cue to the browser, and the others have not.
window.subtitles = () =>
  [...video.textTracks].flatMap((track) => [...(track.cues ?? [])]).map((cue) => cue.text.replace("&lt;", "<"));

// Makes the browser say that it has no decoder for AV1.
window.withoutAv1 = () => {
  const isSupported = MediaSource.isTypeSupported.bind(MediaSource);
  MediaSource.isTypeSupported = (type) => !type.includes("av01") && isSupported(type);
  const info = navigator.mediaCapabilities.decodingInfo.bind(navigator.mediaCapabilities);
  navigator.mediaCapabilities.decodingInfo = async (asked) =>
    asked.video?.contentType.includes("av01") ? { supported: false } : info(asked);
};
