// What all figures share: controls, dragging, keys, and work that is done in slices.
"use strict";

const SLICE = 20; // milliseconds of work between two frames
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const liveKinds = {};

// A kind of figure adds `reset`, `draw`, and a method for each button. It may add the others.
class LiveFigure {
  constructor(root, spec, model) {
    const form = root.querySelector("form");
    Object.assign(this, { root, spec, model, fields: form.elements, due: 0 });
    this.plots = [...root.querySelectorAll("canvas")].map((canvas) => new Plot(canvas));
    this.plots.forEach((plot, index) => plot.canvas.tabIndex || this.listen(plot, index));
    form.onsubmit = () => false; // or Enter would load the page again
    form.oninput = ({ target }) => this.changed(target.name);
    form.onclick = ({ target }) => {
      if (target.type !== "button") return;
      if (target.name === "restart") form.reset(), this.job = null, this.reset();
      else this[target.name]();
      this.changed();
    };
    const redraw = () => this.wake(true), dark = matchMedia("(prefers-color-scheme: dark)");
    new ResizeObserver(redraw).observe(this.plots[0].canvas);
    new MutationObserver(redraw).observe(document.documentElement, { attributes: true });
    dark.addEventListener("change", redraw);
    new IntersectionObserver((entries) => {
      this.visible = entries.at(-1).isIntersecting;
      redraw();
    }).observe(root);
    this.calm = matchMedia("(prefers-reduced-motion: reduce)");
    root.classList.add("live-on");
    this.reset();
    this.changed();
  }

  // `grab(index, point)` gives the function that follows a drag from there, if there is one.
  listen(plot, index) {
    const { canvas } = plot;
    let drag;
    canvas.onpointerdown = (event) => {
      drag = plot.ranges && !event.button ? this.grab(index, plot.pointAt(event)) : undefined;
      this.held = Boolean(drag);
      if (drag) canvas.setPointerCapture(event.pointerId), canvas.onpointermove(event);
    };
    canvas.onpointermove = (event) => {
      if (!plot.ranges) return;
      const point = plot.pointAt(event), under = drag ?? this.grab(index, point);
      canvas.style.cursor = under ? this.cursor ?? "move" : "";
      if (under && (drag || this.hovers)) under(plot.moved(point, [0, 0])), this.changed();
    };
    canvas.onpointerup = canvas.onpointercancel = () => {
      drag = this.held = undefined;
      this.wake(true);
    };
    // A finger that has taken hold of nothing scrolls the page.
    canvas.addEventListener("touchstart", (event) => drag && event.preventDefault());
    canvas.onkeydown = (event) => {
      if (!ARROWS[event.key] || event.altKey || event.metaKey || !plot.ranges) return;
      event.preventDefault();
      event.stopPropagation(); // or the book would turn the page
      this.nudge(index, ARROWS[event.key].map((sign) => 8 * sign), event.shiftKey);
      this.changed();
    };
  }

  // The plane's axes, with the choice in view. They keep still under a drag.
  axesWith(choice) {
    const { view, labels } = this.spec;
    if (!this.held) this.view = view.map((range, i) => including(range, choice ? [choice[i]] : []));
    return planeAxes({ view: this.view, labels });
  }

  // A logarithmic slider holds the exponent.
  value(name) {
    const { value, dataset: { scale } } = this.fields[name];
    if (scale === "log") return +(10 ** value).toPrecision(2);
    return scale === "count" ? Math.round(10 ** value) : +value;
  }

  changed(name) {
    this.adjust?.(name);
    this.showValues();
    this.stale = Boolean(this.compute);
    this.wake(true);
  }

  showValues() {
    for (const input of this.root.querySelectorAll("[type=range]")) {
      input.ariaValueText = input.nextElementSibling.textContent = this.value(input.name);
    }
  }

  say(text) {
    const readout = this.root.querySelector(".live-readout");
    if (readout.textContent !== text) readout.textContent = text;
  }

  // Work goes on out of view only where the figure says that it is `patient`.
  get active() {
    return this.visible || (this.job && this.patient);
  }

  wake(dirty) {
    this.dirty ||= dirty;
    if (this.active) this.frame ||= requestAnimationFrame(() => this.tick());
  }

  // A job is a generator. It yields nothing to offer a break, or the time to show a picture for.
  tick() {
    this.frame = 0;
    if (!this.active || !this.plots[0].canvas.clientWidth) return;
    if (this.stale && !this.job) [this.job, this.stale] = [this.compute(), false];
    const began = performance.now();
    for (let now = began; this.job && now >= this.due && now < began + SLICE;) {
      const { done, value } = this.job.next();
      now = performance.now();
      if (done) this.job = null;
      if (value && !this.calm.matches) this.due = Math.max(this.due, began - SLICE) + value;
      this.dirty ||= done || value === 0 || (value > 0 && !this.calm.matches);
    }
    // A screen reader waits for the end of a job, and a new answer is worth a short wait.
    this.root.ariaBusy = Boolean(this.job || this.stale);
    if (this.dirty && !(this.compute && this.job)) this.draw(), this.dirty = false;
    if (this.job || this.stale) this.wake(false);
  }
}

globalThis.startLiveFigure = (root, spec, model) => {
  root.figure = new liveKinds[root.dataset.kind](root, spec, model);
};
