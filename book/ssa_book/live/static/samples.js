// Move the settings of the test, and see both bounds and both of its errors.
"use strict";

liveKinds.samples = class extends LiveFigure {
  // M follows one of the bounds, until the reader takes hold of it.
  reset() {
    this.follows = "hoeffding";
  }

  hoeffding() {
    this.follows = "hoeffding";
  }

  exact() {
    this.follows = "exact";
  }

  adjust(name) {
    const { alpha: slider, M } = this.fields;
    slider.value = Math.min(slider.value, this.value("epsilon") - 0.01);
    const [epsilon, alpha, delta, L] = ["epsilon", "alpha", "delta", "L"].map(this.value, this);
    const [hoeffding, exact] = [false, true].map((it) => sampleSize(epsilon, alpha, delta, L, it));
    this.settings = { epsilon, alpha, delta, L, hoeffding, exact };
    if (name === "M") this.follows = null;
    if (this.follows) M.value = Math.log10(this.settings[this.follows]);
    for (const it of ["hoeffding", "exact"]) this.fields[it].ariaPressed = it === this.follows;
  }

  setM(exponent) {
    this.follows = null;
    this.fields.M.value = exponent;
  }

  grab(_index, point) {
    if (this.plots[0].distance(point, [+this.fields.M.value, point[1]]) > 28) return;
    return ([exponent]) => this.setM(exponent);
  }

  nudge(_index, [right, up]) {
    this.setM(+this.fields.M.value + (right + up) / 200);
  }

  draw() {
    const { epsilon, alpha, delta, L, hoeffding, exact } = this.settings, M = this.value("M");
    const [bounds, errors] = this.plots, log = Math.log10;
    const at = (M, exact) => [log(M), log(failureBound(epsilon, alpha, M, L, exact) + 1e-99)];
    bounds.begin(
      {
        range: [0.7, 5.3],
        step: 1,
        label: "samples M",
        text: (t) => (10 ** t).toLocaleString("en"),
      },
      {
        range: [-8, 0.4],
        step: 1,
        label: "chance of being misled",
        text: (t) => t ? powerOfTen(t) : "1",
      },
    );
    const sizes = [...new Set(indices(500).map((i) => Math.round(10 ** (0.7 + i * 0.0093))))];
    bounds.lines([[[log(M), -8], [log(M), 1]]], "ink", 14, 0.08);
    bounds.level(log(delta), "δ");
    for (const [isExact, colour] of [[false, "theorem"], [true, "tail"]]) {
      bounds.lines([sizes.map((size) => at(size, isExact))], colour);
      bounds.mark(at(M, isExact), colour);
      const size = isExact ? exact : hoeffding;
      const side = isExact || size > 3000 ? -8 : 9; // a long number would leave the panel
      bounds.text([log(size), log(delta)], `${size}`, colour, [side, isExact ? 12 : -10]);
    }

    const passes = (risk) => binomialTail(allowedViolations(alpha, M), M, risk);
    const right = Math.min(Math.ceil(15 * epsilon) / 10, 0.99);
    const curve = (from, to) =>
      indices(121).map((i) => from + (to - from) * i / 120).map((risk) => [risk, passes(risk)]);
    errors.begin(
      { range: [0, right], label: "a candidate's true risk" },
      { range: [0, 1.04], label: "chance that it passes", text: percent },
    );
    errors.area([[...curve(0, epsilon), [epsilon, 1]]], "ink", 0.12);
    errors.area([[...curve(epsilon, right), [right, 0], [epsilon, 0]]], "selection", 0.7);
    errors.lines([curve(0, right)], "ink");
    for (const [x, name] of [[alpha, "α"], [epsilon, "ε"]]) {
      errors.lines([[[x, 0], [x, 2]]], "ink", 1, 0.8, [5, 4]);
      errors.text([x, 0.9], name, "ink", [4, 0]);
    }
    const safe = (alpha + epsilon) / 2, misled = failureBound(epsilon, alpha, M, L, true);
    const odds = (p, prefix) => p < 1e-99 ? `less than ${powerOfTen(-99)}` : prefix + brief(p);
    this.say(
      `Theorem 1 asks for ${hoeffding} samples, and the exact tail for ${exact}. With M = ${M}, ` +
        `the chance that any unsafe candidate passes is ${odds(misled, "at most ")}. A safe one, ` +
        `with the risk ${brief(safe)}, passes with a chance of ${odds(passes(safe), "")}.`,
    );
  }
};
