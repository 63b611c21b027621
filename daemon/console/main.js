// Keeps the page in step with the node.

import { address, count, part, size } from "./dom.js";
import { setText, startEditor } from "./editor.js";
import { listBudget, listNodes, listTables } from "./listings.js";
import { drawShapes } from "./shapes.js";
import { listTemplates } from "./templates.js";
import { drawTimeline } from "./timeline.js";

/**
 * @typedef {object} State
 * @property {import("./listings.js").Status} status
 * @property {import("./listings.js").Cluster | null} cluster
 * @property {import("./listings.js").Table[]} tables
 * @property {import("./templates.js").Template[]} templates
 * @property {import("./shapes.js").Shape[]} shapes
 * @property {import("./timeline.js").Decision[]} history
 * @property {import("./timeline.js").Second[]} timeline
 * @property {number} now
 * @property {string | null} problem
 */

const REFRESH_MILLISECONDS = 2000;

/**
 * Leaves alone a part that the pointer or the keyboard is in, so that no tooltip or click is lost.
 * @type {(id: string, ...children: (Node | string)[]) => void}
 */
function put(id, ...children) {
  const isInUse = part(id).matches(":hover") || part(id).querySelector(":focus-visible");
  if (!isInUse) part(id).replaceChildren(...children);
}

/** @type {(sparql: string) => void} */
function edit(sparql) {
  setText(`${sparql}\nLIMIT 100`);
  part("text").focus();
}

/** @type {(state: State) => void} */
function render({ status, cluster, tables, templates, shapes, history, timeline, now, problem }) {
  part("summary").textContent = `${count(status.quads)} quads · ${size(status.live_bytes)} · version ${status.version}`;
  part("problem").textContent = problem;
  put("timeline", drawTimeline(timeline, history, now));
  put("nodes", ...listNodes(status, cluster));
  put("templates", listTemplates(templates));
  put("shapes", ...drawShapes(shapes, edit));
  put("budget", ...listBudget(status));
  put("tables", listTables(tables));
}

/** @type {() => Promise<void>} */
async function refresh() {
  try {
    const response = document.hidden ? null : await fetch(address("console/state"));
    if (response && !response.ok) throw new Error(await response.text());
    if (response) render(await response.json());
  } catch (error) {
    part("problem").textContent = `Cannot read the node's state: ${/** @type {Error} */ (error).message}`;
  }
  setTimeout(refresh, REFRESH_MILLISECONDS);
}

startEditor();
refresh();
