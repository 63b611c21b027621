// Just enough of SPARQL's syntax to colour a text and to shorten its terms.

/** @typedef {{ kind: string, text: string }} Token */

const KINDS = Object.entries({
  comment: /#.*/,
  literal: /"""[^]*?"""|'{3}[^]*?'{3}|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|@[a-z-]+|\d+(?:\.\d+)?(?:e[+-]?\d+)?/,
  iri: /<[^\s<>"{}|^`]*>|(?:[a-z_][\w-]*)?:(?:[\w.%-]*[\w%-])?/,
  variable: /[?$]\w+/,
  keyword: /[a-z]\w*/,
  plain: /\s+|[^]/,
});
const TOKEN = new RegExp(KINDS.map(([, pattern]) => `(${pattern.source})`).join("|"), "gi");
const UPDATES = /^(insert|delete|with|load|clear|drop|create|copy|move|add)$/i;

/** @type {(text: string) => Token[]} */
export const tokens = (text) =>
  [...text.matchAll(TOKEN)].map((match) => ({ kind: KINDS[match.indexOf(match[0], 1) - 1][0], text: match[0] }));

/** @type {(text: string) => boolean} */
export function isUpdate(text) {
  const verb = tokens(text).find((token) => token.kind === "keyword" && !/^(prefix|base|version)$/i.test(token.text));
  return UPDATES.test(verb?.text ?? "");
}

/**
 * Writes a term with the prefixes that a query declares.
 * @type {(query: string) => (term: string) => string}
 */
export function shortener(query) {
  const declared = [...query.matchAll(/prefix\s+([\w-]*:)\s*<([^>]+)>/gi)].map((match) => match.slice(1));
  const prefixes = [...declared, ["xsd:", "http://www.w3.org/2001/XMLSchema#"]];
  return (term) =>
    term.replace(/(?<=^|\^\^)<([^>]*[#/])([\w-]+)>$/, (iri, namespace, local) => {
      const prefix = prefixes.find(([, known]) => known === namespace);
      return prefix ? prefix[0] + local : iri;
    });
}

/** @type {(term: string) => string} */
export const localName = (term) => (term[0] === '"' ? term : /([^#/<>]+)[#/]?>?$/.exec(term)?.[1] ?? term);
