//! The planner's one hook into adaptation: the questions that it asks, and the answers that it can use.

use std::sync::Arc;

use tropism_storage::{IdSet, Run, Snapshot, Table, TermId, Version};

use super::index::{Candidates, OrderedTerms, StoredClosure};
use super::pattern::{End, Incidence, JoinGraph};
use super::route::Hop;
use super::search::{RepeatedStep, TextCondition};
use super::stamp::{ResultKey, Stamp};
use super::subquery::{StoredRows, SubqueryKey, SubqueryRun};
use super::table_ref::TableRef;
use crate::cancellation::Cancellation;
use crate::peers::Peers;
use crate::value::value_key::ValueRange;

/// The source of derived access paths.
pub trait Rewriter: Send + Sync {
    /// The ways in which derived tables can serve `part`. Sets, rows and bounds are exact for `snapshot`. An alias
    /// is so only if the snapshot has it, and [`Rewrite::Colocated`] is a hint.
    fn rewrites(&self, snapshot: &Snapshot, part: PlanPart<'_>) -> Vec<Rewrite>;

    /// `snapshot`, with the derived tables that stand in for a predicate among its aliases. `None` if there are none.
    fn with_aliases(
        &self,
        snapshot: &Snapshot,
        peers: &Arc<dyn Peers>,
        cancellation: &Cancellation,
    ) -> Option<Snapshot>;

    /// For `explain`: the tables that are computed from no other predicates than these, which are in order.
    fn tables_over(&self, predicates: &[TermId]) -> Vec<IdleTable>;

    /// A query met a damaged block, which may belong to a derived table.
    fn suspect_damage(&self);

    /// Whether a plan should read derived tables whatever they cost. Tests use this to reach unlikely plans.
    fn is_forced(&self) -> bool;
}

/// A derived table that a plan may have passed over.
pub struct IdleTable {
    /// The table.
    pub table: TableRef,
    /// Whether a query can read it now.
    pub is_current: bool,
}

/// A part of a query that is being planned.
#[derive(Clone, Copy)]
pub enum PlanPart<'a> {
    /// The whole query, before it is planned. The planner takes [`Rewrite::Answer`] and [`Rewrite::NoAnswer`].
    Query {
        /// Its template's key.
        template: u64,
        /// What it asks for.
        request: &'a ResultKey,
        /// The versions of what it reads.
        stamp: &'a Stamp,
        /// The version that it sees.
        version: Version,
    },
    /// A subtree whose solutions can be stored. The planner takes [`Rewrite::Rows`] and [`Rewrite::NoRows`].
    Subquery {
        /// See [`SubqueryRun::form`].
        form: &'a [u8],
        /// See [`SubqueryRun::predicates`].
        predicates: &'a [TermId],
        /// Its constants.
        key: &'a SubqueryKey,
        /// The other nodes, if this one lacks some shards.
        peers: Option<&'a Arc<dyn Peers>>,
    },
    /// A join of triple patterns. The planner takes [`Rewrite::Precomputed`].
    Join(&'a JoinGraph),
    /// The terms that the variables of a join can take, asked when the join is to read the predicates' own tables. The
    /// planner takes [`Rewrite::Restrict`], [`Rewrite::Bound`] and [`Rewrite::Unsatisfiable`].
    Domains(&'a JoinGraph),
    /// A route that this node would like to follow without asking other nodes. The planner takes [`Rewrite::Alias`].
    LocalRoute(&'a [Hop]),
    /// A route that a coordinator would like every node to follow alone. The planner takes [`Rewrite::Colocated`].
    ClusterRoute(&'a [Hop]),
    /// The terms of an end whose text meets a condition. The planner takes [`Rewrite::Candidates`].
    Text {
        /// In this node's table, and in any graph.
        end: End,
        /// What their text must have.
        condition: &'a TextCondition,
    },
    /// The terms of an end that lie in some ranges. The planner takes [`Rewrite::Ordered`].
    Order {
        /// In this node's table, and in any graph.
        end: End,
        /// They are in order, and apart from each other.
        ranges: &'a [ValueRange],
    },
    /// The subjects that have an object in range for each of two predicates. The planner takes
    /// [`Rewrite::Candidates`].
    Box {
        /// The lesser id is first.
        predicates: [TermId; 2],
        /// For each predicate, as for [`Self::Order`].
        ranges: [&'a [ValueRange]; 2],
    },
    /// A path that repeats a step, over the whole cluster's quads. The planner takes [`Rewrite::Closure`].
    Closure {
        /// Of a step and its reverse, the one whose alternatives sort first.
        step: &'a RepeatedStep,
        /// The other nodes, if this one lacks some shards.
        peers: Option<&'a Arc<dyn Peers>>,
    },
}

/// Takes an answer, and the seconds that it took.
pub type StoreAnswer = Box<dyn FnOnce(Arc<[u8]>, f64)>;

/// Another way to compute a [`PlanPart`].
pub enum Rewrite {
    /// The answer is stored.
    Answer {
        /// Where.
        table: TableRef,
        /// As it was written.
        bytes: Arc<[u8]>,
    },
    /// A table has answers of this template, and not this one.
    NoAnswer {
        /// That table.
        table: TableRef,
        /// Why not, for `explain`.
        reason: &'static str,
        /// Is called if the query succeeds, and its answer is not too large.
        store: StoreAnswer,
    },
    /// The subquery's solutions are stored.
    Rows {
        /// Where.
        table: TableRef,
        /// They may have further columns after the subquery's own.
        rows: Arc<StoredRows>,
    },
    /// A table has solutions of this form, and not for this key.
    NoRows {
        /// That table.
        table: TableRef,
        /// Why not, for `explain`.
        reason: &'static str,
        /// Is called once the query has evaluated the subquery itself.
        missed: Box<dyn FnOnce(&SubqueryRun)>,
    },
    /// Some patterns of the join can be read from stored rows.
    Precomputed(PrecomputedJoin),
    /// A variable can take only the terms of a stored set.
    Restrict(Restriction),
    /// Statistics limit the terms of a variable.
    Bound(TermBound),
    /// Statistics show that the join has no solution.
    Unsatisfiable {
        /// Their name in `explain`.
        statistics: &'static str,
    },
    /// The rows of the route's last hop are in a table on this node.
    Alias {
        /// The table's id.
        id: u64,
        /// What stands for it in place of a predicate. It can be read only in a snapshot that has the alias.
        alias: TermId,
    },
    /// Every node is believed to have its table for the route. Only speed depends on that.
    Colocated,
    /// An index has the terms that may pass a filter.
    Candidates(Candidates),
    /// An index has an end's terms in order.
    Ordered(OrderedTerms),
    /// What a path reaches is stored.
    Closure(StoredClosure),
}

impl Rewrite {
    /// The id of the table that it would read.
    pub(crate) fn table_id(&self) -> Option<u64> {
        match self {
            Self::Answer { table, .. }
            | Self::Rows { table, .. }
            | Self::Precomputed(PrecomputedJoin { table, .. })
            | Self::Restrict(Restriction { table, .. })
            | Self::Candidates(Candidates { table, .. })
            | Self::Ordered(OrderedTerms { table, .. })
            | Self::Closure(StoredClosure { table, .. }) => Some(table.id),
            Self::Alias { id, .. } => Some(*id),
            Self::NoAnswer { .. } | Self::NoRows { .. } => None,
            Self::Bound(_) | Self::Unsatisfiable { .. } | Self::Colocated => None,
        }
    }
}

/// A set that has the variable's term in every solution of the join.
pub struct Restriction {
    /// Where the set comes from.
    pub table: TableRef,
    /// Where the variable occurs in the pattern that is reduced.
    pub reduced: Incidence,
    /// The set.
    pub terms: Arc<IdSet>,
    /// The incidences of the variable at which each of `terms` is known to have a match. The planner tests no other
    /// set for those.
    pub covers: Vec<Incidence>,
    /// Whether it also leaves out terms that do have a match at all of `covers`.
    pub is_stricter: bool,
    /// The rows of the reduced pattern's predicate that have one of `terms`, if they are stored.
    pub copy: Option<Arc<Table>>,
}

/// An upper bound on the terms of a variable.
pub struct TermBound {
    /// The name of the statistics in `explain`.
    pub statistics: &'static str,
    /// The index of the variable.
    pub variable: usize,
    /// How many terms it can take at most.
    pub population: u64,
    /// Lists those terms. That takes time, so the planner calls it only if they are few enough to be worth testing.
    pub terms: Box<dyn FnOnce() -> Arc<IdSet>>,
}

/// The stored result of the patterns around one variable, the *centre*, clustered by a *key*.
///
/// All its runs are sorted by key and then by centre, so a scan reads them side by side.
pub struct PrecomputedJoin {
    /// Where the runs come from.
    pub table: TableRef,
    /// The index of the centre.
    pub centre: usize,
    /// Where the centre occurs in the pattern whose other end is the key. Without one, the centre is its own key.
    pub key: Option<Incidence>,
    /// Rows of key, centre and weight.
    pub rows: Arc<Run>,
    /// For each of [`JoinFit::cells`], rows of key, centre and value.
    pub cells: Vec<Arc<Run>>,
    /// About how many distinct keys it has.
    pub keys: u64,
    /// The patterns that it stands in for.
    pub fit: JoinFit,
}

/// How the columns of a [`PrecomputedJoin`] map to the triple patterns of a join, which are named by their indexes.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct JoinFit {
    /// The patterns that every row is known to match once, which need no further step.
    pub settled: Vec<usize>,
    /// The patterns whose matches the rows' weights count. `None` if the weights count something else.
    pub counted: Option<Vec<usize>>,
    /// For each run of values, the pattern that it can stand in for.
    pub cells: Vec<Option<Incidence>>,
    /// Every pattern that restricts the rows, sorted and without repeats.
    pub touched: Vec<usize>,
}
