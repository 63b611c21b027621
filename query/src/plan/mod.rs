//! Plans, and how they are chosen.
//!
//! A [`Plan`] is a pipeline: one seed row enters the first step, and each step extends, drops or regroups the rows of
//! the one before. A join is therefore usually just the steps of one side followed by those of the other. `planner`
//! lays out the operators of SPARQL that way, and `bgp` orders the triple patterns by cost. On a node that lacks some
//! shards, `spread` decides what runs where.

mod bgp;
mod estimate;
mod explain;
mod fold;
mod liveness;
mod planner;
mod prefixes;
mod spread;
mod state;
mod template;
#[cfg(test)]
mod testing;
mod work;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use explain::explain;
pub(crate) use planner::Planner;
pub(crate) use prefixes::PrefixMap;
pub(crate) use spread::Origin as QueryOrigin;
pub(crate) use template::{QueryHead, template_of};
use tropism_storage::{IdSet, Run, Shards, Side, Table, TermId};

use crate::algebra::{
    Expression, GroupBy, LogicalNode, OrderKey, PathPattern, QuadPattern, ServicePattern, Values, Var, VarOrTerm,
    VarSet,
};
use crate::derived::{End, TableRef};
use crate::peers::Traffic;
use crate::peers::task::Fragment;
use crate::scope::Scope;

#[derive(Default)]
pub(crate) struct Plan<'a> {
    pub steps: Vec<Step<'a>>,
}

impl Plan<'_> {
    /// Whether it reads nothing of other nodes' shards.
    fn is_alone(&self) -> bool {
        self.steps.iter().all(|step| match &step.op {
            Op::Union(branches) => branches.iter().all(Self::is_alone),
            Op::Optional { branch, .. }
            | Op::Exists { branch, .. }
            | Op::HashJoin(HashJoin { right: Right::Plan(branch), .. }) => branch.is_alone(),
            Op::Gather(_) | Op::Exchange(_) | Op::Path { .. } => false,
            _ => true,
        })
    }
}

pub(crate) struct Step<'a> {
    pub op: Op<'a>,
    /// The variables that later steps need. No other column is carried on.
    pub live: VarSet,
    pub estimate: f64,
    /// How many rows it has passed on, not counting their weights.
    pub rows: AtomicU64,
    /// The time that it has taken, without the steps after it. It is kept only while adaptation is on.
    pub nanos: AtomicU64,
    /// The logical operator that it was planned for, whose subtree is credited with its time.
    pub planned_for: Option<&'a LogicalNode>,
}

impl<'a> Step<'a> {
    /// A step that has not run, and whose live variables are not known yet.
    fn new(op: Op<'a>, estimate: f64, planned_for: Option<&'a LogicalNode>) -> Self {
        Self { op, live: VarSet::default(), estimate, rows: 0.into(), nanos: 0.into(), planned_for }
    }
}

pub(crate) enum Op<'a> {
    /// The statistics show that there is no solution.
    Empty(Origin),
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
    /// Binds a group's centre to those of each row's key, or for the `whole` group binds the key too. If `weighted`, it
    /// multiplies the rows' weights by the group's.
    Scan {
        read: GroupRead,
        whole: bool,
        weighted: bool,
    },
    /// Binds `var` to each value in the row's cell of a group that has been scanned.
    Cells {
        read: GroupRead,
        var: Var,
    },
    /// Any quad pattern, with whatever each row binds. The flags mark what occurs nowhere else in the query.
    Match {
        pattern: QuadPattern,
        lonely_ends: bool,
        lonely_predicate: bool,
    },
    NamedGraph(VarOrTerm),
    /// An end is `given` if the query names its term, so that a path of no steps matches it even outside the graph.
    Path {
        pattern: &'a PathPattern,
        given: [bool; 2],
    },
    Filter(&'a Expression),
    /// Where `var` is bound already, keeps the rows that agree.
    Bind {
        var: Var,
        expression: &'a Expression,
    },
    /// As `Bind`, of another variable.
    Copy {
        from: Var,
        to: Var,
    },
    Union(Vec<Plan<'a>>),
    /// `tag` carries each input row's position through the branch.
    Optional {
        branch: Plan<'a>,
        tag: Var,
    },
    /// Sets `flag` to whether the branch has a solution, or with no flag drops the rows for which it has.
    Exists {
        branch: Plan<'a>,
        tag: Var,
        flag: Option<Var>,
        correlated: bool,
    },
    HashJoin(HashJoin<'a>),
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
    fn subplans(&self) -> &[Plan<'a>] {
        match self {
            Self::Union(branches) => branches,
            Self::Optional { branch, .. }
            | Self::Exists { branch, .. }
            | Self::HashJoin(HashJoin { right: Right::Plan(branch), .. }) => std::slice::from_ref(branch),
            Self::Gather(gather) => gather.local.as_slice(),
            Self::Exchange(exchange) => exchange.local.as_slice(),
            _ => &[],
        }
    }
}

/// Where a probe or a set comes from, for `explain`.
#[derive(Clone)]
pub(crate) struct Source {
    pub predicate: TermId,
    /// The side that a probe's key, or a set's members, are on.
    pub side: Side,
    /// The term on a set's other side.
    pub other: Option<TermId>,
    pub derived: Option<TableRef>,
}

/// What a set's terms, or the knowledge that there are none, come from.
#[derive(Clone)]
pub(crate) enum Origin {
    Query,
    Table(Source),
    /// Statistics of adaptation, by their name.
    Statistics(&'static str),
}

/// One run of a precomputed join.
pub(crate) struct GroupRead {
    pub table: TableRef,
    pub run: Arc<Run>,
    pub key: VarOrTerm,
    pub centre: Var,
    /// How many different keys the group has, and at most how many centres.
    pub keys: u64,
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
    pub source: Source,
}

#[derive(Clone)]
pub(crate) struct Constraint {
    pub set: Arc<IdSet>,
    pub origin: Origin,
}

/// A join with rows that are computed apart from the input.
pub(crate) struct HashJoin<'a> {
    pub right: Right<'a>,
    /// The variables that stand for constants in the right side, which is computed again when they change.
    pub seeds: Vec<Var>,
    /// The variables that both sides may bind, and those of them that the right side always binds.
    pub shared: Vec<Var>,
    pub keys: Vec<Var>,
    /// What the right side may bind.
    pub vars: VarSet,
    /// For `MINUS`, the variables of which a matching pair of rows must share one.
    pub minus: Option<Vec<Var>>,
}

/// A part of the query that the holders of `shards` share.
pub(crate) struct Gather<'a> {
    /// This node's share, if it has one.
    pub local: Option<Plan<'a>>,
    pub fragment: Fragment,
    pub shards: Shards,
    /// Whether each node is expected to do its share with no other's help.
    pub is_alone: bool,
    pub traffic: Traffic,
}

/// A join with patterns on one subject, wherever that is.
pub(crate) struct Exchange<'a> {
    /// The same join with this node's shards, if the subject can be on one.
    pub local: Option<Plan<'a>>,
    pub quads: Vec<QuadPattern>,
    /// The patterns' variables that every row binds, and those that some may.
    pub keys: Vec<Var>,
    pub shared: Vec<Var>,
    /// Whether each row tells the subject, and so the one node to ask.
    pub is_routed: bool,
    pub as_set: bool,
    /// The variables that the other nodes send back, and those that the rows must keep meanwhile.
    pub wanted: Vec<Var>,
    pub carried: VarSet,
    pub traffic: Traffic,
}

pub(crate) enum Right<'a> {
    Values(&'a Values),
    Plan(Plan<'a>),
}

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
