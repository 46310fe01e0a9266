// The page: it draws one half of a clip at a time, and takes the answers.

const element = (id) => document.getElementById(id);
const test = JSON.parse(element("data").textContent);
const isStaircase = test.mode === "staircase";
const video = element("video");
const canvas = element("picture");
const context = canvas.getContext("2d");
// A direct switch would flicker, and show differences that nobody sees in watching.
const PAUSE_MS = 300;

// After an answer, no other is taken for so long, or a double tap would answer the next question.
const ANSWERED_MS = 350;

const sitting = new Sitting(test.test);
let trial = null;
let shown = 0;
let blankUntil = 0;

// Shows one section, with those of the shared buttons that it has a use for.
function enter(section, buttons) {
  for (const each of document.querySelectorAll("section")) each.hidden = each.id !== section;
  const row = element(section).querySelector(".actions");
  for (const id of ["undo", "save", "anew"]) {
    element(id).hidden = !buttons.includes(id) || (section !== "trial" && !sitting.trials.length);
    element(id).disabled = !sitting.trials.length;
    if (element(id).parentNode !== row) row.append(element(id));
  }
}

function resize() {
  const room = element("stage").getBoundingClientRect();
  const width = test.width * test.aspect;
  const fitting = Math.min(room.width / width, room.height / test.height) * devicePixelRatio;
  const scale = element("fill").checked ? fitting : Math.min(fitting, 1);
  canvas.width = Math.max(Math.floor(width * scale), 1);
  canvas.height = Math.max(Math.floor(test.height * scale), 1);
  canvas.style.width = `${canvas.width / devicePixelRatio}px`;
  canvas.style.height = `${canvas.height / devicePixelRatio}px`;
  sitting.shownSize = `${canvas.width}x${canvas.height}`;
  element("size").textContent =
    `${test.width}×${test.height}, shown on ${canvas.width}×${canvas.height} screen pixels.`;
}

function draw() {
  requestAnimationFrame(draw);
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
}

function show(side) {
  if (side !== shown) blankUntil = performance.now() + PAUSE_MS;
  shown = side;
  for (const each of [0, 1]) element(`show-${each}`).setAttribute("aria-pressed", each === side);
  element("pick").textContent = `${"AB"[side]} is the original`;
}

function fail() {
  if (!trial) return;
  trial = null;
  enter("failure", ["save"]);
  element("retry").focus();
}

function nextLevel() {
  return (isStaircase ? nextStep : nextEncode)(sitting.trials, test.levels.length);
}

function ask(level = nextLevel()) {
  if (level === null) return finish();
  const count = sitting.trials.length;
  const clips = test.levels[level].clips;
  const turn = isStaircase ? count : Math.floor(count / test.levels.length);
  const excerpt = turn % clips.length;
  const asked = { level, excerpt, clip: clips[excerpt], original: Math.random() < 0.5 ? 0 : 1 };
  trial = asked;
  shown = 0;
  show(0);
  // Enter is then the key for an answer, and presses no button that was used before.
  document.activeElement.blur();
  enter("trial", ["undo", "save"]);
  resize();
  element("pick").disabled = true;
  element("count").textContent = `Question ${count + 1}.`;
  video.src = trial.clip.file;
  const waited = new Promise((done) => setTimeout(done, count && ANSWERED_MS));
  // An undo may have asked another question since, which also breaks this one's loading off.
  Promise.all([video.play(), waited]).then(
    () => trial === asked && (element("pick").disabled = false),
    () => trial === asked && fail(),
  );
}

function pick() {
  if (!trial || element("pick").disabled) return;
  const answer = { level: trial.level, excerpt: trial.excerpt, right: shown === trial.original };
  sitting.change([...sitting.trials, answer]);
  ask();
}

function undo() {
  const last = sitting.trials.at(-1);
  if (!last) return;
  sitting.change(sitting.trials.slice(0, -1));
  ask(last.level);
}

function percent(odds) {
  return odds < 0.001 ? "under 0.1%" : `${(100 * odds).toFixed(odds < 0.1 ? 1 : 0)}%`;
}

