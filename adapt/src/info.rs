//! Tables, shapes and decisions as an operator sees them.

use tropism_query::{ExchangeCost, Subtree};

/// What a table is a table of.
#[derive(Clone, Debug)]
pub struct DefinitionInfo {
    /// The name of its kind, such as `extvp`.
    pub kind: &'static str,
    /// The IRI of each pattern's predicate, with the reduced one or the key's first.
    pub predicates: Vec<String>,
    /// For a semi-join: `SS`, `SO`, `OS` or `OO`.
    pub correlation: Option<&'static str>,
    /// A query whose projected variables are what the table holds.
    pub sparql: String,
}

/// A derived table.
#[derive(Clone, Debug)]
pub struct TableInfo {
    /// Its number, which it keeps when it is built again.
    pub id: u64,
    /// What it is a table of.
    pub definition: DefinitionInfo,
    /// Its kind's word for its layout, such as `bitmap`.
    pub form: &'static str,
    /// Whether queries can read it, at most after a patch.
    pub is_ready: bool,
    /// Whether the advisor must keep it.
    pub is_pinned: bool,
    /// How many rows it has.
    pub rows: u64,
    /// Their share of the rows that they were chosen from.
    pub selectivity: f64,
    /// Its size on disk.
    pub bytes: u64,
    /// How many plans have read it.
    pub hits: u64,
    /// Its hits times the saving measured for each. `None` before the first measurement.
    pub saved_seconds: Option<f64>,
    /// Why it was built.
    pub reason: String,
    /// For a replica, its place in the cluster.
    pub replica: Option<ReplicaInfo>,
}

/// One edge of a redistribution tree, on all nodes.
#[derive(Clone, Debug)]
pub struct ReplicaInfo {
    /// The shape that it was built for, as SPARQL.
    pub tree: String,
    /// The variable of that shape which is its core.
    pub core: String,
    /// The nodes that have it.
    pub nodes: Vec<NodeInfo>,
    /// About how many bytes of exchange it has saved.
    pub saved_bytes: u64,
}

/// One node's part of a replica.
#[derive(Clone, Copy, Debug)]
pub struct NodeInfo {
    /// The node's id.
    pub node: u64,
    /// Its rows.
    pub rows: u64,
    /// Their size on disk.
    pub bytes: u64,
    /// How many plans have read them.
    pub hits: u64,
}

/// A shape that has repeated.
#[derive(Clone, Debug)]
pub struct ShapeInfo {
    /// With `$1`, `$2` and so on for the constants that vary.
    pub sparql: String,
    /// Its recent queries, each counting half as much with every half-life.
    pub queries: f64,
    /// Their time, likewise.
    pub seconds: f64,
    /// The derived tables in its last plan.
    pub tables: Vec<u64>,
    /// For a shape of the cluster's heat map, what each recent query spent on exchange.
    pub exchanged: Option<ExchangeCost>,
}

/// One entry of the history.
#[derive(Clone, Debug)]
pub struct Decision {
    /// When it was made, in milliseconds since 1970.
    pub unix_millis: u64,
    /// `built`, `rebuilt`, `declined`, `evicted`, `dropped`, `pinned`, `unpinned` or `advised`.
    pub action: &'static str,
    /// The table's id, unless it was declined.
    pub table: Option<u64>,
    /// What it is about.
    pub definition: DefinitionInfo,
    /// Why.
    pub reason: String,
}

/// A template that has repeated.
#[derive(Clone, Debug)]
pub struct TemplateInfo {
    /// The same for all of its queries.
    pub key: u64,
    /// Its recent queries, each counting half as much with every half-life.
    pub queries: f64,
    /// Their time, likewise.
    pub seconds: f64,
    /// With `$1`, `$2` and so on for its parameters.
    pub sparql: String,
    /// The mean time of the queries that came before any derived table served it.
    pub seconds_before: Option<f64>,
    /// The time of its latest queries, once one has.
    pub seconds_after: Option<f64>,
    /// The ids of the present tables that have served it.
    pub tables: Vec<u64>,
    /// Their kinds, in order and each once.
    pub kinds: Vec<&'static str>,
    /// The operators of its algebra, each with its part of that time.
    pub subtrees: Vec<Subtree>,
}

/// One row of a derived table, with its terms as N-Triples writes them.
#[derive(Clone, Debug)]
pub struct TableRow {
    /// The columns that have one term each.
    pub terms: Vec<String>,
    /// The columns after those, which have a list of terms each.
    pub cells: Vec<TableCell>,
    /// The solutions that each choice of values stands for, if the table counts them.
    pub matches: Option<i64>,
}

impl TableRow {
    pub(crate) fn of(terms: Vec<String>) -> Self {
        Self { terms, cells: Vec::new(), matches: None }
    }
}

/// The terms in one column of a [`TableRow`].
#[derive(Clone, Debug)]
pub struct TableCell {
    /// All of them, or in a sample the first few.
    pub values: Vec<String>,
    /// How many there are.
    pub total: usize,
}

/// One table, with its first rows.
#[derive(Clone, Debug)]
pub struct TableExcerpt {
    /// The table.
    pub table: TableInfo,
    /// The headings, which name the variables of its SPARQL.
    pub columns: Vec<String>,
    /// A text for each column.
    pub rows: Vec<Vec<String>>,
}

/// The sizes that metrics show.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// The bytes of all derived tables.
    pub bytes: u64,
    /// How many there are.
    pub tables: u64,
    /// The seconds that those have saved.
    pub saved_seconds: f64,
    /// The shapes that the monitor remembers.
    pub shapes: u64,
    /// The predicates that the summary graph links.
    pub summary_predicates: u64,
    /// One for each kind, even if it has no table.
    pub kinds: Vec<KindTotals>,
}

/// The sums over the present tables of one kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct KindTotals {
    /// Its name.
    pub kind: &'static str,
    /// How many tables it has.
    pub tables: u64,
    /// Their size on disk.
    pub bytes: u64,
    /// How many plans have read them.
    pub hits: u64,
    /// The seconds that they have saved.
    pub saved_seconds: f64,
    /// The seconds that patching them and building them again have taken since this start.
    pub maintenance_seconds: f64,
}
