//! The summary graph: classes of subjects with like characteristic sets, linked by the predicates that join them.
//!
//! Any division of the terms into classes gives a graph that each solution maps into. So the classes need no
//! maintenance: a term keeps its class whatever happens to it, and a new one joins the class of the rest. Only the
//! links follow the writes.
//!
//! The summary is statistics for the planner, and no kind of table: it is small and quickly made, so it lives in
//! memory, takes nothing of the budget and is not listed.

mod builder;
mod graph;

pub(crate) use builder::{SUMMARY, Summarizer, SummarySlot};