function onTheStaircase() {
  const first = firstSeen(sitting.trials, test.levels.length);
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
    (_, level) => tally(sitting.trials.filter((own) => own.level === level)).odds < 0.05,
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
  for (const cell of row.cells) cell.className = tag === "td" ? "number" : "";
  if (!isStaircase) row.firstChild.className = "name long";
}

function finish() {
  trial = null;
  video.pause();
  [element("verdict").textContent, element("advice").textContent] = isStaircase
    ? onTheStaircase()
    : onTheEncodes();
  element("table").replaceChildren();
  const named = (name) => (isStaircase ? [] : [name]);
  addRow("th", [...named("Encode"), "Score in JND", "Right", "Odds by guessing"]);
  test.levels.forEach((level, number) => {
    const { right, count, odds } = tally(sitting.trials.filter((own) => own.level === number));
    if (count) addRow("td", [...named(level.name), level.jnd, `${right} of ${count}`, percent(odds)]);
  });
  element("limits").textContent =
    `This holds for you, on this screen, for ${test.width}×${test.height} video like this one ` +
    `shown at ${sitting.shownSize}. A target from here needs no --display or --shown-size.`;
  enter("end", ["undo", "save", "anew"]);
  element("verdict").focus();
}

function save() {
  const answers = {
    format: "jndenc-answers",
    format_version: 1,
    score_version: test.score_version,
    test: test.test,
    sitting: sitting.name,
    source: test.source,
    mode: test.mode,
    shown_size: sitting.shownSize,
    levels: test.levels.map(({ name, jnd }) => ({ name, jnd })),
    trials: sitting.trials,
    finished: nextLevel() === null,
    first_seen: isStaircase ? firstSeen(sitting.trials, test.levels.length) : null,
  };
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([JSON.stringify(answers)], { type: "application/json" }));
  link.download = `answers-${sitting.name}.json`;
  link.click();
  sitting.isSaved = true;
  sitting.keep();
}

function introduce() {
  const count = sitting.trials.length;
  if (count && nextLevel() === null) return finish();
  element("fill").checked = sitting.fills;
  element("resuming").hidden = !count;
  element("resuming").textContent = `Your answers are kept: ${count} so far.`;
  element("start").textContent = count ? "Go on" : "Start";
  enter("intro", ["save", "anew"]);
  element("start").focus();
}

function startAnew() {
  if (!sitting.isSaved && !confirm("These answers are not saved. Throw them away?")) return;
  sitting.reset();
  sitting.keep();
  introduce();
}

// The second click of a double click would fall on whatever has taken the button's place.
function onSingleClick(id, action) {
  element(id).onclick = (event) => event.detail < 2 && action();
}

function onKey(event) {
  if (event.ctrlKey || event.altKey || event.metaKey) return;
  // A held key would press the focused button again and again.
  if (event.repeat && event.key === "Enter") return event.preventDefault();
  if (!trial || event.repeat) return;
  const side = { 1: 0, a: 0, ArrowLeft: 0, 2: 1, b: 1, ArrowRight: 1 }[event.key];
  if (side !== undefined) {
    show(side);
    document.activeElement.blur();
  } else if (event.key === "Backspace") undo();
  else if (event.key === "Enter" && !(event.target instanceof HTMLButtonElement)) pick();
  else return;
  event.preventDefault();
}

element("plan").textContent = isStaircase
  ? `The differences get smaller as you answer rightly. There are up to ${MOST_TRIALS} questions.`
  : `There are ${test.levels.length * TRIALS_OF_AN_ENCODE} questions.`;
element("fill").onchange = () => (sitting.fills = element("fill").checked);
element("show-0").onclick = () => show(0);
element("show-1").onclick = () => show(1);
const actions = { start: ask, retry: ask, pick, undo, save, anew: startAnew };
for (const [id, action] of Object.entries(actions)) onSingleClick(id, action);
video.onerror = fail;
new ResizeObserver(() => trial && resize()).observe(element("stage"));
addEventListener("keydown", onKey);
// A page that Back brings out of the browser's cache has had its video stopped.
addEventListener("pageshow", (event) => event.persisted && trial && ask(trial.level));
introduce();
draw();
