// The card of the rig's programs: the step, the time left, the curve ahead, and the buttons.

import { Chart } from "./chart.js";
import { byId, element, setList, setText } from "./text.js";
import { clock } from "./time_axis.js";

const TONES = { running: "good", finished: "good", failed: "error" };

let charts = new Map(); // by sensor
let shown = null; // the program on the card

const sentence = (text) => (text ? text[0].toUpperCase() + text.slice(1) : "");

export function offerPrograms(send) {
  byId("program-form").onsubmit = (event) => {
    event.preventDefault();
    const name = byId("program-choice").value;
    send({ program: "start", name }, `Start ${name}`);
  };
  for (const action of ["pause", "resume", "stop"]) {
    byId(`program-${action}`).onclick = () => {
      const { name } = shown;
      if (action === "stop" && !confirm(`Stop ${name}? It cannot be resumed afterwards.`)) return;
      send({ program: action }, `${sentence(action)} ${name}`);
    };
  }
}

export function renderProgram({ meta, tick, state, mode }, commandable) {
  const names = meta?.programs ?? [];
  const program = (shown = state === "live" ? tick?.program : null);
  const underWay = Boolean(program?.under_way);
  byId("program").hidden = !names.length && !program;
  setText(byId("program-name"), program ? `Program ${program.name}` : "Programs");
  setText(byId("program-state"), program?.state ?? (state === "live" ? "none is running" : "not known"));
  byId("program-state").className = program ? (TONES[program.state] ?? "warning") : "muted";
  setText(byId("program-step"), program && program.state !== "finished" ? sentence(program.place) : "");
  const timed = program?.time_left && program.state === "running";
  const end = timed ? `, until ${clock(tick.time + program.left, program.left < 600)}` : "";
  setText(byId("program-left"), program?.time_left ? program.time_left + end : "");
  byId("program-why").hidden = !program?.why;
  setText(byId("program-why"), underWay ? `Its clock stands, as ${program.why}.` : `${sentence(program?.why)}.`);

  setList(byId("program-choice"), names, (name) => new Option(name, name));
  byId("program-controls").disabled = !commandable || mode === "tripped";
  byId("program-form").hidden = underWay || !names.length;
  byId("program-pause").hidden = !underWay || program.state === "paused";
  byId("program-resume").hidden = program?.state !== "paused";
  byId("program-stop").hidden = !underWay;
  drawCurves(underWay ? meta.sensors.filter(({ name }) => Object.hasOwn(program.curve, name)) : [], tick);
}

function drawCurves(sensors, tick) {
  setList(byId("program-curves"), sensors.map(({ name, unit }) => [name, unit]), ([name, unit], k) => {
    const canvas = element("canvas");
    charts = (k ? charts : new Map()).set(name, new Chart(canvas, ["curve"]));
    const title = element("p", "caption muted", `Set-point of ${name}${unit && ` (${unit})`}, from now on`);
    return element("div", "", title, element("div", "plot", canvas));
  });
  for (const { name } of sensors) {
    const corners = shown.curve[name];
    const ahead = Math.max(corners.at(-1)?.[0] ?? 0, 1);
    const data = { x: corners.map(([seconds]) => seconds / ahead), curve: corners.map(([, value]) => value) };
    charts.get(name).draw(data, { now: tick.time, ahead });
  }
}

/** The set-point on a curve, `seconds` from now. */
export function along(corners, seconds) {
  const next = corners.findIndex(([at]) => at > seconds);
  if (next < 1) return corners.at(next)?.[1] ?? null;
  const [[from, start], [to, end]] = corners.slice(next - 1, next + 1);
  return start == null || end == null ? start : start + ((end - start) * (seconds - from)) / (to - from);
}
