//! The query planner: from the logical plan of [`crate::algebra`] to a physical [`Plan`].
//!
//! A plan is a pipeline: one seed row enters the first step, and each step extends, drops or regroups the rows of the
//! one before. A join is therefore usually just the steps of one side followed by those of the other, which makes it an
//! index nested-loop join. A hash join is used where SPARQL's bottom-up semantics forbid that.
//!
//! Four planners add steps to a pipeline under construction, the `builder`:
//!
//! - `planner` walks the operators of SPARQL. It follows `join_order`, `filter_pushdown` and the rewrite `rules`,
//!   and the estimates of `cardinality`.
//! - `bgp` is the cost-based optimizer for basic graph patterns. It also weighs what adaptation offers, and
//!   keeps what it finds in the template's `join_orders`.
//! - `indexes` serves filters, sorts and paths from adaptation's indexes. `conditions` tells it what a filter implies.
//!   Where there is no index, `scans` finds a filter's candidates in the base tables and the dictionary.
//! - `distributed` decides what runs where, on a node that lacks some shards. `locality` is what it knows of the rows.
//!
//! Two passes finish a plan: `liveness` prunes its columns, and `fold` adds early aggregation. Then `cost` tells
//! whether it is small, `explain` writes it as text, and `template` reports it to adaptation once it has run.
//!
//! The types of a plan are in `physical`, which imports nothing else of this folder.

mod bgp;
mod builder;
mod cardinality;
mod conditions;
mod cost;
mod distributed;
mod explain;
mod filter_pushdown;
mod fold;
mod indexes;
mod join_order;
mod join_orders;
mod liveness;
mod local_planner;
mod locality;
mod physical;
mod planner;
mod planning;
mod prefixes;
mod rules;
mod scans;
mod template;
mod term_set;
#[cfg(test)]
mod testing;

pub(crate) use cost::plan_cost;
pub(crate) use distributed::sole_holder::{shards_read, sole_holder};
pub(crate) use distributed::{DistributedQuery, FragmentSpec, SemiJoinSpec};
pub(crate) use explain::{TableNote, explain};
pub(crate) use join_orders::JoinOrders;
pub(crate) use physical::{
    BuildInput, Constraint, EqualityJoin, Exchange, Gather, HashJoin, HashedTerm, KeyedJoin, Op, Order, OrderedWalk,
    Plan, PrecomputedRead, Probe, Step, StoredPart, Top,
};
pub(crate) use planner::Planner;
pub(crate) use planning::seconds_within;
pub(crate) use prefixes::PrefixMap;
pub(crate) use template::{QueryHead, SubtreeForm, WalkedQuery};
