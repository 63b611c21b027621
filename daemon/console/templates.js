// The templates that repeat, each with its time before and after adaptation, and what serves it.

import { html, note, table, time } from "./dom.js";

/**
 * @typedef {object} Template
 * @property {string} sparql
 * @property {number} queries
 * @property {number | null} seconds_before
 * @property {number | null} seconds_after
 * @property {number[]} tables
 * @property {string[]} kinds
 */

const LONGEST_TEXT = 160;

/** @type {(sparql: string) => string} */
function abridge(sparql) {
  const text = sparql
    .replace(/\b(PREFIX\s+\S*\s*|BASE\s*)<[^>]*>/gi, "")
    .replace(/\s+/g, " ")
    .trim();
  return text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT - 1)}…` : text;
}

/** @type {(templates: Template[]) => HTMLElement} */
export function listTemplates(templates) {
  if (!templates.length) return note("No template has been asked for twice yet.");
  return table(
    ["template", "#heat", "#before", "#after", "#gain", "served by"],
    templates.map(({ sparql, queries, seconds_before: before, seconds_after: after, tables, kinds }) => [
      html("span", { title: sparql }, abridge(sparql)),
      queries.toFixed(1),
      before === null ? "" : time(before),
      after === null ? "" : time(after),
      before === null || after === null ? "" : `${(before / after).toFixed(1)}×`,
      html("span", { title: `Tables ${tables.join(", ")}` }, kinds.join(", ")),
    ]),
  );
}
