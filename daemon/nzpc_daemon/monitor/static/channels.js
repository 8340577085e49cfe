// The card of each sensor, actuator and measured disturbance: its value, its chart and its entry field.

import { AHEAD, Chart } from "./chart.js";
import { question, readNumber } from "./entry.js";
import { between, byId, duration, number, pick, setText } from "./text.js";

class Card {
  /** `columns` says where in a row of the history each line is. */
  constructor(section, channel, columns, moreLines) {
    Object.assign(this, { channel, columns });
    this.root = byId("channel").content.firstElementChild.cloneNode(true);
    this.root.dataset.name = channel.name;
    byId(section).append(this.root);
    setText(this.part(".name"), channel.name);
    setText(this.part(".unit"), channel.unit);
    this.chart = new Chart(this.part("canvas"), [...Object.keys(columns), ...moreLines]);
  }

  part(selector) {
    return this.root.querySelector(selector);
  }

  /** What to ask the operator before `value` is sent, if anything. */
  doubt(value) {
    return null;
  }

  offer(label, key, { send, tell }) {
    const [input, name] = [this.part("input"), this.channel.name];
    input.placeholder = label;
    input.ariaLabel = `${label} of ${name}`;
    this.part("form").onsubmit = async (event) => {
      event.preventDefault();
      const { value, problem } = readNumber(input.value);
      if (problem) return tell(`${label} of ${name}: ${problem}`, "error");
      const doubt = this.doubt(value);
      if (doubt && !confirm(doubt)) return tell(`${label} of ${name} ${number(value)}: not sent`, "muted");
      if (await send({ [key]: { [name]: value } }, `${label} of ${name} ${number(value)}`)) input.value = "";
    };
  }

  /** The rows in view, followed by a point for each step of the horizon. */
  points({ rows, x, horizon }) {
    const data = { x };
    for (const line of this.chart.lines) {
      const column = this.columns[line];
      data[line] = [...rows.map((row) => row[column] ?? null), ...Array(horizon).fill(null)];
    }
    return data;
  }

  show(view, data, line, caption, bad = false) {
    const now = view.rows.length - 1;
    this.chart.draw(data, view.scale, view.wholeRange);
    const at = this.chart.pointed;
    if (at != null && at < now) {
      caption = `${duration(-data.x[at] * view.scale.past)} ago: ${number(data[line][at], true)}`;
    } else if (at > now && at < data.x.length) {
      const text = (data.tubeLower ? [data.tubeLower, data.tubeUpper] : [data.plan ?? []])
        .map((values) => number(values[at], true))
        .join(" to ");
      caption = `${duration((data.x[at] / AHEAD) * view.scale.ahead)} ahead: ${text}`;
    }
    setText(this.part(".value"), number(view.live ? data[line][now] : null, true));
    setText(this.part(".caption"), caption);
    this.part(".value").classList.toggle("error", bad);
    this.part("fieldset").disabled = !view.commandable;
  }
}

class Sensor extends Card {
  doubt(value) {
    return question(this.channel, this.seen, value);
  }

  update(view) {
    this.seen = pick(view.seen, this.channel.name);
    const [data, now, name] = [this.points(view), view.rows.length - 1, this.channel.name];
    for (const line of ["setpoint", "min", "max"]) data[line].fill(data[line][now] ?? null, now + 1);
    for (const [line, side] of [["tubeLower", "lower"], ["tubeUpper", "upper"]]) {
      const bounds = view.live && pick(view.tick.tube?.[side], name);
      if (bounds) data[line].splice(now, 1 + view.horizon, data.y[now], ...padded(bounds, view.horizon));
    }
    const { trip_min: tripMin, trip_max: tripMax } = this.channel;
    data.tripMin.fill(tripMin);
    data.tripMax.fill(tripMax);
    const why = view.live && pick(view.tick.limited_by, name);
    this.part(".why").hidden = !why;
    setText(this.part(".why"), why ? `Off its set-point: ${why}.` : "");
    const trips = [tripMin, tripMax].filter((limit) => limit != null).map((limit) => number(limit)).join(" and ");
    const [y, setpoint, min, max] = ["y", "setpoint", "min", "max"].map((line) => data[line][now]);
    const caption = `set-point ${setpoint == null ? "none" : number(setpoint, true)} · limits ${between(min, max)}`;
    this.show(view, data, "y", trips ? `${caption} · trips at ${trips}` : caption, y == null || y < (min ?? y) || y > (max ?? y));
  }
}

class Actuator extends Card {
  update(view) {
    const [data, { name, min, max }] = [this.points(view), this.channel];
    data.min.fill(min);
    data.max.fill(max);
    const plan = view.live && pick(view.tick.plan, name);
    if (plan) data.plan.splice(view.rows.length - 1, 1 + view.horizon, ...padded(plan, 1 + view.horizon));
    const owed = view.owed.includes(name);
    this.show(view, data, "u", `${owed ? "may still be on · " : ""}range ${between(min, max)}`, owed);
    this.part("form").hidden = view.mode !== "manual";
  }
}

class Disturbance extends Card {
  update(view) {
    this.show(view, this.points(view), "y", "measured, not controlled");
    this.part("form").hidden = true;
  }
}

const padded = (values, length) => Array.from({ length }, (_, k) => values[Math.min(k, values.length - 1)] ?? null);

export function buildCards(meta, perSensor, operator) {
  let column = 1;
  const sensors = meta.sensors.map((channel) => {
    const columns = Object.fromEntries(perSensor.map((line) => [line, column++]));
    const card = new Sensor("sensors", channel, columns, ["tubeLower", "tubeUpper", "tripMin", "tripMax"]);
    card.offer("Set-point", "setpoint", operator);
    return card;
  });
  const actuators = meta.actuators.map((channel) => {
    const card = new Actuator("actuators", channel, { u: column++ }, ["plan", "min", "max"]);
    card.offer("Value", "manual", operator);
    return card;
  });
  const disturbances = meta.disturbances.map((channel) => new Disturbance("disturbances", channel, { y: column++ }, []));
  byId("disturbance-title").hidden = !disturbances.length;
  return [...sensors, ...actuators, ...disturbances];
}

/** What all the cards draw: the last `past` seconds of `allRows`, and where each point lies. */
export function viewOf(rig, allRows, past) {
  const now = allRows.at(-1)?.[0] ?? 0;
  const rows = allRows.filter((row) => row[0] >= now - past);
  const horizon = Math.min(Math.max(rig.meta.horizon, 1), 1000);
  const ahead = Array.from({ length: horizon }, (_, k) => (AHEAD * (k + 1)) / horizon);
  const x = [...rows.map((row) => (row[0] - now) / past), ...ahead];
  const live = rig.state === "live" && rig.tick != null && rows.length > 0;
  const { tick, mode, owed, seen } = rig;
  return { rows, x, horizon, live, tick, mode, owed, seen, scale: { past, ahead: horizon * rig.meta.period } };
}
