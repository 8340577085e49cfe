// Clock times for a chart's axis, in the browser's time zone.

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const STEPS = [
  ...[1, 2, 5, 10, 15, 30].flatMap((count) => [count, count * MINUTE]),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 28].map((count) => count * DAY),
].sort((a, b) => a - b);

const dateOf = (stamp) => new Date(stamp * 1000);
const day = (stamp) => dateOf(stamp).toLocaleDateString("en-GB", { day: "numeric", month: "short" });
const zone = (stamp) => -dateOf(stamp).getTimezoneOffset() * MINUTE;
const timeOfDay = (stamp, seconds) => dateOf(stamp).toTimeString().slice(0, seconds ? 8 : 5);

/** A Unix time as "14:05" or "14:05:30", after its day unless that is today. */
export function clock(stamp, seconds = false) {
  const today = dateOf(stamp).toDateString() === new Date().toDateString();
  return today ? timeOfDay(stamp, seconds) : `${day(stamp)} ${timeOfDay(stamp, seconds)}`;
}

/** About `most` round times or fewer between two Unix times, as [stamp, label]. Midnight gets its date. */
export function roundTimes(from, to, most) {
  const least = (to - from) / Math.max(most, 1);
  const step = STEPS.find((size) => size >= least) ?? Math.ceil(least / DAY) * DAY;
  const times = [];
  for (let local = Math.ceil((from + zone(from)) / step) * step; local <= to + zone(to); local += step) {
    const stamp = local - zone(local - zone(from));
    times.push([stamp, local % DAY || step < MINUTE ? timeOfDay(stamp, step < MINUTE) : day(stamp)]);
  }
  return times;
}
