// The row of figures that says how far the controller can be trusted.

import { count, duration, element, number } from "./text.js";

const SOURCES = {
  optimal: ["good", "the tube fits the limits"],
  relaxed: ["warning", "steering back inside"],
  "last-plan": ["warning", "no new plan"],
  safe: ["error", "the safe values"],
};

/** Each figure is [title, value, remark, tone]. */
export function figuresOf({ tick, meta, step_us: step }) {
  if (!tick || !meta) return [];
  const { ticks, predicted, outside = 0, violations, deadline_misses: misses } = tick.totals;
  const [tone, meaning] = Object.hasOwn(SOURCES, tick.status) ? SOURCES[tick.status] : ["", "not the controller"];
  const share = predicted ? Math.floor(1e4 * (1 - outside / predicted)) / 100 : null;
  const quality = tick.quality;
  return [
    ["Input from", tick.status ?? "–", tick.failure ? `${meaning}: ${tick.failure}` : meaning, tone],
    ["Containment", share == null ? "–" : `${share}%`, `${count(outside)} of ${count(predicted)} outside`,
      share != null && share < 99 ? "warning" : ""],
    ["Limit violations", count(violations), `in ${count(ticks)} ticks`, violations ? "error" : ""],
    ["Data quality", quality ? (quality.warning ? "poor" : "good") : "–", quality ? describe(quality) : "judged in auto",
      quality?.warning ? "warning" : ""],
    ["Median step", duration(step.median / 1e6), `longest ${duration(step.max / 1e6)}`, ""],
    ["Missed deadlines", count(misses), `woke ${duration((tick.timing_us.lateness ?? 0) / 1e6)} late`,
      misses > ticks / 100 ? "warning" : ""],
  ];
}

function describe({ samples, excitation, widening }) {
  const short = (value) => number(Number(value.toPrecision(2)));
  if (widening > 1.05) return `tube widened ×${short(widening)}`;
  return excitation == null ? `${count(samples)} samples` : `excitation ${short(excitation)}, needs 1`;
}

export const figureCard = ([title, value, remark, tone]) =>
  element("div", "card", element("p", "muted", title), element("strong", tone, value), element("p", "muted", remark));
