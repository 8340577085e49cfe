// The card of each sensor, actuator and measured disturbance: its value, its chart and its entry field.

import { AHEAD, Chart } from "./chart.js";
import { question, readNumber } from "./entry.js";
import { along } from "./program.js";
import { between, byId, duration, element, number, pick, setText } from "./text.js";
import { clock } from "./time_axis.js";

class Card {
  /** `columns` says where in a row of the history each line is. */
  constructor(section, channel, columns, moreLines, marks = null) {
    Object.assign(this, { channel, columns });
    this.root = byId("channel").content.firstElementChild.cloneNode(true);
    this.root.dataset.name = channel.name;
    byId(section).append(this.root);
    setText(this.part(".name"), channel.name);
    setText(this.part(".unit"), channel.unit);
    this.chart = new Chart(this.part("canvas"), [...Object.keys(columns), ...moreLines], marks);
  }

  part(selector) {
    return this.root.querySelector(selector);
  }

  format(value) {
    return number(value, true);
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
      if (await this.enter(value, `${label} of ${name} ${number(value)}`)) input.value = "";
    };
    this.enter = async (value, what) => {
      const doubt = this.doubt(value);
      return doubt && !confirm(doubt) ? tell(`${what}: not sent`, "muted") : send({ [key]: { [name]: value } }, what);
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
    let pointed = "";
    if (at != null && at <= now) {
      pointed = `${clock(view.scale.now + data.x[at] * view.scale.past, true)}: ${this.format(data[line][at])}`;
    } else if (at > now && at < data.x.length) {
      const text = (data.tubeLower ? [data.tubeLower, data.tubeUpper] : [data.plan ?? []])
        .map((values) => this.format(values[at]))
        .join(" to ");
      pointed = `${duration((data.x[at] / AHEAD) * view.scale.ahead)} ahead: ${text}`;
    }
    setText(this.part(".value"), this.format(view.live ? data[line][now] : null));
    setText(this.part(".pointed"), pointed);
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
    const { program, stable } = view.live ? view.tick : {};
    const curve = program?.state === "running" && pick(program.curve, name);
    for (let k = 1; curve && k <= view.horizon; k++) data.setpoint[now + k] = along(curve, (k * view.scale.ahead) / view.horizon);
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
    const caption = `set-point ${setpoint == null ? "none" : number(setpoint, true)}${pick(stable, name) ? ", stable" : ""} · limits ${between(min, max)}`;
    this.show(view, data, "y", trips ? `${caption} · trips at ${trips}` : caption, y == null || y < (min ?? y) || y > (max ?? y));
  }
}

class Actuator extends Card {
  get range() {
    return `range ${between(this.channel.min, this.channel.max)}`;
  }

  doubt(value) {
    return this.controlled ? `Take ${this.channel.name} from the controller, and leave it at ${this.format(value)}?` : null;
  }

  offer(label, key, operator) {
    super.offer(label, key, operator);
    const { name } = this.channel;
    this.part(".hand-back").onclick = () => operator.send({ manual: { [name]: null } }, `${name} back to auto`);
  }

  update(view) {
    const [data, { name, min, max }] = [this.points(view), this.channel];
    data.min?.fill(min);
    data.max?.fill(max);
    const plan = view.live && pick(view.tick.plan, name);
    if (plan) data.plan.splice(view.rows.length - 1, 1 + view.horizon, ...padded(plan, 1 + view.horizon));
    const owed = view.owed.includes(name);
    const held = view.live && view.mode === "auto" && Object.hasOwn(view.tick.manual, name);
    this.show(view, data, "u", [owed && "may still be on", held && "in manual", this.range].filter(Boolean).join(" · "), owed);
    this.controlled = view.mode === "auto" && !held;
    this.part(".hand-back").hidden = !held;
    this.part("form").hidden = !["manual", "auto"].includes(view.mode);
  }
}

class Relay extends Actuator {
  constructor(section, channel, columns) {
    const on = channel.levels.find(Boolean);
    super(section, { ...channel, unit: "" }, columns, ["plan"], [[0, "Off"], [on, "On"]]);
    this.on = on;
  }

  get range() {
    return "relay";
  }

  /** Between its levels is the mean of older ticks. */
  format(value) {
    if (value == null) return "–";
    return value === this.on ? "On" : value ? `On for ${Math.round((100 * value) / this.on)}%` : "Off";
  }

  offer(label, key, operator) {
    super.offer(label, key, operator);
    const { name } = this.channel;
    const buttons = [0, this.on].map((level) => {
      const onclick = () => this.enter(level, `${name} ${this.format(level)}`);
      return Object.assign(element("button", "", `Turn ${this.format(level).toLowerCase()}`), { type: "button", onclick });
    });
    this.part("fieldset").replaceChildren(...buttons, this.part(".hand-back"));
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
    const card = new (channel.relay ? Relay : Actuator)("actuators", channel, { u: column++ }, ["plan", "min", "max"]);
    card.offer("Manual", "manual", operator);
    return card;
  });
  const disturbances = meta.disturbances.map((channel) => new Disturbance("disturbances", channel, { y: column++ }, []));
  byId("disturbance-title").hidden = !disturbances.length;
  return [...sensors, ...actuators, ...disturbances];
}

/** What all the cards draw: the last `past` seconds of the history, and where each point lies. */
export function viewOf(rig, { rows: allRows, clock: offset }, past) {
  const now = allRows.at(-1)?.[0] ?? 0;
  const rows = allRows.filter((row, k) => (allRows[k + 1] ?? row)[0] >= now - past); // with one more, to reach the edge
  const horizon = Math.min(Math.max(rig.meta.horizon, 1), 1000);
  const ahead = Array.from({ length: horizon }, (_, k) => (AHEAD * (k + 1)) / horizon);
  const x = [...rows.map((row) => (row[0] - now) / past), ...ahead];
  const live = rig.state === "live" && rig.tick != null && rows.length > 0;
  const { tick, mode, owed, seen } = rig;
  return { rows, x, horizon, live, tick, mode, owed, seen, scale: { now: now + offset, past, ahead: horizon * rig.meta.period } };
}
