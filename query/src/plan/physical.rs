//! The physical plan: a pipeline of steps, each of which `exec` runs with one operator.
//!
//! The variants of [`Op`] are named as `explain` prints them.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tropism_storage::{IdSet, Run, Shards, Side, Table, TermId};

use crate::algebra::{
    Expr, Expression, GroupBy, LogicalNode, OrderKey, PathPattern, QuadPattern, ServicePattern, Values, Var, VarOrTerm,
    VarSet,
};
use crate::derived::{End, OrderedTerms, StoredClosure, TableRef};
use crate::peers::Traffic;
use crate::peers::task::Fragment;
use crate::rows::batch::Batch;
use crate::scope::Scope;

#[derive(Default)]
pub(crate) struct Plan<'a> {
    pub steps: Vec<Step<'a>>,
}

impl Plan<'_> {
    /// Whether it reads nothing of other nodes' shards.
    pub(super) fn is_local(&self) -> bool {
        self.steps.iter().all(|step| match &step.op {
            // The search along a path may lead to any shard.
            Op::Gather(_) | Op::Exchange(_) | Op::Path { closure: None, .. } => false,
            op => op.subplans().iter().all(Plan::is_local),
        })
    }

    /// How many rows its steps are expected to make, those of subplans included.
    pub(super) fn estimated_rows(&self) -> f64 {
        let of_step = |step: &Step<'_>| match &step.op {
            // The hash join is not expected to run.
            Op::KeyedJoin(join) => step.estimate + join.plans[0].estimated_rows(),
            op => step.estimate + op.subplans().iter().map(Plan::estimated_rows).sum::<f64>(),
        };
        self.steps.iter().map(of_step).sum()
    }

    /// How many they have made so far.
    pub(crate) fn actual_rows(&self) -> u64 {
        let of_step =
            |step: &Step<'_>| step.rows.load(Relaxed) + step.op.subplans().iter().map(Plan::actual_rows).sum::<u64>();
        self.steps.iter().map(of_step).sum()
    }

    /// Whether none of these steps can end the ones before them early.
    pub(crate) fn wants_all(steps: &[Step<'_>]) -> bool {
        // A blocking step takes all its input, whatever comes after it.
        let wants = |step: &Step<'_>| match step.op {
            Op::Group(_) | Op::Order(_) => Some(true),
            Op::Slice { .. } | Op::Empty(_) => Some(false),
            _ => None,
        };
        steps.iter().find_map(wants).unwrap_or(true)
    }
}

pub(crate) struct Step<'a> {
    pub op: Op<'a>,
    /// The variables that later steps need. No other column is carried on.
    pub live: VarSet,
    /// About how many rows it will pass on.
    pub estimate: f64,
    /// How many rows it has passed on, not counting their weights.
    pub rows: AtomicU64,
    /// Its time, with its subplans and without the steps after it. It is kept only while adaptation is on.
    pub nanos: AtomicU64,
    /// The logical operator that it was planned for, whose subtree is credited with its time.
    pub planned_for: Option<&'a LogicalNode>,
}

impl<'a> Step<'a> {
    /// A step that has not run, and whose live variables are not known yet.
    pub(super) fn new(op: Op<'a>, estimate: f64, planned_for: Option<&'a LogicalNode>) -> Self {
        Self { op, live: VarSet::default(), estimate, rows: 0.into(), nanos: 0.into(), planned_for }
    }
}

