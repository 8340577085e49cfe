// One chart, on a canvas. The past runs from x = −1 to 0, and the horizon from 0 to AHEAD on a time scale of
// its own: on the scale of the past, a horizon of a few ticks would be too narrow to see. A chart with no past
// runs from 0 to 1.

import { duration, number } from "./text.js";
import { roundTimes } from "./time_axis.js";

export const AHEAD = 0.36;
const FONT = "11px system-ui, sans-serif";
const MARGIN = { left: 58, right: 28, top: 10, bottom: 26 };
const LABEL_SPACE = 30; // the fewest pixels between two values on the vertical axis
const TIME_SPACE = 70; // and between two clock times

// In the order of drawing. A `bound` takes up room on the axis only when the data is near it.
const LINES = {
  tripMin: { colour: "trip", width: 2, bound: true },
  tripMax: { colour: "trip", width: 2, bound: true },
  min: { colour: "limit", dash: [2, 3], width: 1.5, bound: true },
  max: { colour: "limit", dash: [2, 3], width: 1.5, bound: true },
  upper: { colour: "tube", fillTo: "lower", alpha: 0.18 },
  lower: {},
  highest: { colour: "y", fillTo: "lowest", alpha: 0.18 },
  lowest: {},
  tubeUpper: { colour: "tube", width: 1.5, fillTo: "tubeLower", alpha: 0.28 },
  tubeLower: { colour: "tube", width: 1.5 },
  setpoint: { colour: "setpoint", dash: [6, 4], width: 1.5 },
  curve: { colour: "setpoint", width: 2 },
  y: { colour: "y", width: 1.5 },
  u: { colour: "u", width: 1.5, stepped: true },
  plan: { colour: "tube", width: 2, stepped: true },
};

export class Chart {
  /** `lines` are keys of LINES. `marks`, as [value, label], take the place of round values on the axis. */
  constructor(canvas, lines, marks = null) {
    this.marks = marks;
    this.lines = Object.keys(LINES).filter((line) => lines.includes(line));
    this.canvas = canvas;
    this.range = [0, 1];
    this.pointer = null; // in pixels from the left
    this.pointed = null; // the index of the point under the pointer, if any
    canvas.onpointermove = (event) => (this.pointer = event.offsetX);
    canvas.onpointerleave = () => (this.pointer = null);
  }

