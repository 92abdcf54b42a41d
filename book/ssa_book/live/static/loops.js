// Two closed loops on the same noise, one fed the mean and one the selected state; then many.
"use strict";

const RUNS = 200;

// Wilson's 95% interval.
function shareInterval(count, runs) {
  const z = 1.959964, half = z * Math.sqrt(count * (1 - count / runs) + z * z / 4);
  return [-half, half].map((side) => (count + z * z / 2 + side) / (runs + z * z));
}

// For each side and step: how many runs got that far, and how many of those are in the obstacle.
function emptyStudy({ steps }) {
  const zeros = () => [0, 1].map(() => Array(steps + 1).fill(0));
  return { runs: 0, dry: 0, going: zeros(), counts: zeros() };
}

liveKinds.loops = class extends LiveFigure {
  reset() {
    this.fields.run.value = Math.ceil(Math.random() * this.fields.run.max);
    this.adjust("printed");
  }

  get patient() {
    return this.doing === "many";
  }

  pair(run) {
    return [0, 1].map(() => new ClosedLoop(this.model, this.spec, 1000 * this.spec.seed + run));
  }

  adjust(name) {
    if (!name) return;
    if (name === "printed") this.study = emptyStudy(this.spec);
    Object.assign(this, { loops: this.pair(this.value("run")), told: [], dry: null, doing: null });
    this.clouds = this.loops.map((loop) => [loop.cloud]);
    this.goal = 0;
    this.job = this.steps();
  }

  // Each step has a stream of its own, so that a pause changes nothing.
  *choose({ cloud, time, seed }, fresh) {
    const { spec, model } = this, { samples: M, horizon } = spec;
    const allowed = spec.risks.map(() => allowedViolations(spec.alpha, M));
    const draws = paperSamples(spec, { states: cloud }, M, new Random(seed, 3 + time));
    const test = { M, allowed, horizon, time, fresh };
    return (yield* selectState(model, cloud, () => draws, test)).best;
  }

  // What each controller is told about its present cloud. As printed, it may be nothing.
  *decide() {
    const [byMean, selecting] = this.loops, printed = this.fields.printed.checked;
    this.told = [meanOf(byMean.cloud)];
    if (selecting.time === byMean.time && byMean.time < this.spec.steps) {
      const best = yield* this.choose(selecting, printed);
      if (best.excess) this.dry ??= selecting.time;
      if (!(best.excess && printed)) this.told[1] = best.candidate;
    }
    this.decided = byMean;
  }

  *steps() {
    const { loops } = this;
    if (this.decided !== loops[0]) yield* this.decide();
    while (loops[0].time < this.goal) {
      this.told.forEach((told, side) => {
        loops[side].advance(told);
        this.clouds[side].push(loops[side].cloud);
      });
      this.decided = null;
      yield* this.decide();
      yield this.doing === "play" && loops[0].time < this.goal ? 250 : 0;
    }
  }

  *manyRuns() {
    const printed = this.fields.printed.checked;
    for (const { study } = this; study.runs < RUNS; study.runs++) {
      yield 0;
      const loops = this.pair(study.runs + 1), [byMean, selecting] = loops;
      while (byMean.time < this.spec.steps) byMean.advance(meanOf(byMean.cloud));
      let dry = false;
      while (selecting.time < this.spec.steps) {
        const best = yield* this.choose(selecting, printed);
        dry ||= best.excess > 0;
        if (dry && printed) break;
        selecting.advance(best.candidate);
      }
      loops.forEach(({ violated }, side) =>
        violated.forEach((hit, k) => (study.going[side][k]++, study.counts[side][k] += hit))
      );
      study.dry += dry;
    }
  }

  // A button starts its job, or pauses it.
  toggle(name, job) {
    [this.job, this.doing] = [this.job && this.doing === name ? null : job, name];
  }

  // After the end of one run comes the next.
  nextRunIfOver() {
    const { run } = this.fields;
    if (this.loops[0].time < this.spec.steps) return;
    run.value = run.value % run.max + 1;
    this.adjust("run");
  }

  play() {
    this.nextRunIfOver();
    this.goal = this.spec.steps;
    this.toggle("play", this.steps());
  }

  // A press that comes while the last is being worked out still counts.
  step() {
    this.nextRunIfOver();
    if (!(this.job && this.doing === "step")) {
      this.goal = this.loops[0].time;
      this.toggle("step", this.steps());
    }
    this.goal = Math.min(this.goal + 1, this.spec.steps);
  }

  many() {
    if (this.study.runs === RUNS) this.study = emptyStudy(this.spec);
    this.toggle("many", this.manyRuns());
    this.plots[2].canvas.scrollIntoView({ block: "nearest" });
  }

  draw() {
    const { spec, loops } = this;
    const printed = this.fields.printed.checked, doing = this.job && this.doing;
    const isOver = loops[0].time === spec.steps;
    this.fields.play.textContent = isOver ? "Next run" : doing === "play" ? "Pause" : "Play";
    this.fields.many.textContent = doing === "many" ? "Pause the loops" : `Run ${RUNS} loops`;
    const colours = ["mean", printed ? "selection" : "variant"];
    const hits = loops.map(({ states, violated, cloud }, side) => {
      const plot = this.plots[side].begin(...planeAxes(spec)), colour = colours[side];
      const inside = states.filter((_, k) => violated[k]);
      plot.obstacle(spec.obstacle);
      plot.dots(this.clouds[side].flat().filter((_, i) => i % 10 === 0), colour, 1.5, 0.12);
      plot.dots(cloud.slice(0, 400), colour, 1.8, 0.3);
      plot.lines([states], "ink", 1.5, 0.8);
      plot.dots(states, "ink", 2, 1);
      plot.dots(states.slice(-1), "ink", 4, 1);
      plot.dots(inside, "ink", 8, 0.3);
      if (this.told[side]) plot.mark(this.told[side], colour);
      const isStopped = side && printed && this.dry !== null;
      plot.note(`step ${states.length - 1}${isStopped ? ": no candidate passes" : ""}`, colour);
      const hits = violated.slice(1).filter(Boolean).length;
      return `${hits} of ${states.length - 1}`;
    });
    const ending = printed ? "so it stopped" : "so the fallback took the least violating";
    this.say(
      `Step ${loops[0].time}. Steps that end in the obstacle: ${hits[0]} with the mean, ` +
        `${hits[1]} with selection.` +
        (this.dry === null ? "" : ` No candidate passed at step ${this.dry}, ${ending}.`) +
        this.drawStudy(colours, printed),
    );
  }

  // Returns what it shows, in words. A share is among the runs that have not stopped.
  drawStudy(colours, printed) {
    const { spec, study: { runs, dry, going, counts } } = this;
    const chart = this.plots[2].begin(
      { range: [0, spec.steps], label: "step", step: 1 },
      { range: [0, 1], label: "share", text: percent },
    );
    chart.level(spec.epsilon, "accepted risk ε");
    const status = runs ? `${runs} loops, with 95% intervals` : `Press “Run ${RUNS} loops”`;
    chart.text([spec.steps, 1], status, "muted", [-4, 7]);
    if (!runs) return "";
    const peaks = colours.map((colour, side) => {
      const rows = going[side].filter(Boolean).map((of, k) => [counts[side][k], of]);
      const edge = (i) => rows.map((row, k) => [k, shareInterval(...row)[i]]);
      const shares = rows.map(([count, of]) => count / of);
      chart.area([[...edge(0), ...edge(1).reverse()]], colour, 0.2);
      chart.lines([[...shares.entries()]], colour);
      return percent(Math.max(...shares));
    });
    if (printed) {
      const still = going[1].map((of, k) => [k, of / runs]), at = still[spec.steps >> 1];
      chart.lines([still], "muted", 1.5, 1, [2, 3]);
      chart.text(at, "runs that have not stopped", "muted", [0, at[1] > 0.7 ? 12 : -12]);
    }
    const stopped = `${percent(dry / runs)} (${
      shareInterval(dry, runs).map(percent).join(" to ")
    })`;
    const among = printed
      ? "as printed, among the runs still going"
      : "on shared samples, with the fallback";
    return ` Over ${runs} loops the share peaks at ${peaks[0]} with the mean, and at ${peaks[1]} ` +
      `with selection ${among}. In ${stopped} of the loops, no candidate passed at ` +
      `some step${printed ? ", so they stopped" : ""}.`;
  }
};
