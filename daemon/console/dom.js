// Builds elements. Data only ever becomes text nodes and attribute values, never markup.

/** @typedef {Record<string, string | number>} Attributes */
/** @typedef {Node | string} Child */

/** @type {<E extends Element>(element: E, attributes: Attributes, children: Child[]) => E} */
const fill = (element, attributes, children) => {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
};

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(id: string) => HTMLElement} */
export const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(text: string) => HTMLElement} */
export const note = (text) => html("p", { class: "faint" }, text);

/**
 * @param {string[]} heading A title that starts with `#` is that of a column of numbers.
 * @param {Child[][]} rows
 * @returns {HTMLElement}
 */
export function table(heading, rows) {
  /** @type {(tag: string, cells: Child[]) => HTMLElement} */
  const row = (tag, cells) =>
    html("tr", {}, ...cells.map((cell, at) => html(tag, heading[at]?.[0] === "#" ? { class: "number" } : {}, cell)));
  const titles = heading.map((title) => title.replace(/^#/, ""));
  return html("table", {}, row("th", titles), ...rows.map((cells) => row("td", cells)));
}

/** @type {(number: number) => string} */
export const count = (number) => number.toLocaleString("en");

/** @type {(bytes: number) => string} */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(seconds: number) => string} */
export function time(seconds) {
  const [scale, unit] = seconds < 1e-3 ? [1e6, "µs"] : seconds < 1 ? [1e3, "ms"] : [1, "s"];
  return `${Number((seconds * scale).toPrecision(3))} ${unit}`;
}

/**
 * The address of a route. It has none of the credentials that the page's own may have, which `fetch` refuses.
 * @type {(route: string) => URL}
 */
export const address = (route) => new URL(route, location.origin + location.pathname);
