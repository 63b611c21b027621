// The time that queries took in the last hour, with the advisor's decisions beneath.

import { note, svg, time } from "./dom.js";
import { localName } from "./sparql.js";

/** @typedef {[second: number, queries: number, total: number, longest: number]} Second */
/** @typedef {{ time: string, action: string, table: number | null, predicates: string[], reason: string }} Decision */

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [640, 236, 54, 610, 10, 188];
const [LEAST_SECONDS, MOST_SECONDS, MOST_POINTS] = [10, 3600, 150];
/** @type {Record<string, string | undefined>} */
const MARKS = { built: "built", rebuilt: "built", evicted: "evicted", dropped: "evicted" };

/** @type {(seconds: Second[], step: number) => Second[]} */
function merge(seconds, step) {
  /** @type {Second[]} */
  const merged = [];
  for (const [second, queries, total, longest] of seconds) {
    const last = merged.at(-1);
    if (last && Math.floor(last[0] / step) === Math.floor(second / step)) {
      merged[merged.length - 1] = [last[0], last[1] + queries, last[2] + total, Math.max(last[3], longest)];
    } else {
      merged.push([second, queries, total, longest]);
    }
  }
  return merged;
}

/** @type {(all: Second[], history: Decision[], now: number) => Element} */
export function drawTimeline(all, history, now) {
  const seconds = all.filter(([second]) => second >= now - MOST_SECONDS);
  if (!seconds.length) return note("No query has come in the last hour.");
  const start = Math.min(seconds[0][0], now - LEAST_SECONDS);
  const step = Math.ceil((now - start) / MOST_POINTS);
  const points = merge(seconds, step);
  const low = Math.floor(Math.log10(Math.max(1e-6, Math.min(...points.map(([, queries, total]) => total / queries)))));
  const high = Math.max(low + 1, Math.ceil(Math.log10(Math.max(...points.map((point) => point[3])))));
  /** @type {(second: number) => number} */
  const x = (second) => LEFT + ((second - start) / (now + 1 - start)) * (RIGHT - LEFT);
  /** @type {(value: number) => number} */
  const y = (value) => BOTTOM - (Math.max(0, Math.log10(value) - low) / (high - low)) * (BOTTOM - TOP);

  const axis = svg("g", { class: "axis" });
  for (let power = low; power <= high; power++) {
    const level = y(10 ** power);
    axis.append(svg("line", { x1: LEFT, x2: RIGHT, y1: level, y2: level }));
    axis.append(svg("text", { x: LEFT - 6, y: level + 4, "text-anchor": "end" }, time(10 ** power)));
  }
  for (const second of [start, Math.round((start + now) / 2), now]) {
    const clock = new Date(second * 1e3).toLocaleTimeString("en-GB");
    axis.append(svg("text", { x: x(second), y: HEIGHT - 4, "text-anchor": "middle" }, clock));
  }

  /** @type {(name: string, value: (point: Second) => number) => SVGElement} */
  const series = (name, value) => {
    const group = svg("g", { class: name });
    points.forEach((point, index) => {
      const [cx, cy, before] = [x(point[0] + 0.5), y(value(point)), points[index - 1]];
      // The line breaks where no query came.
      if (before && point[0] - before[0] < 3 * step) {
        group.append(svg("polyline", { points: `${x(before[0] + 0.5)},${y(value(before))} ${cx},${cy}` }));
      }
      group.append(svg("circle", { cx, cy, r: 2 }, svg("title", {}, `${time(value(point))}, of ${point[1]} queries`)));
    });
    return group;
  };
  const marks = history.flatMap(({ time: when, action, table, predicates, reason }) => {
    const [kind, second] = [MARKS[action], Date.parse(when) / 1e3];
    if (!kind || second < start) return [];
    const outline = kind === "built" ? `${BOTTOM + 5}l5 9h-10z` : `${BOTTOM + 27}l5 -9h-10z`;
    const title = svg("title", {}, `Table ${table} (${predicates.map(localName).join(" ")}) ${action}: ${reason}`);
    return [svg("path", { class: kind, d: `M${x(second)} ${outline}` }, title)];
  });
  const lines = [series("longest", (point) => point[3]), series("mean", (point) => point[2] / point[1])];
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" }, axis, ...lines, ...marks);
}
