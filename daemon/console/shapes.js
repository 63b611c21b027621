// Draws each hot shape as a small graph.

import { html, note, size, svg, time } from "./dom.js";
import { localName } from "./sparql.js";

/**
 * @typedef {object} Shape
 * @property {string} sparql One triple pattern on each line but the first and the last.
 * @property {number} queries
 * @property {number} seconds
 * @property {number[]} tables
 * @property {number | null} exchange_bytes
 */
/** @typedef {{ x: number, y: number }} Point */

const [WIDTH, LEVEL, MARGIN] = [320, 58, 16];

/** @type {(term: string, most: number) => string} */
const label = (term, most) => {
  const name = localName(term);
  return name.length > most ? `${name.slice(0, most - 1)}…` : name;
};

/**
 * Lays the terms out as a tree from the one with the most patterns. Each leaf gets a column of its own.
 * @type {(edges: string[][]) => Map<string, Point>}
 */
function layOut(edges) {
  /** @type {(term: string) => string[]} */
  const near = (term) => edges.flatMap(([from, , to]) => (from === term ? [to] : to === term ? [from] : []));
  const terms = edges.flatMap(([from, , to]) => [from, to]).sort((a, b) => near(b).length - near(a).length);
  /** @type {Map<string, Point>} */
  const points = new Map();
  let columns = 0;
  /** @type {(term: string, depth: number) => number} */
  const place = (term, depth) => {
    const point = { x: 0, y: MARGIN + depth * LEVEL };
    points.set(term, point);
    const children = [...new Set(near(term))].filter((child) => !points.has(child));
    for (const child of children) points.set(child, point);
    const below = children.map((child) => place(child, depth + 1));
    return (point.x = below.length ? (below[0] + below[below.length - 1]) / 2 : columns++ + 0.5);
  };
  for (const term of terms) if (!points.has(term)) place(term, 0);
  for (const point of points.values()) point.x *= WIDTH / columns;
  return points;
}

/** @type {(sparql: string) => SVGElement} */
function draw(sparql) {
  const edges = [...sparql.matchAll(/^ {2}(\S+) (\S+) (.+) \.$/gm)].map((match) => match.slice(1));
  const points = layOut(edges);
  const lines = [];
  const labels = [];
  for (const [index, [from, predicate, to]] of edges.entries()) {
    const [a, b] = /** @type {Point[]} */ ([points.get(from), points.get(to)]);
    // An edge within one level arches, so that it misses the terms between its ends.
    const bend = a.y === b.y ? 36 : 0;
    const [start, end] = bend ? [9, 9] : a.y < b.y ? [9, -10] : [-9, 10];
    const path = `M${a.x} ${a.y + start}Q${(a.x + b.x) / 2} ${(a.y + b.y) / 2 + bend} ${b.x} ${b.y + end}`;
    lines.push(svg("path", { d: path, "marker-end": "url(#arrow)" }));
    const [upper, lower] = a.y < b.y ? [a, b] : [b, a];
    const along = bend ? 0.5 : 0.45 + 0.2 * (index % 2);
    const place = { x: upper.x + (lower.x - upper.x) * along, y: upper.y + (lower.y - upper.y) * along + bend * 0.6 };
    labels.push(svg("text", { class: "label", ...place }, label(predicate, 16)));
  }
  const terms = [...points].map(([term, { x, y }]) => {
    const text = label(term, 12);
    const width = 12 + 6.5 * text.length;
    const box = svg("rect", { x: x - width / 2, y: y - 9, width, height: 18, rx: 9 });
    return svg("g", { class: term[0] === "?" ? "variable" : "constant" }, box, svg("text", { x, y }, text));
  });
  const head = svg("path", { d: "M0 0L6 3L0 6" });
  const arrow = svg("marker", { id: "arrow", refX: 6, refY: 3, markerWidth: 7, markerHeight: 7, orient: "auto" }, head);
  const height = Math.max(2 * LEVEL, ...[...points.values()].map((point) => point.y + 2 * MARGIN));
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${height}` }, arrow, ...lines, ...labels, ...terms);
}

/** @type {(shapes: Shape[], choose: (sparql: string) => void) => HTMLElement[]} */
export function drawShapes(shapes, choose) {
  if (!shapes.length) return [note("No shape has been asked for twice yet.")];
  return shapes.map((shape) => {
    const tables = shape.tables.length ? `tables ${shape.tables.join(", ")}` : "no table";
    const use = shape.exchange_bytes === null ? tables : `${size(Math.round(shape.exchange_bytes))} exchanged`;
    const caption = `heat ${shape.queries.toFixed(1)} · ${time(shape.seconds / shape.queries)} a query · ${use}`;
    const card = html("button", { class: "shape", title: shape.sparql }, draw(shape.sparql), caption);
    card.addEventListener("click", () => choose(shape.sparql));
    return card;
  });
}
