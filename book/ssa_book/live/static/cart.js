// Push a cart-pole towards its wall, with the selector on and off.
"use strict";

liveKinds.cart = class extends LiveFigure {
  // The second cart is always fed the mean.
  reset() {
    this.cursor = "pointer";
    const loops = [0, 1].map(() => new ClosedLoop(this.model, this.spec, this.spec.seed));
    Object.assign(this, { loops, pushes: 0, offset: 0, uncertified: 0, ahead: [], wasOn: [] });
  }

  // The mildest offsets on the menu that pass, or else those that fail by least.
  *choose({ cloud, time, selector }, mean) {
    const { model, spec: { noise, sensor, horizon, samples: M, allowed, plans } } = this;
    const belief = [{ states: cloud }, { states: [mean] }], test = { M, allowed, horizon, time };
    const draws = drawSamples(belief, [noise, sensor], horizon, M, selector);
    let best;
    for (const [size, stages] of plans) {
      const plan = indices(horizon).flatMap((k) => [k < stages ? size : 0, 0, 0, 0]);
      const row = tryCandidate(model, plan, draws, test, best?.excess);
      if (!best || row.excess < best.excess) best = row;
      if (!best.excess) break;
      yield;
    }
    const few = draws.subarray(0, draws.length / M * 25);
    this.ahead = tryCandidate(model, best.candidate, few, { ...test, M: 25 }, Infinity, []).paths;
    return best;
  }

  *run() {
    const [cart, twin] = this.loops;
    for (; this.left > 0 && !this.fallen(); this.left--) {
      const mean = meanOf(cart.cloud), on = this.fields.selecting.checked;
      const best = on ? yield* this.choose(cart, mean) : null;
      if (!on) this.ahead = [];
      this.wasOn.push(on);
      const push = [0, this.pushes > 0 ? this.value("force") : 0]; // it turns the pole
      this.pushes--;
      this.offset = best?.candidate[0] ?? 0;
      if (best?.excess) this.uncertified++;
      cart.advance(plus(mean, [this.offset, 0, 0, 0]), push);
      twin.advance(meanOf(twin.cloud), push);
      yield 50;
    }
  }

  fallen() {
    return this.loops.some(({ states }) => Math.abs(states.at(-1)[2]) > 1);
  }

  play() {
    this.left = 80;
    this.job = this.job ? null : this.run();
  }

  push() {
    Object.assign(this, { pushes: 4, left: 80 });
    this.job ??= this.run();
  }

  grab(_index, [x]) {
    if (Math.abs(x - this.loops[0].states.at(-1)[0]) < 0.2) return () => this.push();
  }

  nudge(_index, [right]) {
    if (right > 0) this.push();
  }

  draw() {
    const { loops, spec: { wall } } = this, [rail, chart] = this.plots, { time } = loops[0];
    const look = (on) => (on ? "search" : "mean");
    const colours = [look(this.fields.selecting.checked), "mean"];
    const { clientWidth: width, clientHeight: height } = rail.canvas;
    const tall = 1.7 * (height - 44) / (width - 66), unit = tall / 10, now = time / 20;
    this.fields.play.textContent = this.job ? "Pause" : "Play";
    rail.begin({ range: [-1.3, 0.4], label: "position (m)" }, { range: [0, tall] });
    rail.box([wall, 1], [0, tall], "ink", 0.14);
    rail.lines([[[wall, tall], [wall, 0]], [[-2, 0], [1, 0]]], "ink", 1.5);
    const from = Math.max(now - 5, 0);
    chart.begin({ range: [from, from + 6], label: "time (s)" }, {
      range: [-0.4, 0.3],
      label: "position (m)",
    });
    chart.box([from, from + 6], [wall, 1], "ink", 0.14);
    chart.level(wall, "wall", "ink", []);
    const ahead = this.ahead.map((path) => path.map(([x], k) => [now + (k - 1) / 20, x]));
    chart.lines(ahead, "search", 1, 0.2);
    for (const side of [1, 0]) {
      const { states } = loops[side], [x, , angle] = states[time], alpha = side ? 0.55 : 1;
      // The position is that of the cart's front.
      const pivot = [x - 1.5 * unit, 2 * unit], colour = colours[side];
      const tip = plus(pivot, [Math.sin(angle), Math.cos(angle)], 7 * unit);
      rail.box([x - 3 * unit, x], [0.6 * unit, 2 * unit], colour, alpha);
      rail.lines([[pivot, tip]], colour, 5, alpha);
      rail.dots([-2.4, -0.6].map((i) => [x + i * unit, 0.45 * unit]), "ink", height / 28, alpha);
      // Each step keeps the colour of what chose its input.
      for (let k = Math.max(time - 120, 0); k < time; k++) {
        const ends = [k, k + 1].map((i) => [i / 20, states[i][0]]);
        chart.lines([ends], look(!side && this.wasOn[k]), 2, alpha);
      }
      if (!side && this.pushes > 0) rail.text(tip, "push →", "ink", [-8, 4]);
    }
    rail.text([wall, 9 * unit], "wall", "ink", [6, 0]);
    const [own, twin] = loops.map(({ violated }) => violated.filter(Boolean).length);
    this.say(
      `At ${now.toFixed(1)} s. Steps beyond the wall or the limit on the tilt: ${own} for the ` +
        `cart, ${twin} for its twin. The controller is told a position ` +
        `${Math.round(100 * this.offset)} cm ahead of the mean. ` +
        `Steps on which no offsets passed: ${this.uncertified}.` +
        (this.fallen() ? " A pole has fallen: press Reset." : ""),
    );
  }
};
