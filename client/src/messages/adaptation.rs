//! What a store has learned from its workload, and the requests that steer it. Each type may gain fields.

use serde::{Deserialize, Serialize};

use super::data::Request;

/// A derived table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Table {
    /// Its number, as plans show it. For a table that only other nodes of the cluster have, see [`TableCopy::id`].
    pub id: u64,
    /// `extvp`, `group`, `replica`, `text`, `order`, `closure`, `spatial`, `view` or `result`. Later releases may add
    /// more.
    pub kind: String,
    /// The full IRI of each pattern's predicate, with the reduced predicate, the group's key or the replica's own
    /// first.
    pub predicates: Vec<String>,
    /// For ExtVP, where the join variable is in the first two patterns: `SS`, `SO`, `OS` or `OO`.
    pub correlation: Option<String>,
    /// For ExtVP, `copy` if it keeps its rows, and `bitmap` if just their join terms. For a group, `wpt` if all its
    /// columns lead out of the centre, `iwpt` if all lead in, `jwpt` if it has both, and `pair` if it has only two.
    /// For a replica, `edge`. The indexes have `trigrams`, `sorted`, `pairs` and `stripes`. A view has `groups` or
    /// `solutions`, and a template's results have `answers`.
    pub form: String,
    /// A query whose projected variables are what it holds.
    pub definition: String,
    /// `ready`, `stale` while it waits to be built again, or `off` when adaptation is.
    pub state: String,
    /// Whether the advisor must keep it.
    pub pinned: bool,
    /// How many rows it stands for.
    pub rows: u64,
    /// Their share of the first predicate's. It is zero for an index, whose rows are of another sort.
    pub selectivity: f64,
    /// Its size on disk, or in memory for a view or results.
    pub bytes: u64,
    /// How many queries have read it.
    pub hits: u64,
    /// Its hits times the saving measured for each, once that has been measured.
    pub saved_seconds: Option<f64>,
    /// Why it was built.
    pub reason: String,
    /// For a replica, its place in the cluster. The other fields are about the node that answered.
    pub replica: Option<Replica>,
    /// In a listing of all nodes, those that have it, unless it is a replica. The other fields are about the first of them.
    pub copies: Vec<TableCopy>,
}

/// One node's copy of a [`Table`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TableCopy {
    /// The node's id.
    pub node: u64,
    /// The number by which any node can show, pin or drop this copy: the node's id, and then nine digits of its own.
    pub id: u64,
    /// As in [`Table`].
    pub state: String,
    /// Its rows.
    pub rows: u64,
    /// Their size.
    pub bytes: u64,
    /// How many queries have read them.
    pub hits: u64,
}

/// Queries that have been asked more than once, whatever their constants and the names of their variables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QueryTemplate {
    /// It is the same for all of its queries, on every node of one release.
    pub key: String,
    /// Its latest query, with `$1`, `$2` and so on for the constants.
    pub sparql: String,
    /// Its recent queries. Each counts half as much with every five minutes that pass.
    pub queries: f64,
    /// Their time, likewise.
    pub seconds: f64,
    /// The mean time of the queries that came before any derived table served it.
    pub seconds_before: Option<f64>,
    /// The time of its latest queries, once one has.
    pub seconds_after: Option<f64>,
    /// The derived tables that have served it.
    pub tables: Vec<u64>,
    /// Their kinds, each once.
    pub kinds: Vec<String>,
}

/// One edge of a hot shape's tree, whose rows each node of a cluster copies as its own terms of the core need them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Replica {
    /// The shape that it was built for, as SPARQL.
    pub tree: String,
    /// The variable of that shape which is its core.
    pub core: String,
    /// The nodes that have it.
    pub nodes: Vec<ReplicaPart>,
    /// About how many bytes of exchange it has saved, going by what the shape exchanged before.
    pub saved_bytes: u64,
}

/// One node's part of a [`Replica`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReplicaPart {
    /// The node's id.
    pub node: u64,
    /// Its rows.
    pub rows: u64,
    /// Their size on disk.
    pub bytes: u64,
    /// How many queries have read them.
    pub hits: u64,
}

/// A derived table, and its first rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TableSample {
    /// The table.
    pub table: Table,
    /// The variables of its definition that it holds.
    pub columns: Vec<String>,
    /// Terms as N-Triples writes them. A cell with many values shows a few.
    pub rows: Vec<Vec<String>>,
}

/// Triple patterns that have been asked for more than once, whatever their order, names and varying constants.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Shape {
    /// With `$1`, `$2` and so on for the constants that vary.
    pub sparql: String,
    /// Its recent queries. Each counts half as much with every five minutes that pass.
    pub queries: f64,
    /// Their time, likewise.
    pub seconds: f64,
    /// The derived tables in its last plan.
    pub tables: Vec<u64>,
    /// For a shape of a cluster's heat map, the bytes that the nodes exchanged for each recent query.
    pub exchange_bytes: Option<f64>,
    /// The time that each of those queries waited for them.
    pub exchange_seconds: Option<f64>,
}

/// Something that the advisor or an operator decided about a derived table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Decision {
    /// When, in RFC 3339's form.
    pub time: String,
    /// `built`, `rebuilt`, `declined`, `evicted`, `dropped`, `pinned`, `unpinned`, or `advised` in the place of `built`
    /// under `adapt-advise-only`.
    pub action: String,
    /// The table's id, unless it was declined or advised.
    pub table: Option<u64>,
    /// As in [`Table`].
    pub kind: String,
    /// As in [`Table`].
    pub predicates: Vec<String>,
    /// As in [`Table`].
    pub correlation: Option<String>,
    /// Why.
    pub reason: String,
}

/// Asks for the tables that some queries would earn.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BuildRequest {
    /// They are planned and not run. Shapes that repeat among them come first in line for the budget.
    pub queries: Vec<Request>,
    /// What to build, as the `adapt-techniques` setting lists it. `None` leaves it to that setting.
    pub techniques: Option<String>,
    /// Whether to pin the tables.
    pub pin: bool,
}

/// The outcome of a [`BuildRequest`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BuildReport {
    /// The tables for those queries, new or not.
    pub tables: Vec<Table>,
    /// Why each of the others was not built.
    pub refusals: Vec<String>,
    /// The position of each query that could not be planned, and why.
    pub skipped: Vec<(u64, String)>,
}
