// The four charts. Their history starts when the page opens.

import { byId, bytes, count, element, micros, NONE, percent, sum } from "./page.js";

const LONGEST_SECONDS = 600;
const SHORTEST_SECONDS = 30;
const REQUESTS = ["cmd_get", "cmd_set", "cmd_touch", "delete_hits", "delete_misses",
  "incr_hits", "incr_misses", "decr_hits", "decr_misses"];

/** `top` is the fixed end of an axis; without one it follows the values. */
const CHARTS = [
  { title: "Hit ratio", value: "hitRatio", format: percent, top: () => 1,
    aside: (now) => `${count(now.misses)} misses/s` },
  { title: "Requests per second", value: "requests", format: count,
    aside: (now) => `${bytes(now.sent)}/s out` },
  { title: "Median latency in the server", value: "median", second: "p99", format: micros,
    aside: (now) => `p99 ${micros(now.p99)}` },
  { title: "Memory", value: "used", format: bytes, top: (now) => now.limit,
    aside: (now) => `${count(now.evictions)} evictions/s` },
];

const samples = [];
let previous = { time: NaN, nodes: new Map() };

function drawing(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

/** Interpolates within the bucket that holds the quantile. */
function quantile(share, counts, bounds) {
  let rank = share * sum(counts);
  for (const [bucket, held] of counts.entries()) {
    const [low, high] = [bounds[bucket - 1] ?? 0, bounds[bucket] ?? bounds.at(-1)];
    if (held > 0 && rank <= held) return low + ((high - low) * rank) / held;
    rank -= held;
  }
  return NaN;
}

/** Takes in the nodes' figures, and returns the requests per second of each, and any counters' rate. */
export function record(results) {
  const time = performance.now() / 1000;
  const seconds = time - previous.time;
  // A node that is new, or whose counters have started again, has no rates yet.
  const pairs = results
    .map((now) => [now, previous.nodes.get(now.node)])
    .filter(([now, before]) => before && now.stats.uptime >= before.stats.uptime);
  const rateOf = ([now, before], names) =>
    sum(names.map((name) => Math.max(0, now.stats[name] - before.stats[name]))) / seconds;
  const rate = (...names) => (pairs.length ? sum(pairs.map((pair) => rateOf(pair, names))) : NaN);
  const { bounds_micros: bounds = [], counts = [] } = results[0]?.latency ?? {};
  const timed = counts.map((_, at) =>
    sum(pairs.map(([now, before]) => Math.max(0, now.latency.counts[at] - before.latency.counts[at]))));
  samples.push({
    time,
    hitRatio: rate("get_hits") / rate("cmd_get"),
    misses: rate("get_misses"),
    requests: rate(...REQUESTS),
    sent: rate("bytes_written"),
    evictions: rate("evictions"),
    median: quantile(0.5, timed, bounds),
    p99: quantile(0.99, timed, bounds),
    used: sum(results.map((it) => it.stats.used_bytes)),
    limit: sum(results.map((it) => it.stats.limit_maxbytes)),
  });
  while (samples[0].time < time - LONGEST_SECONDS) samples.shift();
  previous = { time, nodes: new Map(results.map((it) => [it.node, it])) };
  byId("trends").replaceChildren(...CHARTS.map(chart));
  return { requests: new Map(pairs.map((pair) => [pair[0].node, rateOf(pair, REQUESTS)])), rate };
}

/** The next of 1, 2, 5, 10 and so on. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return power * [1, 2, 5, 10].find((step) => step * power >= value);
}

function chart({ title, value, second, format, top: fixedTop, aside }) {
  const now = samples.at(-1);
  const span = Math.max(SHORTEST_SECONDS, now.time - samples[0].time);
  const top = fixedTop?.(now) || roundUp(Math.max(0, ...samples.map((it) => it[second ?? value] || 0)));
  /** Runs of points, broken where there is no value. */
  const runs = (name) => {
    const all = [[]];
    for (const sample of samples) {
      const point = [100 - (100 * (now.time - sample.time)) / span, 100 - (100 * sample[name]) / top];
      if (Number.isFinite(point[1])) all.at(-1).push(point);
      else all.push([]);
    }
    return all.filter((run) => run.length > 1);
  };
  const line = (run) => `M${run.join("L")}`;
  const area = (run) => `${line(run)}V100H${run[0][0]}Z`;
  const path = (name, shape, kind) => drawing("path", { d: runs(name).map(shape).join(""), class: kind });
  const axis = (...labels) => element("div", { className: "axis" }, ...labels.map((it) => element("span", {}, it)));
  const known = Number.isFinite(now[value]);
  return element("section", { className: "card trend" },
    element("h2", {}, title),
    element("p", {},
      element("strong", {}, known ? format(now[value]) : NONE),
      element("span", { className: second ? "second" : "quiet" }, known ? aside(now) : "")),
    axis(format(top)),
    drawing("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
      path(value, area, "area"), path(value, line, ""), path(second, line, "second")),
    axis(span < 120 ? `${Math.round(span)} s ago` : `${Math.round(span / 60)} min ago`, "now"));
}
