// The derived tables with their budget, and the nodes with their shards.

import { count, html, note, size, table, time } from "./dom.js";
import { localName } from "./sparql.js";

/**
 * @typedef {Record<"version" | "quads" | "shards" | "live_bytes" | "derived_bytes" | "derived_budget", number>} Status
 * @typedef {Record<"id" | "rows" | "bytes" | "hits", number>} Counts
 * @typedef {Record<"kind" | "form" | "state" | "definition" | "reason", string>} Words
 * @typedef {{ predicates: string[], pinned: boolean, saved_seconds: number | null }} Details
 * @typedef {Counts & Words & Details & { copies: (Counts & { node: number })[] }} Table
 * @typedef {Record<"id" | "lag" | "live_bytes", number> & Record<"url" | "role", string>} Place
 * @typedef {Place & { up: boolean, leaving: boolean, condition?: string, shards: number[] }} Member
 * @typedef {{ replicas: number, shards_moving: number, members: Member[] }} Cluster
 */

/** @type {(status: Status) => (HTMLElement | string)[]} */
export const listBudget = ({ derived_bytes: used, derived_budget: budget }) => [
  html("meter", { value: used, max: budget, "aria-label": "Budget used" }),
  `${size(used)} of a budget of ${size(budget)}`,
];

/** @type {(table: Table) => string} */
const where = ({ copies }) => (copies.length ? ` on ${copies.map((copy) => copy.node).join(", ")}` : "");

/** @type {(tables: Table[]) => HTMLElement} */
export function listTables(tables) {
  if (!tables.length) return note("There are none. A query gets its own after it has been asked a few times.");
  // In a cluster, a row stands for the copies on all nodes.
  /** @type {(own: Table) => number} */
  const hits = (own) => (own.copies.length ? own.copies.reduce((sum, copy) => sum + copy.hits, 0) : own.hits);
  const rows = tables.toSorted((a, b) => hits(b) - hits(a));
  return table(
    ["#id", "kind", "predicates", "#rows", "#size", "#hits", "#saved", "state", "built because"],
    rows.map((own) => [
      String(own.id),
      `${own.kind} (${own.form})`,
      html("span", { title: own.definition }, own.predicates.map(localName).join(" ")),
      count(own.rows),
      size(own.bytes),
      count(hits(own)),
      own.saved_seconds === null ? "" : time(Math.max(0, own.saved_seconds)),
      own.state + (own.pinned ? ", pinned" : "") + where(own),
      html("span", { class: "faint" }, own.reason),
    ]),
  );
}

/** @type {(status: Status, cluster: Cluster | null) => HTMLElement[]} */
export function listNodes(status, cluster) {
  const all = [...Array(status.shards).keys()];
  const alone = { ...status, id: 0, url: location.host, role: "alone", up: true, leaving: false, lag: 0, shards: all };
  /** @type {Member[]} */
  const members = cluster?.members ?? [alone];
  const rows = members.map((member) => {
    const cells = all.map((shard) => html("span", member.shards.includes(shard) ? { class: "held" } : {}));
    const isSick = ["damaged", "stale", "stuck"].includes(member.condition ?? "");
    const remarks = [member.role, isSick && member.condition, member.leaving && "leaving"];
    const state = member.up ? remarks.filter(Boolean).join(", ") : "down";
    return [
      html("span", { title: `Node ${member.id}` }, member.url.replace(/^\w+:\/\//, "")),
      html("span", member.up && !isSick ? {} : { class: "error" }, state),
      count(member.lag),
      size(member.live_bytes),
      html("div", { class: "shards", title: `${member.shards.length} of ${all.length} shards` }, ...cells),
    ];
  });
  const listing = table(["node", "role", "#lag", "#size", "shards"], rows);
  if (!cluster) return [listing];
  const balance = cluster.shards_moving ? `${cluster.shards_moving} still to be made` : "balanced";
  return [note(`Copies of each shard: ${cluster.replicas}; ${balance}.`), listing];
}
