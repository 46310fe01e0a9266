// One viewer's answers. They outlast a reload, Back, and the browser's closing.

class Sitting {
  // `test` names the test. The tab's own answers go before those that any tab stored last.
  constructor(test) {
    this.key = `jndenc-${test}`;
    const kept = [history.state?.[this.key], this.stored()].find((each) => each?.trials?.length);
    this.reset(kept);
  }

  reset(kept) {
    this.name = kept?.name ?? Math.random().toString(36).slice(2);
    this.trials = kept?.trials ?? [];
    this.fills = kept?.fills ?? false;
    this.shownSize = kept?.shownSize ?? "";
    this.isSaved = kept?.isSaved ?? false;
  }

  stored() {
    try {
      return JSON.parse(localStorage.getItem(this.key));
    } catch {
      return null;
    }
  }

  // A browser may forbid either place, as in a private window. The answers can still be saved.
  keep() {
    const { name, trials, fills, shownSize, isSaved } = this;
    const kept = { name, trials, fills, shownSize, isSaved };
    const places = [
      () => history.replaceState({ [this.key]: kept }, ""),
      () => localStorage.setItem(this.key, JSON.stringify(kept)),
    ];
    for (const store of places) {
      try {
        store();
      } catch {
        continue;
      }
    }
  }

  change(trials) {
    this.trials = trials;
    this.isSaved = false;
    this.keep();
  }
}