pub(crate) enum Op<'a> {
    /// The statistics show that there is no solution.
    Empty(Evidence),
    /// Gives the solutions of a subquery, which a view has.
    Stored(Box<StoredPart<'a>>),
    /// Binds `var` to each term that is in all of `sets`.
    Seed {
        var: Var,
        sets: Vec<Constraint>,
    },
    /// Keeps the rows whose `var` is in all of `sets`.
    Member {
        var: Var,
        sets: Vec<Constraint>,
    },
    /// Binds `var` to each value that every probe finds and that is in all of `sets`.
    Expand {
        var: Var,
        probes: Vec<Probe>,
        sets: Vec<Constraint>,
    },
    /// Keeps the rows for which the probe finds `value`.
    Check {
        probe: Probe,
        value: VarOrTerm,
    },
    /// Multiplies each row's weight by the number of values that the probe finds.
    Count(Probe),
    /// Binds the centre of a precomputed join to those of each row's key, or for the `whole` join binds the key too. If
    /// `weighted`, it multiplies the rows' weights by the stored ones.
    Scan {
        read: PrecomputedRead,
        whole: bool,
        weighted: bool,
    },
    /// Binds `var` to each value in the row's cell of a precomputed join that has been scanned.
    Cells {
        read: PrecomputedRead,
        var: Var,
    },
    /// Any quad pattern, with whatever each row binds. The flags mark what occurs nowhere else in the query.
    Match {
        pattern: QuadPattern,
        unread_ends: bool,
        unread_predicate: bool,
    },
    /// Binds a variable to each named graph, or keeps the rows whose term names one.
    NamedGraph(VarOrTerm),
    /// An end is `given` if the query names its term, so that a path of no steps matches it even outside the graph.
    Path {
        pattern: &'a PathPattern,
        given: [bool; 2],
        /// What is read in place of a search, with the pattern's subject's side first.
        closure: Option<StoredClosure>,
    },
    /// Finds the solutions that a top-k, a `MIN` or a `MAX` can want, and perhaps some more.
    Walk(Box<OrderedWalk<'a>>),
    Filter(&'a Expression),
    /// Where `var` is bound already, keeps the rows that agree.
    Bind {
        var: Var,
        expression: &'a Expression,
        /// Whether nothing but a `SUM` or an `AVG` on this node reads the variable.
        is_summed: bool,
    },
    /// As `Bind`, of another variable.
    Copy {
        from: Var,
        to: Var,
    },
    /// Sends every row through each branch.
    Union(Vec<Plan<'a>>),
    /// A left outer join. `tag` carries each input row's position through the branch.
    Optional {
        branch: Plan<'a>,
        tag: Var,
    },
    /// Sets `flag` to whether the branch has a solution, or with no flag drops the rows for which it has.
    Exists {
        branch: Plan<'a>,
        tag: Var,
        flag: Option<Var>,
        /// The variables of the rows that decide the outcome, or `None` if each row must be tested for itself.
        correlated: Option<Vec<Var>>,
    },
    HashJoin(HashJoin<'a>),
    KeyedJoin(Box<KeyedJoin<'a>>),
    /// Makes one row of each key in a batch, with no other column.
    Keys(Vec<Var>),
    Equate(Box<EqualityJoin<'a>>),
    Service(&'a ServicePattern),
    Gather(Box<Gather<'a>>),
    Exchange(Box<Exchange<'a>>),
    /// Keeps the rows whose `var` is on one of `shards`.
    Owned {
        var: Var,
        shards: Shards,
    },
    /// Merges equal rows. It adds up their weights, or `as_set` forgets them.
    Fold {
        as_set: bool,
    },
    Group(Cow<'a, GroupBy>),
    Order(Order<'a>),
    Distinct(&'a [Var]),
    Slice {
        offset: u64,
        limit: Option<u64>,
    },
}

impl<'a> Op<'a> {
    /// The plans that it runs on this node.
    pub(crate) fn subplans(&self) -> &[Plan<'a>] {
        match self {
            Self::Union(branches) => branches,
            Self::Walk(walk) => &walk.plans,
            Self::KeyedJoin(join) => &join.plans,
            Self::Optional { branch, .. }
            | Self::Exists { branch, .. }
            | Self::HashJoin(HashJoin { build: BuildInput::Plan(branch), .. }) => std::slice::from_ref(branch),
            Self::Gather(gather) => gather.local.as_slice(),
            Self::Exchange(exchange) => exchange.local.as_slice(),
            _ => &[],
        }
    }
}

/// The table that a probe or a set reads, and from which side.
#[derive(Clone)]
pub(crate) struct TableAccess {
    pub predicate: TermId,
    /// The side that a probe's key, or a set's members, are on.
    pub side: Side,
    /// The term on a set's other side.
    pub other: Option<TermId>,
    /// The derived table that is read in place of the predicate's own.
    pub derived: Option<TableRef>,
}

impl TableAccess {
    pub(super) fn derived_id(&self) -> Option<u64> {
        self.derived.as_ref().map(|table| table.id)
    }
}

/// What a set's terms, or the knowledge that there are none, come from.
#[derive(Clone)]
pub(crate) enum Evidence {
    /// The query's own constants.
    Query,
    /// A filter, whose candidates have been looked up or scanned for.
    Filter,
    Table(TableAccess),
    /// Statistics of adaptation, by their name.
    Statistics(&'static str),
    /// The indexes that found its terms.
    Indexes(Vec<TableRef>),
}

impl Evidence {
    pub(super) fn derived_ids(&self) -> impl Iterator<Item = u64> {
        let tables: &[TableRef] = match self {
            Self::Table(access) => access.derived.as_slice(),
            Self::Indexes(tables) => tables,
            Self::Query | Self::Filter | Self::Statistics(_) => &[],
        };
        tables.iter().map(|table| table.id)
    }
}

/// A pattern that is matched for the terms of one variable in their order, until it has enough solutions.
pub(crate) struct OrderedWalk<'a> {
    pub var: Var,
    pub terms: OrderedTerms,
    /// Whether each walk is descending. `MIN` beside `MAX` takes two.
    pub directions: Vec<bool>,
    /// How many solutions each must find.
    pub solutions: u64,
    /// If given, only solutions that differ in these variables count.
    pub distinct: Option<&'a [Var]>,
    /// Whether a solution may be passed on twice.
    pub ignores_repeats: bool,
    /// After making so many rows, it gives way to the ordinary plan.
    pub most_rows: u64,
    /// The plan for rows that bind `var`, and the ordinary one.
    pub plans: [Plan<'a>; 2],
}

impl OrderedWalk<'_> {
    /// The terms in the first batch. One term can have many rows, so it is small.
    pub(crate) const FIRST_TERMS: usize = 4;
}

/// The solutions of a subtree, from a view.
#[derive(Clone)]
pub(crate) struct StoredPart<'a> {
    pub node: &'a LogicalNode,
    pub table: TableRef,
    /// The variables that the rest of the query reads.
    pub columns: Vec<Var>,
    pub rows: Arc<Batch>,
}

/// One run of a precomputed join.
pub(crate) struct PrecomputedRead {
    pub table: TableRef,
    pub run: Arc<Run>,
    pub key: VarOrTerm,
    pub centre: Var,
    /// About how many distinct keys the join has.
    pub keys: u64,
    /// At most how many distinct centres it has.
    pub most_centres: u64,
    /// Where the centre is in the pattern that this stands in for.
    pub end: Option<End>,
}

/// A lookup of `key` in one table.
#[derive(Clone)]
pub(crate) struct Probe {
    pub table: Arc<Table>,
    pub key: VarOrTerm,
    /// `None` if all the table's rows are in one graph, and that one is to be read.
    pub scope: Option<Scope>,
    pub access: TableAccess,
}

/// A set that a variable's term must be in.
#[derive(Clone)]
pub(crate) struct Constraint {
    pub set: Arc<IdSet>,
    pub evidence: Evidence,
}

/// A join with rows that are computed apart from the input.
pub(crate) struct HashJoin<'a> {
    pub build: BuildInput<'a>,
    /// The variables that stand for constants in the build side, which is computed again when they change.
    pub parameters: Vec<Var>,
    /// The variables that both sides may bind.
    pub shared: Vec<Var>,
    /// Those of them that the build side always binds, which it is hashed by.
    pub keys: Vec<Var>,
    /// What the build side may bind.
    pub vars: VarSet,
    /// For `MINUS`, the variables of which a matching pair of rows must share one.
    pub minus: Option<Vec<Var>>,
}

/// A join with a subquery that is computed for the keys of the rows.
pub(crate) struct KeyedJoin<'a> {
    pub keys: Vec<Var>,
    /// The variables that both sides may bind.
    pub shared: Vec<Var>,
    /// After making so many rows, it gives way to the hash join.
    pub most_rows: u64,
    /// The subquery for some keys, and the one step of the hash join with all of it.
    pub plans: [Plan<'a>; 2],
}

/// Binds `var` to the terms for which `key` can equal the row's `probe`.
pub(crate) struct EqualityJoin<'a> {
    pub var: Var,
    pub probe: &'a Expr,
    /// An expression of `var` alone.
    pub key: &'a Expr,
    /// Whether they must be the same term, and not just have equal values.
    pub is_same_term: bool,
    /// Its keys are all the terms that a later pattern allows for `var`.
    pub terms: Arc<Run>,
    /// Filled by the first thread that needs it.
    pub hashed: Mutex<Option<Arc<[HashedTerm]>>>,
}

/// A term with the hash of its key's value.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HashedTerm {
    pub hash: u64,
    pub term: TermId,
}

/// A part of the query that the holders of `shards` share.
pub(crate) struct Gather<'a> {
    /// This node's share, if it has one.
    pub local: Option<Plan<'a>>,
    pub fragment: Fragment,
    pub shards: Shards,
    /// Whether each node is expected to do its share with no other's help.
    pub is_local: bool,
    pub traffic: Traffic,
}

/// A distributed semi-join with patterns on one subject, wherever that is.
pub(crate) struct Exchange<'a> {
    /// The same join with this node's shards, if the subject can be on one.
    pub local: Option<Plan<'a>>,
    pub quads: Vec<QuadPattern>,
    /// The patterns' variables that every row binds.
    pub keys: Vec<Var>,
    /// Those that some row may bind.
    pub shared: Vec<Var>,
    /// Whether each row tells the subject, and so the one node to ask.
    pub is_routed: bool,
    pub as_set: bool,
    /// The variables that the other nodes send back.
    pub wanted: Vec<Var>,
    /// The variables that the rows must keep meanwhile.
    pub carried: VarSet,
    pub traffic: Traffic,
}

/// The rows that a hash join puts in its table.
pub(crate) enum BuildInput<'a> {
    Values(&'a Values),
    Plan(Plan<'a>),
}

/// A sort, or a top-k.
pub(crate) struct Order<'a> {
    pub keys: &'a [OrderKey],
    pub top: Top<'a>,
}

/// How much of a sorted sequence is wanted.
#[derive(Clone, Copy, Default)]
pub(crate) struct Top<'a> {
    pub rows: Option<u64>,
    /// If given, `rows` counts the rows that differ in these variables.
    pub distinct: Option<&'a [Var]>,
}
