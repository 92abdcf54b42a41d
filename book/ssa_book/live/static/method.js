// Sampling, selection and the particle filter, for any printed model.
"use strict";

const indices = (count) => Array.from({ length: count }, (_, i) => i);
const plus = (a, b, factor = 1) => a.map((value, i) => value + factor * b[i]);
const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const meanOf = (cloud) =>
  cloud[0].map((_, i) => cloud.reduce((sum, x) => sum + x[i], 0) / cloud.length);

// Doty-Humphrey's small fast counter, and Marsaglia's polar method.
class Random {
  constructor(seed, stream) {
    this.state = Int32Array.of(0x2545f491, seed, stream, 1);
    this.spare = NaN;
    for (let i = 0; i < 20; i++) this.uniform();
  }

  uniform() {
    const s = this.state, sum = (s[0] + s[1] + s[3]++) | 0;
    s[0] = s[1] ^ (s[1] >>> 9);
    s[1] = s[2] + (s[2] << 3);
    s[2] = ((s[2] << 21) | (s[2] >>> 11)) + sum;
    return (sum >>> 0) / 2 ** 32;
  }

  normal() {
    const spare = this.spare;
    this.spare = NaN;
    if (!Number.isNaN(spare)) return spare;
    for (;;) {
      const a = 2 * this.uniform() - 1, b = 2 * this.uniform() - 1, square = a * a + b * b;
      if (square >= 1 || square === 0) continue;
      const scale = Math.sqrt(-2 * Math.log(square) / square);
      this.spare = b * scale;
      return a * scale;
    }
  }
}

// A source is a Gaussian {mean, root}, or a cloud {states} with the `sums` of unequal weights.
function drawInto(out, at, { mean, root, states, sums }, random) {
  const point = states ? random.uniform() : 0;
  const x = !states ? mean : states[
    sums ? sums.findIndex((sum) => sum > point * sums.at(-1)) : Math.floor(point * states.length)
  ];
  for (let i = 0; i < x.length; i++) out[at + i] = x[i];
  for (let j = 0; root && j < x.length; j++) {
    const z = random.normal();
    for (let i = 0; i < x.length; i++) out[at + i] += root[i][j] * z;
  }
  return at + x.length;
}

function drawOne(source, random) {
  const x = [];
  drawInto(x, 0, source, random);
  return x;
}

// M rows, each with one draw of the `first` sources and then one of `each` for every stage.
// The result's `redraw(j)` replaces row j.
function drawSamples(first, each, horizon, M, random) {
  const sources = first.concat(...indices(horizon).map(() => each));
  const width = sources.reduce((sum, { mean, states }) => sum + (mean ?? states[0]).length, 0);
  const draws = new Float64Array(M * width);
  draws.redraw = (j) => sources.reduce((at, it) => drawInto(draws, at, it, random), j * width);
  for (let j = 0; j < M; j++) draws.redraw(j);
  return draws;
}

// Step 2(a): the start of x'', then the noises of x' and of x''.
const paperSamples = ({ noise, horizon }, belief, M, random) =>
  drawSamples([belief], [noise, noise], horizon, M, random);

// Step 2 for one candidate. It gives up once more than `limit` samples too many break a constraint.
function tryCandidate(model, candidate, draws, test, limit = Infinity, paths = null) {
  const { M, allowed, horizon, time = 0, shift = candidate.map(() => 0) } = test;
  const counts = new Int32Array(allowed.length * horizon), width = draws.length / M;
  let cost = 0, excess = 0;
  for (let j = 0; j < M && excess <= limit; j++) {
    if (test.fresh) draws.redraw(j);
    paths?.push([]);
    cost += model.predict(candidate, draws, j * width, time, shift, counts, paths?.[j]) / M;
    if (j % 16 < 15 && j < M - 1) continue;
    for (let i = 0; i < counts.length; i++) {
      excess = Math.max(excess, counts[i] - allowed[Math.floor(i / horizon)]);
    }
  }
  if (!Number.isFinite(cost)) {
    return { candidate, cost: Infinity, excess: M + 1, counts: counts.fill(M), paths };
  }
  return { candidate, cost, excess, counts, paths };
}

// For display: the counts among the samples that stay finite, and how many do not.
function finiteRisks(model, candidate, draws, { M, allowed, horizon, time = 0, shift }) {
  const counts = new Int32Array(allowed.length * horizon), own = counts.slice();
  let lost = 0;
  for (let j = 0; j < M; j++) {
    const cost = model.predict(candidate, draws, j * draws.length / M, time, shift, own.fill(0));
    if (Number.isFinite(cost)) own.forEach((count, i) => (counts[i] += count));
    else lost++;
  }
  return { candidate, lost, rates: Array.from(counts, (count) => count / Math.max(M - lost, 1)) };
}