  /** `data` has `x`, and a list as long for each line. `scale` has the Unix time `now`, and the seconds `past` and `ahead`. */
  draw(data, scale, wholeRange) {
    const { canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const box = { left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
    if (box.right <= box.left || box.bottom <= box.top) return;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio]; // which also clears it
    const context = canvas.getContext("2d");
    context.scale(canvas.width / width, canvas.height / height);
    this.fit(data, wholeRange);
    const [[low, high], style] = [this.range, getComputedStyle(canvas)];
    const [first, last] = scale.past ? [-1, AHEAD] : [0, 1];
    const frame = {
      ...box,
      context,
      colour: (name) => style.getPropertyValue(`--${name}`),
      across: (x) => box.left + ((x - first) / (last - first)) * (box.right - box.left),
      up: (value) => box.bottom - Math.min(Math.max((value - low) / (high - low), -10), 10) * (box.bottom - box.top),
    };
    drawValues(frame, this.marks ?? roundValues(low, high, (box.bottom - box.top) / LABEL_SPACE).map((at) => [at, number(at)]));
    drawTimes(frame, scale);
    context.beginPath();
    context.rect(box.left, box.top, box.right - box.left, box.bottom - box.top);
    context.clip();
    const xs = data.x.map(frame.across);
    for (const line of this.lines) drawLine(frame, xs, data[line], data[LINES[line].fillTo], LINES[line]);
    this.pointed = this.pointer >= box.left && this.pointer <= box.right ? nearest(xs, this.pointer) : null;
    if (this.pointed != null) rule(frame, "muted", xs[this.pointed]);
  }

  /** Show the data, and the limits that are near it. The range holds still while it fits well enough. */
  fit(data, wholeRange) {
    let [low, high] = [Infinity, -Infinity];
    const include = (value) => {
      if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    };
    for (const line of this.lines) if (!LINES[line].bound) data[line].forEach(include);
    this.marks?.forEach(([value]) => include(value));
    const reach = wholeRange || !(high > low) ? Infinity : (high - low) / 2;
    const near = (at) => at != null && (reach === Infinity || (at > low - reach && at < high + reach));
    // A limit that shows brings the trip limit behind it.
    const sides = [[data.min, data.tripMin], [data.max, data.tripMax]].map((side) => side.map((line) => line?.at(-1)));
    sides.filter((side) => side.some(near)).flat().forEach(include);
    if (low > high) return;
    const span = Math.max(high - low, Math.abs(high) * 1e-6) || 1;
    const [from, to] = this.range;
    if (low <= from || high >= to || to - from > 1.8 * span) this.range = [low - span / 8, high + span / 8];
  }
}

function drawValues(frame, marks) {
  const { context, colour, left, right, top, bottom } = frame;
  context.fillStyle = colour("ahead");
  context.fillRect(frame.across(0), top, right - frame.across(0), bottom - top);
  Object.assign(context, { font: FONT, textAlign: "right", textBaseline: "middle" });
  for (const [value, label] of marks) {
    context.fillStyle = colour("grid");
    context.fillRect(left, Math.round(frame.up(value)), right - left, 1);
    context.fillStyle = colour("muted");
    context.fillText(label, left - 6, frame.up(value), left - 8);
  }
}

function drawTimes(frame, { now, past, ahead }) {
  const { context, colour, across, bottom } = frame;
  const [from, to] = past ? [now - past, now] : [now, now + ahead];
  const clocks = roundTimes(from, to, (across(1) - across(0)) / TIME_SPACE).map(([stamp, label]) => {
    const x = (stamp - now) / (to - from);
    return [x, Math.abs(across(x) - across(0)) < 0.6 * TIME_SPACE ? "" : label]; // leaves room for "now"
  });
  context.textAlign = "center";
  for (const [x, label] of [...clocks, [0, "now"], ...(past ? [[AHEAD, `+${duration(ahead)}`]] : [])]) {
    rule(frame, x ? "grid" : "muted", across(x));
    context.fillStyle = colour("muted");
    context.fillText(label, across(x), bottom + 12);
  }
}

function rule({ context, colour, top, bottom }, name, x) {
  context.fillStyle = colour(name);
  context.fillRect(Math.round(x), top, 1, bottom - top);
}

/** About `most` values or fewer between `low` and `high`, spaced by 1, 2 or 5 times a power of ten. */
function roundValues(low, high, most) {
  const least = (high - low) / most;
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function drawLine({ context, colour, up }, xs, values, others, style) {
  if (!style.colour) return;
  context.fillStyle = context.strokeStyle = colour(style.colour);
  context.setLineDash(style.dash ?? []);
  Object.assign(context, { lineWidth: style.width ?? 1, lineJoin: "bevel" });
  const trace = (series, indices) => {
    indices.forEach((k, n) => {
      if (style.stepped && n) context.lineTo(xs[k], up(series[indices[n - 1]]));
      context.lineTo(xs[k], up(series[k]));
    });
  };
  for (const stretch of stretches(values, others)) {
    const shown = thinned(xs, values, stretch);
    if (others) {
      context.beginPath();
      trace(values, shown);
      trace(others, thinned(xs, others, stretch).reverse());
      context.globalAlpha = style.alpha;
      context.fill();
      context.globalAlpha = 1;
    }
    if (style.width) {
      context.beginPath();
      trace(values, shown);
      context.stroke();
    }
  }
}

/** The first and the last index of each stretch without a gap. */
function* stretches(values, others = values) {
  const known = (k) => values[k] != null && others[k] != null;
  for (let first = 0, k = 0; k < values.length; k++) {
    if (!known(k)) first = k + 1;
    else if (!known(k + 1)) yield [first, k];
  }
}

/** The indices to draw: the ends, and the least and the greatest in each column of pixels, so no spike is lost. */
function thinned(xs, values, [first, last]) {
  const kept = [first];
  for (let k = first + 1; k < last; ) {
    let [least, greatest] = [k, k];
    for (const column = Math.floor(xs[k++]); k < last && xs[k] < column + 1; k++) {
      if (values[k] < values[least]) least = k;
      if (values[k] > values[greatest]) greatest = k;
    }
    kept.push(Math.min(least, greatest));
    if (least !== greatest) kept.push(Math.max(least, greatest));
  }
  return [...kept, last];
}

const nearest = (xs, at) => xs.reduce((best, x, k) => (Math.abs(x - at) < Math.abs(xs[best] - at) ? k : best), 0);
