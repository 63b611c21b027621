//! What an operator can ask of the advisor.

use tropism_query::{JoinPattern, QueryReport, Search};

use crate::options::Technique;

/// The reason that the history gives for whatever an operator does.
pub(super) const OPERATOR_ASKED: &str = "an operator asked for it";

/// Tables to build now, however cold their shapes are.
pub struct BuildRequest {
    /// The patterns of the queries that they are for. Those that repeat most come first in line for the budget.
    pub patterns: Vec<JoinPattern>,
    /// The filters, sorts and paths of those queries.
    pub searches: Vec<Search>,
    /// The reports of those queries, for their templates and subqueries. Views and results are built for them only if
    /// `techniques` names those.
    pub queries: Vec<QueryReport>,
    /// The techniques to use, if not the store's own.
    pub techniques: Option<Vec<Technique>>,
    /// Whether to pin them.
    pub pin: bool,
}

/// The outcome of a [`BuildRequest`].
#[derive(Default)]
pub struct Built {
    /// The tables for those patterns, new or not.
    pub tables: Vec<u64>,
    /// Why others were not built.
    pub refusals: Vec<String>,
}

/// What an operator does to one table. It is sent between nodes, so its variants keep their order.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Steering {
    /// Pins it, or unpins it.
    Pin(bool),
    Drop,
}