const cheapest = (rows) => {
  const lowest = rows.reduce((low, row) => Math.min(low, row.cost), Infinity);
  return rows.find((row) => row.cost <= lowest + 1e-11 * Math.abs(lowest));
};

// The fallback among tied rows: if no input changes the worst stage, the other stages decide.
function leastViolating(tied, wholeTable, { allowed, horizon }) {
  const best = cheapest(tied), over = (row, i) => row.counts[i] - allowed[Math.floor(i / horizon)];
  const places = indices(best.counts.length);
  const differ = (rows, i) => rows.some((row) => row.counts[i] !== rows[0].counts[i]);
  const open = places.filter((i) => differ(tied, i));
  const avoidable = tied.map((row) => Math.max(0, ...open.map((i) => over(row, i))));
  const least = Math.min(...avoidable),
    other = cheapest(tied.filter((_, c) => avoidable[c] === least));
  if (other === best) return best;
  const finite = wholeTable().filter((row) => row.cost < Infinity);
  return places.some((i) => over(best, i) === best.excess && !differ(finite, i)) ? other : best;
}

// Step 3: the cheapest of the candidates with the least excess. The first wins a tie.
function* selectState(model, candidates, samples, test, prune = true) {
  const rows = [];
  let least = test.fresh ? 0 : Infinity; // as printed, only a candidate that passes is of use
  for (const candidate of candidates) {
    const last = rows.at(-1), isCopy = !test.fresh && last?.candidate === candidate;
    rows.push(isCopy ? last : tryCandidate(model, candidate, samples(), test, least));
    if (prune) least = Math.min(least, rows.at(-1).excess);
    yield;
  }
  least = rows.reduce((low, row) => Math.min(low, row.excess), Infinity);
  const finalists = rows.filter((row) => row.excess === least);
  if (!least || test.fresh) return { rows, best: cheapest(finalists) };
  const wholeTable = () => candidates.map((each) => tryCandidate(model, each, samples(), test));
  return { rows, best: leastViolating(finalists, wholeTable, test) };
}

// The bootstrap filter: move each particle, weigh it by the reading y, resample systematically.
function filterStep(model, { noise, sensor, whitening }, cloud, u, y, time, random) {
  const moved = cloud.map((x) => model.dynamics(x, u, drawOne(noise, random), time));
  const centred = plus(y, sensor.mean, -1);
  const logs = moved.map((x) => {
    const error = plus(centred, model.measurement(x, time + 1), -1);
    return whitening.reduce((sum, row) => sum - dot(row, error) ** 2 / 2, 0);
  });
  const top = logs.reduce((a, b) => Math.max(a, b)), offset = random.uniform();
  let total = 0, chosen = 0;
  const sums = logs.map((log) => (total += Math.exp(log - top)));
  return moved.map((_, i) => {
    while (sums[chosen] <= total * (i + offset) / cloud.length) chosen++;
    return moved[chosen];
  });
}

// One run. Its streams are separate, so runs with one seed meet the same noise.
class ClosedLoop {
  constructor(model, spec, seed) {
    const [world, filter, selector] = [1, 2, 3].map((stream) => new Random(seed, stream));
    Object.assign(this, { model, spec, seed, world, filter, selector, time: 0, violated: [] });
    this.states = [drawOne(spec.prior, world)];
    this.cloud = indices(spec.particles).map(() => drawOne(spec.prior, filter));
    this.judge();
  }

  // The controller is told a state. A `push` adds to the noise, and the filter knows of it.
  advance(told, push) {
    const { model, world } = this, { noise } = this.spec, time = this.time++;
    const spec = { ...this.spec, noise: push ? { ...noise, mean: plus(noise.mean, push) } : noise };
    const u = model.controller(told, time);
    const x = model.dynamics(this.states[time], u, drawOne(spec.noise, world), time);
    const y = plus(model.measurement(x, time + 1), drawOne(spec.sensor, world));
    this.cloud = filterStep(model, spec, this.cloud, u, y, time, this.filter);
    this.states.push(x);
    this.judge();
  }

  judge() {
    const { model, spec, states, time } = this;
    this.violated.push(spec.stateTests.some((name) => !model[name](states[time], time)[0]));
  }
}
