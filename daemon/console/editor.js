// The query editor, its results and its plan.

import { address, count, html, part, table, time } from "./dom.js";
import { isUpdate, shortener, tokens } from "./sparql.js";

const MOST_LINES = 1000;
const FIRST_QUERY = "SELECT ?p (COUNT(*) AS ?n) { ?s ?p ?o }\nGROUP BY ?p\nORDER BY DESC(?n)";
const SOLUTIONS = "text/tab-separated-values";

const input = /** @type {HTMLTextAreaElement} */ (part("text"));
/** @type {AbortController | null} */
let running = null;

/** @type {(text: string) => void} */
export function setText(text) {
  if (input.value !== text) input.value = text;
  sessionStorage.setItem("query", text.slice(0, 1 << 20));
  const coloured = document.createDocumentFragment();
  for (const token of tokens(text)) {
    coloured.append(token.kind === "plain" ? token.text : html("span", { class: token.kind }, token.text));
  }
  part("highlighted").replaceChildren(coloured, "\n");
}

/**
 * Reads no more than the page shows. Leaving the rest unread cancels the query.
 * @type {(response: Response) => Promise<{ lines: string[], isCut: boolean }>}
 */
async function firstLines(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  for (;;) {
    const chunk = await reader?.read();
    text += chunk?.value ?? "";
    const lines = text.replace(/\n$/, "").split("\n", MOST_LINES + 2);
    const isCut = lines.length > MOST_LINES + 1;
    if (isCut) await reader?.cancel();
    if (isCut || chunk?.done !== false) return { lines: lines.slice(0, MOST_LINES + 1), isCut };
  }
}

/**
 * Shows an answer, and returns a few words about it.
 * @type {(response: Response, query: string) => Promise<string>}
 */
async function show(response, query) {
  if (!response.ok) throw new Error(await response.text());
  if (response.status === 204) return "Committed";
  const { lines, isCut } = await firstLines(response);
  if (!response.headers.get("content-type")?.startsWith(SOLUTIONS) || /^(true|false)$/.test(lines[0])) {
    part("result").append(html("pre", {}, lines.join("\n")));
    return isCut ? `The first ${count(lines.length)} lines` : "Done";
  }
  const [heading, ...rows] = lines.map((line) => line.split("\t"));
  const shorten = shortener(query);
  part("result").append(table(heading, rows.map((row) => row.map(shorten))));
  return `${isCut ? "The first " : ""}${count(rows.length)} ${rows.length === 1 ? "row" : "rows"}`;
}

/** @type {(route: string) => Promise<void>} */
async function send(route) {
  running?.abort();
  const own = (running = new AbortController());
  const [text, started, outcome] = [input.value, performance.now(), part("outcome")];
  const type = `application/sparql-${isUpdate(text) ? "update" : "query"}`;
  const headers = { "content-type": type, accept: `${SOLUTIONS}, text/turtle` };
  part("result").replaceChildren();
  part("stop").toggleAttribute("disabled", false);
  [outcome.className, outcome.textContent] = ["", "Running…"];
  let said;
  try {
    const response = await fetch(address(route), { method: "POST", body: text, headers, signal: own.signal });
    said = ["", `${await show(response, text)} in ${time((performance.now() - started) / 1e3)}`];
  } catch (error) {
    said = own.signal.aborted ? ["", "Stopped"] : ["error", /** @type {Error} */ (error).message];
  }
  if (running !== own) return;
  [outcome.className, outcome.textContent] = said;
  part("stop").toggleAttribute("disabled", true);
}

/** @type {() => void} */
export function startEditor() {
  setText(sessionStorage.getItem("query") ?? FIRST_QUERY);
  input.addEventListener("input", () => setText(input.value));
  input.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) send("sparql");
  });
  part("run").addEventListener("click", () => send("sparql"));
  part("explain").addEventListener("click", () => send("console/plan"));
  part("stop").addEventListener("click", () => running?.abort());
}
