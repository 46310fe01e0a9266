"use strict";
// What to ask next, and what the answers mean. Levels are numbered from the finest, and a trial
// is {level, right}.

const MOST_TRIALS = 48;
const TURNS = 10;
const TRIALS_OF_AN_ENCODE = 12;
// How often a viewer is right on a difference that they can see.
const RIGHT_WHEN_SEEN = 0.93;
// The level is chosen after the answers, so these odds are stricter than the usual 5%.
const CONVINCING_ODDS = 0.002;

// The chance that a coin gets at least so many right.
function oddsOfGuessing(right, count) {
  let ways = 1;
  let total = 0;
  for (let wrong = 0; wrong <= count - right; wrong++) {
    total += ways;
    ways *= (count - wrong) / (wrong + 1);
  }
  return total / 2 ** count;
}

function tally(trials) {
  const right = trials.filter((trial) => trial.right).length;
  return { right, count: trials.length, odds: oddsOfGuessing(right, trials.length) };
}

// From the coarsest level, each right answer leads to a finer one until the first wrong answer.
// After that it takes three in a row, and a wrong one leads back. Returns null at the end.
function nextStep(trials, levels) {
  let level = levels - 1;
  let run = 0;
  let needed = 1;
  let turns = 0;
  let direction = -1;
  for (const trial of trials) {
    run = trial.right ? run + 1 : 0;
    if (!trial.right) needed = 3;
    if (trial.right && run < needed) continue;
    const step = trial.right ? -1 : 1;
    const isAtAnEnd = level + step < 0 || level + step >= levels;
    if (step !== direction || isAtAnEnd) turns++;
    if (!isAtAnEnd) level += step;
    direction = step;
    run = 0;
  }
  return turns >= TURNS || trials.length >= MOST_TRIALS ? null : level;
}

// The likeliest finest level that the viewer sees, or null if guessing explains the answers.
function firstSeen(trials, levels) {
  let best = null;
  let highest = 0;
  for (let first = levels - 1; first >= 0; first--) {
    const { right, count } = tally(trials.filter((trial) => trial.level >= first));
    const evidence =
      right * Math.log(2 * RIGHT_WHEN_SEEN) + (count - right) * Math.log(2 - 2 * RIGHT_WHEN_SEEN);
    if (evidence > highest) [best, highest] = [first, evidence];
  }
  if (best === null) return null;
  const { odds } = tally(trials.filter((trial) => trial.level >= best));
  return odds < CONVINCING_ODDS ? best : null;
}

// Any of the encodes that have been asked about least, or null at the end.
function nextEncode(trials, levels) {
  if (trials.length >= levels * TRIALS_OF_AN_ENCODE) return null;
  const asked = trials.slice(trials.length - (trials.length % levels)).map((trial) => trial.level);
  const left = [...Array(levels).keys()].filter((level) => !asked.includes(level));
  return left[Math.floor(Math.random() * left.length)];
}
