// Polls the monitor, shows the chosen rig, and sends its commands.

import { buildCards, viewOf } from "./channels.js";
import { figureCard, rigFigures, timingFigures } from "./figures.js";
import { offerPrograms, renderProgram } from "./program.js";
import { byId, duration, element, setList, setText } from "./text.js";

const POLL_MS = 200;
const PATIENCE_MS = 4000;
const WINDOWS = [2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 10800, 43200, 86400, 604800];
const [FEWEST_SHOWN, MOST_SHOWN] = [120, 3000]; // messages, unless the operator chooses a window
const ALARMS = { offline: "Daemon offline.", silent: "Daemon silent.", unknown: "State unknown." };
const KEY = new URLSearchParams(location.search).get("key") ?? "";

let state = { rigs: [], rig: null, broker: {} }; // the monitor's latest answer
let lost = false; // whether the monitor has stopped answering
let history = { rows: [] };
let cards = [];
let cardsFor = null; // the layout that `cards` were built for
let replyTimer;

const chosen = () => new URLSearchParams(location.hash.slice(1)).get("rig") ?? "";

async function poll() {
  try {
    const query = new URLSearchParams({ rig: chosen(), have: history.cursor ?? "", key: KEY });
    const response = await fetch(`api/state?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    take(await response.json());
  } catch {
    lost = true;
    for (const rig of [...state.rigs, state.rig]) {
      if (!rig || rig.state === "offline") continue;
      Object.assign(rig, { state: "unknown", mode: null, reason: "no contact", alarms: rig.if_lost ?? [] });
    }
  }
  setTimeout(poll, lost ? 5 * POLL_MS : POLL_MS);
  render();
}

function take(answer) {
  [state, lost] = [answer, false];
  const news = state.rig?.history ?? { rows: [] };
  const kept = news.edition === history.edition ? history.rows : [];
  history = { ...news, rows: kept.concat(news.rows) };
  // The page stays with its rig, so that a command never goes to one that has appeared since.
  if (state.rig && !chosen()) location.replace(`#rig=${encodeURIComponent(state.rig.name)}`);
}

function render() {
  const { rig, rigs, broker } = state;
  setList(byId("rigs"), rigs.map((each) => [each.name, each.mode, each.state, each.name === rig?.name, each.alarms.length > 0]), rigLink);
  setText(byId("broker"), broker.address ? `broker ${broker.address}` : "");
  const [title, text] = alarm();
  byId("alarm").hidden = !title;
  setText(byId("alarm-title"), title);
  setText(byId("alarm-text"), text);
  document.title = [title && `⚠ ${title}`, rig?.name, "nzpc"].filter(Boolean).join(" · ");
  const icon = title ? "alarm.svg" : "icon.svg";
  if (byId("icon").getAttribute("href") !== icon) byId("icon").setAttribute("href", icon);
  byId("rig").hidden = !rig;
  byId("empty").hidden = Boolean(rig || title);
  const missing = chosen() ? `The broker has no rig named ${chosen()}.` : "No rig is on this broker yet.";
  setText(byId("empty"), `${missing} A rig appears once its daemon runs with an [mqtt] table.`);
  if (rig) renderRig(rig);
}

/** The banner's title and text. An actuator that may be on comes before all else. */
function alarm() {
  const { owed = [], alarms = [] } = state.rig ?? {};
  if (!owed.length) return trouble(alarms);
  const unconfirmed = owed.length > 1 ? "Their safe values are not confirmed." : "Its safe value is not confirmed.";
  const rest = trouble(alarms.filter((text) => !text.includes("may still be on")));
  return [`${owed.join(", ")} may still be on.`, [unconfirmed, ...rest].join(" ").trim()];
}

/** Trouble with a rig that is not shown gets a banner too. */
function trouble(alarms) {
  const { rig, rigs, broker } = state;
  const told = (...causes) => [...causes, ...alarms].filter(Boolean).join("; ");
  if (rig?.state === "offline") return [ALARMS.offline, told(rig.reason)];
  if (lost) return ["Monitor lost.", told("Nothing on this page is current, and the rigs may still be running")];
  if (broker.problem) return ["No broker.", told(broker.problem, "the rigs may still be running")];
  if (rig?.mode === "tripped") return ["Tripped.", told(rig.reason)];
  if (ALARMS[rig?.state]) return [ALARMS[rig.state], told(rig.reason)];
  if (alarms.length) return ["Beyond a limit.", told()];
  const other = rigs.find((each) => each.name !== rig?.name && each.alarms.length);
  return other ? [`Look at ${other.name}.`, other.alarms.join("; ")] : ["", ""];
}

function rigLink([name, mode, condition, current, alarmed]) {
  const link = element("a", "", alarmed ? `⚠ ${name}` : name, badge(element("span", "badge"), mode, condition));
  link.href = `#rig=${encodeURIComponent(name)}`;
  if (current) link.ariaCurrent = "page";
  return link;
}

function badge(target, mode, condition) {
  setText(target, mode ?? condition);
  target.dataset.mode = mode ?? "";
  return target;
}

function renderRig(rig) {
  const { meta, tick } = rig;
  const live = rig.state === "live";
  const commandable = Boolean(state.token && meta?.commands && !lost && !["offline", "unknown"].includes(rig.state));
  byId("rig").classList.toggle("stale", !live);
  setText(byId("name"), rig.name);
  badge(byId("mode"), rig.mode, rig.state);
  setText(byId("reason"), rig.reason);
  setText(byId("about"), meta ? ` · ${meta.method} method, ${duration(meta.period)} a tick, horizon ${meta.horizon}` : "");
  byId("controls").disabled = !commandable;
  byId("reset").disabled = rig.mode !== "tripped";
  byId("trip").disabled = rig.mode === "tripped";
  const notes = [
    rig.state === "waiting" && "Waiting for the next tick.",
    rig.only_sent.length && `The safe value was sent to ${rig.only_sent.join(", ")}, which cannot confirm a write.`,
    live && tick?.fault,
    ...Object.entries((live && tick?.probes) || {}).map(([name, reading]) => reading == null && `The optional probe ${name} has no reading.`),
    live && tick?.quality?.warning,
    !meta && "The rig has published no description that this monitor can read.",
    !state.token && (state.locked ? "Read-only. To command, open the whole address that nzpc run printed." : "This monitor is read-only."),
    meta && !meta.commands && "Commands are off. To use the controls, set commands = true under [mqtt].",
    rig.unrecalled && `The charts lack what was recorded before: ${rig.unrecalled}.`,
    rig.ignored && `Unreadable messages ignored: ${rig.ignored}.`,
  ].filter(Boolean);
  byId("notes").hidden = !notes.length;
  setText(byId("notes"), notes.join("\n"));
  setList(byId("figures"), rigFigures(rig), figureCard);
  setList(byId("timing"), timingFigures(rig), figureCard);
  setList(byId("events"), [...rig.events].reverse(), eventRow);
  if (cardsFor !== history.layout) rebuildCards(meta);
  renderProgram(rig, commandable);
  if (!meta) return;
  const view = viewOf(rig, history, Number(byId("window").value) || fittingWindow(meta.telemetry_interval));
  for (const card of cards) card.update({ ...view, commandable, wholeRange: byId("whole-range").checked });
}

function rebuildCards(meta) {
  for (const card of cards) card.root.remove();
  cards = meta ? buildCards(meta, history.per_sensor, { send, tell }) : [];
  cardsFor = history.layout;
  byId("new-mode").value = "";
}

/** It grows with the history, up to a bound. */
function fittingWindow(interval) {
  const now = history.rows.at(-1)?.[0] ?? 0;
  const oldest = history.rows.find((row) => row[0] >= now - MOST_SHOWN * interval && row.slice(1).some((value) => value != null));
  const wanted = Math.max(FEWEST_SHOWN * interval, now - (oldest?.[0] ?? now));
  return WINDOWS.find((seconds) => seconds >= wanted) ?? WINDOWS.at(-1);
}

function eventRow({ time, kind, level, message }) {
  const when = new Date(time * 1000).toLocaleString("sv"); // the order of ISO 8601
  return element("li", level, element("span", "muted", when), element("strong", "", kind), element("span", "", message));
}

/** Resolves to whether the rig took the command. */
async function send(command, what) {
  const name = state.rig.name;
  tell(`${what}: sending…`, "muted");
  let reply;
  try {
    const request = { method: "POST", headers: { "X-Token": state.token }, body: JSON.stringify(command) };
    reply = await (await fetch(`api/rigs/${encodeURIComponent(name)}/command`, request)).json();
  } catch {
    reply = { ok: false, error: "the monitor did not answer, so check whether the command was applied" };
  }
  tell(`${what}: ${reply.ok ? "done" : reply.error}`, reply.ok ? "good" : "error");
  if (reply.ok) replyTimer = setTimeout(() => (byId("reply").hidden = true), 3000);
  return reply.ok;
}

function tell(text, tone) {
  clearTimeout(replyTimer);
  Object.assign(byId("reply"), { textContent: text, className: tone, hidden: false });
}

byId("window").append(...WINDOWS.map((seconds) => new Option(`Last ${duration(seconds)}`, seconds)));
offerPrograms(send);
byId("reply").onclick = () => (byId("reply").hidden = true);
byId("trip").onclick = () => send({ mode: "tripped" }, "Trip");
byId("reset").onclick = () => send({ reset: true }, "Reset");
byId("mode-form").onsubmit = (event) => {
  event.preventDefault();
  const mode = byId("new-mode").value;
  byId("new-mode").value = "";
  send({ mode }, `Mode ${mode}`);
};
poll();
