// Axes on a canvas. A point is [x, y] in the data's units, and a colour is a CSS variable's name.
"use strict";

const percent = (share) => `${+(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const powerOfTen = (n) => `10${`${n}`.replace(/./g, (sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻")}`;
const brief = (value) =>
  (value && Math.abs(value) < 1e-3 ? value.toExponential(1) : `${+value.toPrecision(3)}`)
    .replace(/e(.*)/, (_, n) => ` × ${powerOfTen(+n)}`).replace("-", "−");
// Each coordinate, to about a hundredth of the view.
const pairText = (point, view) => {
  const places = view.map(([low, high]) => clamp(Math.ceil(2.5 - Math.log10(high - low)), 0, 20));
  return `(${point.map((x, i) => +x.toFixed(places[i])).join(", ").replaceAll("-", "−")})`;
};
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Very small and very large numbers get a power of ten.
function tickText(value, range) {
  const size = Math.max(...range.map(Math.abs)), rounded = +value.toPrecision(9);
  const text = value && (size < 1e-3 || size >= 1e5) ? rounded.toExponential() : `${rounded}`;
  return text.replace(/e(.*)/, (_, n) => `·${powerOfTen(+n)}`).replace("-", "−");
}

function ticksOf([low, high], most, least = 0) {
  const rough = Math.max((high - low) / most, least), unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step - 1e-9);
  return indices(Math.floor(high / step + 1e-9) - first + 1).map((i) => (first + i) * step);
}

class Plot {
  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
  }

  // Clear the canvas and draw the axes. An axis has a `range`, and may have `text` and `step`.
  begin(...axes) {
    const { canvas, pen } = this, { clientWidth: width, clientHeight: height } = canvas;
    const ratio = globalThis.devicePixelRatio;
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    this.style = getComputedStyle(canvas);
    this.ranges = axes.map((axis) => axis.range);
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "12px sans-serif", textBaseline: "middle", lineJoin: "round" });
    const ticks = (i, most) => {
      const { range, step, label, text } = axes[i];
      if (label === undefined) return [];
      return ticksOf(range, Math.max(most, 3), step).map((
        t,
      ) => [t, text?.(t) ?? tickText(t, range)]);
    };
    const widest = (all) => Math.max(0, ...all.map(([, words]) => pen.measureText(words).width));
    // The margin and the spacing make room for the longest label.
    const up = ticks(1, Math.max(height / 48, 4)), margin = Math.max(54, widest(up) + 24);
    const room = (width - margin) / (widest(ticks(0, width / 55)) + 14);
    const across = ticks(0, Math.min(Math.max(width / 55, 4), room));
    this.edges = [[margin, width - 12], [height - 36, 8]];
    const [[left, right], [bottom, top]] = this.ranges;
    [across, up].forEach((all, i) => {
      for (const [t, words] of all) {
        const ends = i ? [[left, t], [right, t]] : [[t, bottom], [t, top]];
        this.lines([ends], "ink", 1, 0.08);
        this.text(ends[0], words, "muted", i ? [-5, 0] : [0, 12]);
      }
    });
    this.text([(left + right) / 2, bottom], axes[0].label, "muted", [0, 28]);
    pen.rotate(-Math.PI / 2);
    pen.fillText(axes[1].label ?? "", 14 - height / 2, 8);
    pen.rotate(Math.PI / 2);
    pen.beginPath();
    pen.rect(margin, 0, width - margin - 12, height - 35);
    pen.clip();
    return this;
  }

  pixel(point) {
    return this.ranges.map(([low, high], i) => {
      const [start, end] = this.edges[i];
      return start + (end - start) * (point[i] - low) / (high - low);
    });
  }

  pointAt({ offsetX, offsetY }) {
    return this.ranges.map(([low, high], i) => {
      const [start, end] = this.edges[i];
      return low + (high - low) * ((i ? offsetY : offsetX) - start) / (end - start);
    });
  }

  distance(a, b) {
    return Math.hypot(...plus(this.pixel(a), this.pixel(b), -1));
  }

  // `point` after a move of some pixels, kept within the axes.
  moved(point, [right, up]) {
    const [x, y] = this.pixel(point), to = this.pointAt({ offsetX: x + right, offsetY: y - up });
    return to.map((value, i) => clamp(value, ...this.ranges[i]));
  }

  ink(colour, alpha = 1) {
    this.pen.fillStyle = this.pen.strokeStyle = this.style.getPropertyValue(`--live-${colour}`);
    this.pen.globalAlpha = alpha;
    return this.pen;
  }

  path(curves) {
    const path = new Path2D();
    for (const curve of curves) {
      curve.forEach((point, i) => path[i ? "lineTo" : "moveTo"](...this.pixel(point)));
    }
    return path;
  }

  lines(curves, colour, lineWidth = 2, alpha = 1, dash = []) {
    const pen = Object.assign(this.ink(colour, alpha), { lineWidth });
    pen.setLineDash(dash);
    for (const curve of curves) pen.stroke(this.path([curve]));
    pen.setLineDash([]);
  }

  area(rings, colour, alpha = 1) {
    this.ink(colour, alpha).fill(this.path(rings), "evenodd");
  }

  box([left, right], [bottom, top], colour, alpha) {
    this.area([[[left, bottom], [right, bottom], [right, top], [left, top]]], colour, alpha);
  }

  obstacle(rings) {
    this.area(rings, "ink", 0.14);
    this.lines(rings, "ink", 1.2, 0.7);
  }

  level(y, label, colour = "ink", dash = [5, 4]) {
    const [left, right] = this.ranges[0];
    this.lines([[[left, y], [right, y]]], colour, 1.2, 0.9, dash);
    this.text([right, y], label, colour, [-3, -9]);
  }

  dots(points, colour, radius, alpha) {
    const pen = this.ink(colour, alpha);
    for (const point of points) {
      pen.beginPath();
      pen.arc(...this.pixel(point), radius, 0, 2 * Math.PI);
      pen.fill();
    }
  }

  // What can be dragged has a ring round it.
  handle(point, radius, words) {
    const pen = Object.assign(this.ink("ink", 0.6), { lineWidth: 1 });
    pen.setLineDash([3, 3]);
    pen.beginPath();
    pen.arc(...this.pixel(point), radius, 0, 2 * Math.PI);
    pen.stroke();
    pen.setLineDash([]);
    if (words) this.text(point, words, "muted", [0, -radius - 8]);
  }

  // A remark in the top left corner.
  note(words, colour = "ink", line = 0) {
    this.text([this.ranges[0][0], this.ranges[1][1]], words, colour, [5, 7 + 16 * line]);
  }

  // As in the book's still figures, the mean is a triangle.
  mark(point, colour) {
    const [x, y] = this.pixel(point), pen = Object.assign(this.ink("paper"), { lineWidth: 4 });
    const disc = "m-6 0a6 6 0 0 0 12 0a6 6 0 0 0 -12 0";
    const shape = new Path2D(`M${x} ${y}${colour === "mean" ? "m0 -8l7 13h-14z" : disc}`);
    pen.stroke(shape);
    this.ink(colour).fill(shape);
  }

  text(point, words, colour, offset) {
    const at = plus(this.pixel(point), offset), pen = this.ink("paper", 0.8);
    pen.textAlign = ["right", "center", "left"][Math.sign(offset[0]) + 1];
    pen.lineWidth = 3;
    pen.strokeText(words, ...at);
    this.ink(colour).fillText(words, ...at);
  }
}

const planeAxes = ({ view, labels }) => view.map((range, i) => ({ range, label: labels[i] }));
const stageAxis = (N) => ({ range: [-0.5, N + 0.9], label: "stage k", step: 1 });

// A bar for each constraint and stage: the share of the samples that break it.
function drawRisks(plot, { kinds, horizon }, rates, colour, top) {
  plot.begin(stageAxis(horizon), { range: [0, top], label: "risk", text: percent });
  rates.forEach((rate, i) => {
    const k = i % horizon, isState = kinds[Math.floor(i / horizon)] === "state";
    if (isState) plot.box([k + 0.75, k + 1.25], [0, rate], colour);
    else plot.box([k + 0.28, k + 0.48], [0, rate], "ink", 0.45);
  });
  return plot;
}

// `range`, widened where it must be to show the `values` with some room.
function including([low, high], values) {
  const room = 0.12 * (Math.max(high, ...values) - Math.min(low, ...values));
  const ends = values.flatMap((value) => [value - room, value + room]);
  return [Math.min(low, ...ends), Math.max(high, ...ends)];
}
