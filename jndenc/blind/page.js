// The page: it draws one half of a clip at a time, and takes the answers.

const element = (id) => document.getElementById(id);
const test = JSON.parse(element("data").textContent);
const isStaircase = test.mode === "staircase";
const video = element("video");
const canvas = element("picture");
const context = canvas.getContext("2d");
// A direct switch would flicker, and show differences that nobody sees in watching.
const PAUSE_MS = 300;

const trials = [];
const sitting = Math.random().toString(36).slice(2);
let trial = null;
let shown = 0;
let blankUntil = 0;
let shownSize = "";

function resize() {
  const room = element("stage").getBoundingClientRect();
  const width = test.width * test.aspect;
  const fitting = Math.min(room.width / width, room.height / test.height) * devicePixelRatio;
  const scale = element("fill").checked ? fitting : Math.min(fitting, 1);
  canvas.width = Math.max(Math.floor(width * scale), 1);
  canvas.height = Math.max(Math.floor(test.height * scale), 1);
  canvas.style.width = `${canvas.width / devicePixelRatio}px`;
  canvas.style.height = `${canvas.height / devicePixelRatio}px`;
  shownSize = `${canvas.width}x${canvas.height}`;
  element("size").textContent =
    `${test.width}×${test.height}, shown on ${canvas.width}×${canvas.height} screen pixels.`;
}

function draw() {
  if (!trial) return;
  const isReady = !element("pick").disabled && performance.now() >= blankUntil;
  if (!isReady) {
    context.fillStyle = "#555";
    context.fillRect(0, 0, canvas.width, canvas.height);
  } else if (video.readyState >= video.HAVE_CURRENT_DATA) {
    const top = shown === trial.original ? trial.clip.source_top : trial.clip.encode_top;
    context.imageSmoothingQuality = "high";
    context.drawImage(video, 0, top, test.width, test.height, 0, 0, canvas.width, canvas.height);
  }
  requestAnimationFrame(draw);
}

function show(side) {
  if (side !== shown) blankUntil = performance.now() + PAUSE_MS;
  shown = side;
  for (const each of [0, 1]) element(`show-${each}`).setAttribute("aria-pressed", each === side);
  element("pick").textContent = `${"AB"[side]} is the original`;
}

function fail() {
  element("error").textContent =
    "A clip cannot be played. Keep the clips beside this page, and use a browser that plays H.264.";
  element("error").hidden = false;
  element("trial").hidden = true;
  trial = null;
}

function ask() {
  const level = (isStaircase ? nextStep : nextEncode)(trials, test.levels.length);
  if (level === null) return finish();
  const clips = test.levels[level].clips;
  const turn = isStaircase ? trials.length : Math.floor(trials.length / test.levels.length);
  const excerpt = turn % clips.length;
  trial = { level, excerpt, clip: clips[excerpt], original: Math.random() < 0.5 ? 0 : 1 };
  shown = 0;
  show(0);
  element("pick").disabled = true;
  element("count").textContent = `Question ${trials.length + 1}.`;
  video.src = trial.clip.file;
  video.play().then(() => (element("pick").disabled = false), fail);
}

function pick() {
  if (!trial || element("pick").disabled) return;
  trials.push({ level: trial.level, excerpt: trial.excerpt, right: shown === trial.original });
  ask();
}

function percent(odds) {
  return odds < 0.001 ? "under 0.1%" : `${(100 * odds).toFixed(odds < 0.1 ? 1 : 0)}%`;
}

function onTheStaircase() {
  const first = firstSeen(trials, test.levels.length);
  const scores = test.levels.map((level) => level.jnd);
  if (first === null) {
    return [
      `No JND was found: your answers could be guesses, even at a score of ${scores.at(-1)}.`,
      "The picture may be too small or too far away. Try again with it filling the window.",
    ];
  }
  if (first === 0) {
    return [
      `You saw the difference even at the finest score, ${scores[0]}.`,
      `Try --target jnd=${Math.max(scores[0] / 2, 0.05).toFixed(2)} or finer, and test that encode.`,
    ];
  }
  return [
    `Use --target jnd=${scores[first - 1]}`,
    `You saw the difference from a score of ${scores[first]}, and not at ${scores[first - 1]}.`,
  ];
}

function onTheEncodes() {
  const seen = test.levels.filter(
    (_, level) => tally(trials.filter((own) => own.level === level)).odds < 0.05,
  );
  if (!seen.length) {
    return [
      "You could not tell the original from an encode.",
      "That does not prove that nobody can, or that you could not in other scenes.",
    ];
  }
  return [
    `You could tell the original from ${seen.map((level) => level.name).join(", ")}.`,
    "Odds under 5% count as seen.",
  ];
}

function addRow(tag, cells) {
  const row = element("table").insertRow();
  for (const text of cells) row.appendChild(document.createElement(tag)).textContent = text;
  if (!isStaircase) row.firstChild.className = "name";
}

function finish() {
  trial = null;
  video.pause();
  [element("verdict").textContent, element("advice").textContent] = isStaircase
    ? onTheStaircase()
    : onTheEncodes();
  const named = (name) => (isStaircase ? [] : [name]);
  addRow("th", [...named("Encode"), "Score in JND", "Right", "Odds by guessing"]);
  test.levels.forEach((level, number) => {
    const { right, count, odds } = tally(trials.filter((own) => own.level === number));
    if (count) addRow("td", [...named(level.name), level.jnd, `${right} of ${count}`, percent(odds)]);
  });
  element("limits").textContent =
    `This holds for you, on this screen, for ${test.width}×${test.height} video like this one ` +
    `shown at ${shownSize}. A target from here needs no --display or --shown-size.`;
  element("trial").hidden = true;
  element("end").hidden = false;
  element("verdict").focus();
}

function save() {
  const answers = {
    format: "jndenc-answers",
    format_version: 1,
    score_version: test.score_version,
    test: test.test,
    sitting,
    source: test.source,
    mode: test.mode,
    shown_size: shownSize,
    levels: test.levels.map(({ name, jnd }) => ({ name, jnd })),
    trials,
    first_seen: isStaircase ? firstSeen(trials, test.levels.length) : null,
  };
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([JSON.stringify(answers)], { type: "application/json" }));
  link.download = `answers-${sitting}.json`;
  link.click();
}

element("plan").textContent = isStaircase
  ? `The differences get smaller as you answer rightly. There are up to ${MOST_TRIALS} questions.`
  : `There are ${test.levels.length * TRIALS_OF_AN_ENCODE} questions.`;
element("start").onclick = () => {
  element("intro").hidden = true;
  element("trial").hidden = false;
  ask();
  draw();
};
element("start").focus();
element("show-0").onclick = () => show(0);
element("show-1").onclick = () => show(1);
element("pick").onclick = pick;
element("save").onclick = save;
video.onerror = fail;
new ResizeObserver(() => trial && resize()).observe(element("stage"));
addEventListener("keydown", (event) => {
  if (!trial || event.repeat || event.ctrlKey || event.altKey || event.metaKey) return;
  const side = { 1: 0, a: 0, ArrowLeft: 0, 2: 1, b: 1, ArrowRight: 1 }[event.key];
  if (side !== undefined) show(side);
  else if (event.key === "Enter") pick();
  else return;
  event.preventDefault();
});
