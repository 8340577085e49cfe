// One chart. The past runs from x = −1 to 0, and the horizon from 0 to AHEAD on a time scale of its own:
// on the scale of the past, a horizon of a few ticks would be too narrow to see.

import { duration, number } from "./text.js";

export const AHEAD = 0.36;
const FONT = "11px system-ui, sans-serif";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

const LINES = {
  min: { colour: "limit", dash: [2, 3], width: 1.5 },
  max: { colour: "limit", dash: [2, 3], width: 1.5 },
  upper: { colour: "tube", width: 0.5, alpha: "44", fillTo: "lower" },
  lower: { colour: "tube", width: 0.5, alpha: "44" },
  highest: { colour: "y", width: 0.5, alpha: "44", fillTo: "lowest" },
  lowest: { colour: "y", width: 0.5, alpha: "44" },
  tubeUpper: { colour: "tube", width: 1.5, fillTo: "tubeLower" },
  tubeLower: { colour: "tube", width: 1.5 },
  setpoint: { colour: "setpoint", dash: [6, 4], width: 1.5 },
  y: { colour: "y", width: 1.5 },
  u: { colour: "u", width: 1.5, stepped: true },
  plan: { colour: "tube", width: 2, stepped: true },
};

export class Chart {
  /** `lines` are keys of LINES. */
  constructor(box, lines) {
    this.lines = Object.keys(LINES).filter((line) => lines.includes(line));
    this.range = [0, 1];
    this.scale = { past: 1, ahead: 1 };
    this.plot = new uPlot(this.options(), [[], ...this.lines.map(() => [])], box);
    this.observer = new ResizeObserver(() => {
      if (box.clientWidth) this.plot.setSize({ width: box.clientWidth, height: box.clientHeight });
    });
    this.observer.observe(box);
  }

  /** `data` has `x`, and a list as long for each line. `scale` has the seconds shown, `past` and `ahead`. */
  draw(data, scale, wholeRange) {
    const rescaled = scale.past !== this.scale.past || scale.ahead !== this.scale.ahead;
    this.scale = scale;
    this.fit(data, wholeRange);
    this.plot.setData([data.x, ...this.lines.map((line) => data[line])]);
    if (rescaled) this.plot.redraw(false, true); // x itself never changes, so uPlot would keep its labels
  }

  /** The index of the point under the pointer, if any. */
  get pointed() {
    return this.plot.cursor.left >= 0 ? this.plot.cursor.idx : null;
  }

  destroy() {
    this.observer.disconnect();
    this.plot.destroy();
  }

  /** Show the data, and the limits that are near it. The range holds still while it fits well enough. */
  fit(data, wholeRange) {
    let [low, high] = [Infinity, -Infinity];
    const include = (value) => {
      if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    };
    for (const line of this.lines) if (line !== "min" && line !== "max") data[line].forEach(include);
    const reach = wholeRange || !(high > low) ? Infinity : (high - low) / 2;
    const limits = [data.min?.at(-1), data.max?.at(-1)];
    limits.filter((at) => reach === Infinity || (at > low - reach && at < high + reach)).forEach(include);
    if (low > high) return;
    const span = Math.max(high - low, Math.abs(high) * 1e-6) || 1;
    const [from, to] = this.range;
    if (low <= from || high >= to || to - from > 1.8 * span) this.range = [low - span / 8, high + span / 8];
  }

  options() {
    const axis = { stroke: colour("muted"), font: FONT, grid: { stroke: colour("grid"), width: 1 }, ticks: { show: false } };
    const styles = this.lines.map((line) => LINES[line]);
    return {
      width: 300,
      height: 150,
      padding: [10, 32, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
      scales: { x: { time: false, range: () => [-1, AHEAD] }, y: { range: () => [...this.range] } },
      axes: [
        { ...axis, size: 28, splits: () => [-1, -0.5, 0, AHEAD], values: () => this.times() },
        { ...axis, size: 58, space: 28, values: (_, splits) => splits.map((value) => number(value)) },
      ],
      series: [{}, ...styles.map(series)],
      bands: styles.flatMap((style, k) => {
        const fill = colour(style.colour) + (style.alpha ? "24" : "48");
        return style.fillTo ? [{ series: [k + 1, this.lines.indexOf(style.fillTo) + 1], fill }] : [];
      }),
      hooks: { drawClear: [shadeAhead] },
    };
  }

  times() {
    const { past, ahead } = this.scale;
    return [`−${duration(past)}`, `−${duration(past / 2)}`, "now", `+${duration(ahead)}`];
  }
}

function series(style) {
  return {
    stroke: colour(style.colour) + (style.alpha ?? ""),
    width: style.width,
    dash: style.dash?.map((length) => length * devicePixelRatio),
    points: { show: false },
    pxAlign: false,
    paths: style.stepped ? uPlot.paths.stepped({ align: 1 }) : uPlot.paths.linear(),
  };
}

function shadeAhead({ ctx, bbox }) {
  const now = bbox.left + bbox.width / (1 + AHEAD);
  ctx.save();
  ctx.fillStyle = colour("ahead");
  ctx.fillRect(now, bbox.top, bbox.left + bbox.width - now, bbox.height);
  ctx.fillStyle = colour("muted");
  ctx.fillRect(now - devicePixelRatio, bbox.top, devicePixelRatio, bbox.height);
  ctx.restore();
}
