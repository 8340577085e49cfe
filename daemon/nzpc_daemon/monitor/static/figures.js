// The two rows of figures: how the rig is doing, and how far the model and the timing can be trusted.

import { count, duration, element, number, pick } from "./text.js";

const SOURCES = {
  optimal: ["a new plan", "within the limits", ""],
  relaxed: ["a relaxed plan", "steering back inside", "warning"],
  "last-plan": ["the last plan", "no new plan", "warning"],
  safe: ["safe values", "nothing is controlled", "error"],
  manual: ["the operator", "not the controller", ""],
  excite: ["a test signal", "not the controller", ""],
};

/** Each figure is [title, value, remark, tone]. */
export function rigFigures(rig) {
  const { tick, meta, state } = rig;
  if (!tick || !meta) return [];
  const figures = [
    ["Set-points", ...setpoints(tick, meta.sensors)],
    ["Limits", ...limits(tick, meta.sensors)],
    ["Devices", tick.fault ? "fault" : "answering", `${count(tick.totals.faults)} ticks with a fault`, tick.fault ? "error" : ""],
    ["Inputs from", ...inputs(rig)],
  ];
  return state === "live" ? figures : figures.map(([title]) => [title, "–", "not known", ""]);
}

function inputs({ tick, meta, owed, only_sent: onlySent }) {
  if (owed.length) return ["unknown", `${owed.join(", ")} may still be on`, "error"];
  const unconfirmed = meta.actuators.map(({ name }) => name).filter((name) => pick(tick.u, name) == null);
  if (tick.status && tick.fault && unconfirmed.length) return ["unknown", `no write to ${unconfirmed.join(", ")} is confirmed`, "error"];
  const [source, meaning, tone] = pick(SOURCES, tick.status) ?? [tick.status ?? "–", "nothing is written", ""];
  if (onlySent.length) return [source, `only sent to ${onlySent.join(", ")}`, tone || "warning"];
  const held = tick.mode === "auto" ? Object.keys(tick.manual) : [];
  if (held.length && !tone) return [source, `but ${held.join(", ")} in manual`, "warning"];
  return [source, tick.failure ? `${meaning}: ${tick.failure}` : meaning, tone];
}

function setpoints(tick, sensors) {
  const tracked = sensors.map(({ name }) => name).filter((name) => pick(tick.setpoint, name) != null);
  if (!tracked.length) return ["none", "only the limits are kept", ""];
  if (tick.mode !== "auto") return ["not followed", "only in auto", ""];
  const unread = tracked.filter((name) => pick(tick.y, name) == null);
  if (unread.length) return ["unknown", `no reading of ${unread.join(", ")}`, "warning"];
  const off = tracked.filter((name) => pick(tick.limited_by, name));
  const stable = tracked.every((name) => pick(tick.stable, name));
  if (!off.length) return [stable ? "stable" : tick.program?.under_way ? "followed" : "reached", tracked.join(", "), "good"];
  return [`${off.join(", ")} off`, "why: under its chart", "warning"];
}

function limits({ y, limits: { min, max }, totals: { violations } }, sensors) {
  const beyond = sensors.map(({ name }) => name).filter((name) => {
    const value = pick(y, name);
    return value != null && (value < (pick(min, name) ?? value) || value > (pick(max, name) ?? value));
  });
  const remark = `${count(violations)} ticks beyond, so far`;
  if (beyond.length) return [`${beyond.join(", ")} beyond`, remark, "error"];
  const unread = sensors.map(({ name }) => name).filter((name) => pick(y, name) == null);
  if (unread.length) return ["unknown", `no reading of ${unread.join(", ")}`, "warning"];
  return ["inside", remark, violations ? "warning" : "good"];
}

export function timingFigures({ tick, meta, step_us: step }) {
  if (!tick || !meta) return [];
  const { ticks, predicted, outside = 0, deadline_misses: misses } = tick.totals;
  const share = predicted ? Math.floor(1e4 * (1 - outside / predicted)) / 100 : null;
  const quality = tick.quality;
  return [
    ["Readings as predicted", share == null ? "–" : `${share}%`, `${count(outside)} of ${count(predicted)} outside`,
      share != null && share < 99 ? "warning" : ""],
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
