// Drag a cloud and an obstacle, and compare the mean's prediction with the selected state's.
"use strict";

function constraintName(kinds, i) {
  const name = kinds[i] === "state" ? "obstacle" : "input limit";
  const alike = indices(kinds.length).filter((j) => kinds[j] === kinds[i]);
  return alike.length > 1 ? `${name} ${alike.indexOf(i) + 1}` : `the ${name}`;
}

// Each constraint whose worst stage is above its accepted risk, or else the one broken most.
function causesOf(rates, risks, { kinds, horizon }) {
  const all = risks.map((risk, i) => {
    const peak = Math.max(...rates.slice(i * horizon, (i + 1) * horizon));
    const words = percent(peak) + (peak ? ` from ${constraintName(kinds, i)}` : "");
    return { peak, risk, words };
  }).sort((a, b) => b.peak - a.peak);
  const above = all.filter(({ peak, risk }) => peak > risk);
  return above.length ? above : [all[0] ?? { words: "0%" }];
}

liveKinds.cloud = class extends LiveFigure {
  reset() {
    Object.assign(this, { centre: this.spec.mean, shift: [0, 0], seed: this.spec.seed });
  }

  redraw() {
    this.seed++;
  }

  *compute() {
    const { spec, model, centre, shift, seed } = this, epsilon = this.value("epsilon");
    const offset = plus(centre, spec.mean, -1), widened = this.fields.widened.checked;
    const belief = { ...spec.belief, states: spec.belief.states.map((x) => plus(x, offset)) };
    const candidates = widened ? spec.widened.map((x) => plus(x, offset)) : belief.states;
    const risks = spec.risks.map((risk) => (risk === spec.epsilon ? epsilon : risk));
    const needed = risks.map((risk) => sampleSize(risk, risk / 3, 0.01, candidates.length, true));
    const M = Math.max(spec.samples, ...needed), { horizon } = spec;
    const test = { M, horizon, shift, allowed: risks.map((e) => allowedViolations(e / 3, M)) };
    const draws = paperSamples(spec, belief, M, new Random(seed, 0));
    const { rows, best } = yield* selectState(model, candidates, () => draws, test);
    // The winner was lucky on the test's samples, so show fresh ones.
    const fresh = paperSamples(spec, belief, 1000, new Random(seed, 1));
    const shown = [], few = fresh.subarray(0, fresh.length / 1000 * 80);
    for (const told of [centre, best.candidate]) {
      const { paths } = tryCandidate(model, told, few, { ...test, M: 80 }, Infinity, []);
      shown.push({ ...finiteRisks(model, told, fresh, { ...test, M: 1000 }), paths });
      yield;
    }
    const diverged = rows.filter((row) => row.cost === Infinity).length;
    const passing = rows.filter((row) => !row.excess).map((row) => row.candidate);
    this.answer = {
      belief,
      shift,
      epsilon,
      risks,
      widened,
      shown,
      passing,
      of: rows.length,
      diverged,
    };
  }

  rings(shift) {
    return this.spec.obstacle.map((ring) => ring.map((point) => plus(point, shift)));
  }

  grab(index, point) {
    const { centre, shift } = this, plot = this.plots[index], ratio = globalThis.devicePixelRatio;
    const onCloud = plot.distance(point, centre) < 36;
    if (onCloud) return (to) => (this.centre = plus(centre, plus(to, point, -1)));
    const pixel = plot.pixel(point).map((value) => value * ratio);
    if (plot.pen.isPointInPath(plot.path(this.rings(shift)), ...pixel, "evenodd")) {
      return (to) => this.moveObstacle(plus(shift, plus(to, point, -1)));
    }
  }

  // Its outline is known up to one view away.
  moveObstacle(shift) {
    this.shift = this.spec.view.map(([low, high], i) => clamp(shift[i], low - high, high - low));
  }

  nudge(index, step, shifted) {
    const plot = this.plots[index], middle = this.spec.view.map(([low, high]) => (low + high) / 2);
    if (shifted) this.moveObstacle(plus(this.shift, plus(plot.moved(middle, step), middle, -1)));
    else this.centre = plot.moved(this.centre, step);
  }

  divergence() {
    const { shown, diverged } = this.answer, lost = shown[0].lost + shown[1].lost;
    const samples = lost ? ` The risks leave out ${lost} of 2,000 samples that gave NaN or ∞.` : "";
    return samples + (diverged ? ` A NaN or ∞ rules out ${diverged} of the candidates.` : "");
  }

  draw() {
    const { spec, answer: { belief, shift, epsilon, risks, widened, shown, passing, of } } = this;
    const colours = ["mean", widened ? "widened" : "selection"];
    this.root.style.setProperty("--live-chosen", `var(--live-${colours[1]})`);
    const rates = shown.map((each) => each.rates);
    const causes = rates.map((each) => causesOf(each, risks, spec));
    const top = Math.min(Math.max(1.8 * epsilon, ...rates.flat()), 1);
    const axes = this.axesWith(shown[1].candidate);
    const label = (risk) => (risk === epsilon ? "ε" : percent(risk));
    shown.forEach(({ candidate, paths }, side) => {
      const plot = this.plots[side].begin(...axes), colour = colours[side];
      const outcome = (z) => z.slice(2, 4);
      plot.obstacle(this.rings(shift));
      plot.lines(paths.map((path) => path.map(outcome)), colour, 1, 0.3);
      plot.dots(paths.flat().filter((z) => z.at(-2)).map(outcome), "ink", 2.2, 0.9);
      plot.dots(belief.states.slice(0, 400), "ink", 1.3, 0.25);
      if (side) plot.dots(passing.slice(0, 400), colour, 1.8, 0.9);
      plot.handle(shown[0].candidate, 36, this.centre === spec.mean && "drag");
      plot.mark(candidate, colour);
      const notes = causes[side].map(({ peak, risk, words }) =>
        `risk ${words}${peak > risk ? `, above ${label(risk)}` : ""}`
      );
      if (side && !passing.length) notes.push("no candidate passes");
      notes.forEach((note, line) => plot.note(note, colour, line));
      const bars = drawRisks(this.plots[side + 2], spec, rates[side], colour, top);
      for (const risk of new Set(risks)) bars.level(risk, label(risk));
    });
    const [mean, choice] = shown.map(({ candidate }) => pairText(candidate, spec.view));
    const found = passing.length
      ? `Of ${of} candidates, ${passing.length} pass${passing.length > 1 ? "" : "es"}. ` +
        "Fed the cheapest"
      : "No candidate passes. Fed the least violating";
    const [before, after] = causes.map((each) => each.map(({ words }) => words).join(" and "));
    this.say(
      `Fed the mean, ${mean}, the worst stage has a risk of ${before}. ` +
        `${found}, ${choice}, it has ${after}.${this.divergence()}`,
    );
  }
};
