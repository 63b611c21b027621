//! What a query did.

use std::sync::Arc;
use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::TermId;

use super::pattern::JoinPattern;
use super::search::TimedSearch;
use super::subquery::SubqueryRun;

/// What a query spent on joins between nodes.
#[derive(Clone, Copy, Debug, Default, Archive, Serialize, Deserialize)]
pub struct ExchangeCost {
    /// The keys and rows that all nodes sent.
    pub bytes: f64,
    /// The longest that any node waited for them.
    pub seconds: f64,
}

/// One operator of a query's algebra, with everything beneath it.
#[derive(Clone, Debug, PartialEq)]
pub struct Subtree {
    /// The same for subtrees that differ only in the names of their variables and in their parameters, in any query.
    pub key: u64,
    /// The operator at its root, such as `Filter` or `Group`. For the whole query it is the form, such as `Select`.
    pub operator: &'static str,
    /// The index of the subtree that it is an input of. The whole query has none.
    pub parent: Option<usize>,
    /// The constant predicates of the triple patterns or the path at its root, with repeats, if the store has them.
    pub predicates: Vec<TermId>,
    /// The time that its operators took, those beneath included, summed over threads.
    pub seconds: f64,
}

/// A whole query with its variables renamed and its constants lifted out as parameters.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    /// The same for all queries of the template.
    pub key: u64,
    /// The constants of this query, in the template's order, with the data of `VALUES` last. A term that the store
    /// lacks has a local id, which means nothing outside this query.
    pub parameters: Vec<TermId>,
    /// This query's text.
    pub text: Arc<str>,
    /// Whether its answer stays the same until the next write, so that it can be stored.
    pub is_repeatable: bool,
    /// Each comes before its inputs, so the first is the whole query. Queries of one template have the same list.
    pub subtrees: Vec<Subtree>,
}

/// What one query did.
#[derive(Clone, Debug, Default)]
pub struct QueryReport {
    /// The query as a template, with time by subtree. It is there only with adaptation on.
    pub template: Option<Template>,
    /// Its joins of two or more triple patterns, wherever they are nested.
    pub patterns: Vec<JoinPattern>,
    /// Its filters, sorts and paths that an index could serve, or did.
    pub searches: Vec<TimedSearch>,
    /// The subtrees whose solutions could be stored, and that it had to evaluate.
    pub subqueries: Vec<SubqueryRun>,
    /// The ids of the derived tables in its plan, without repeats.
    pub used: Vec<u64>,
    /// The time from planning to the last row.
    pub elapsed: Duration,
    /// On its coordinator, the patterns of each part that has several subjects. A constant subject is a variable that
    /// is `Given`, and one that a solution need not bind is `Private`.
    pub spread: Vec<JoinPattern>,
    /// On its coordinator, what those parts cost.
    pub exchanged: ExchangeCost,
}
