// What an operator types: a number in either decimal style, and a set-point that may be a slip.

import { number } from "./text.js";

const FAR = 0.5; // of the range that a sensor has been seen in, beyond either end of it

/** Returns { value }, or { problem } for anything that could be read in two ways, or in none. */
export function readNumber(typed) {
  const text = typed.trim().replace("−", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    return { problem: `"${typed}" could be ${text.replace(",", ".")} or ${text.replace(",", "")}; type one of those` };
  }
  const value = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : NaN;
  return Number.isFinite(value) ? { value } : { problem: `"${typed}" is not a number such as 12.5` };
}

/** What to ask before sending a set-point, if anything. One beyond the limits is refused by the rig anyway. */
export function question({ name, unit, min, max }, seen, value) {
  if (!seen || value < (min ?? value) || value > (max ?? value)) return null;
  const [low, high] = seen;
  const margin = FAR * (high - low);
  if (value >= low - margin && value <= high + margin) return null;
  const [from, to, wanted] = [number(low), `${number(high)} ${unit}`.trim(), `${number(value)} ${unit}`.trim()];
  return `${name} has only been seen from ${from} to ${to}. Set it to ${wanted}?`;
}
