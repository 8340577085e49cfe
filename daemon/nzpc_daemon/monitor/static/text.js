// Numbers as text, and text into the page. Nothing from the broker is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);

/** A value by channel name, which may be any text, "constructor" included. */
export const pick = (values, name) => (values && Object.hasOwn(values, name) ? values[name] : null);

export function element(tag, className = "", ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

const drawn = new WeakMap();

/** Fill `target` with `build(item)` for each item, unless they are as before: a redraw would lose a click. */
export function setList(target, items, build) {
  const signature = JSON.stringify(items);
  if (drawn.get(target) !== signature) target.replaceChildren(...items.map(build));
  drawn.set(target, signature);
}

/** `steady` keeps trailing zeros, so that a changing value does not change its width. */
export function number(value, steady = false) {
  if (!Number.isFinite(value)) return "–";
  const text = value.toPrecision(steady ? (Math.abs(value) < 100 ? 4 : 6) : 7);
  return (steady ? text : String(Number(text))).replace("-", "−");
}

export function between(low, high) {
  if (low == null) return high == null ? "none" : `≤ ${number(high)}`;
  return high == null ? `≥ ${number(low)}` : `${number(low)} to ${number(high)}`;
}

const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3], ["µs", 1e-6]];

export function duration(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds >= size * (size > 1 ? 2 : 1)) ?? UNITS.at(-1);
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

export const count = (value) => (value ?? 0).toLocaleString("en");
