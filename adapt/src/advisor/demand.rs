//! What a hotspot has cost, and so what may be spent on it.
//!
//! As in the ski-rental problem, a table is built once the queries that lacked it have taken about as long as the
//! build.

use tropism_query::Search;

use super::request::OPERATOR_ASKED;
use super::units::milliseconds;
use crate::kind::{Definition, Estimate};
use crate::workload::{HOT_QUERIES, Heat, Moment};

/// What repeats is likely to stay, so a table for it may take this many times as long to build as its queries have
/// taken so far, but at most `MAX_ADVANCE` seconds longer. A long build takes a core from queries, and holds up others.
const REPEAT_CREDIT: f64 = 50.0;
const MAX_ADVANCE: f64 = 0.2;
/// A join that is shared by shapes which do not repeat must have cost far more than its table will.
const JOIN_CREDIT: f64 = 0.05;
/// What a query that has not been run is taken to cost.
pub(super) const NOMINAL_SECONDS: f64 = 0.001;

pub(crate) struct Demand {
    pub(super) heat: Heat,
    /// The seconds that one build may take.
    pub(super) credit: f64,
    /// Whether it is an operator's, which overrides the backoff.
    pub(super) is_requested: bool,
    /// For the history.
    pub(super) reason: String,
}

/// A table that some demand has earned.
pub(crate) struct Candidate {
    pub(super) definition: Definition,
    pub(super) estimate: Estimate,
    /// The heat of the hotspot that it is for.
    pub(super) heat: Heat,
    /// The predicted seconds per hit.
    pub(super) saving: f64,
    /// See [`super::budget::worth`].
    pub(super) worth: f64,
    pub(super) is_requested: bool,
    pub(super) reason: String,
}

impl Demand {
    fn of(what: &str, heat: Heat, credit: f64) -> Self {
        let reason = format!("its {what} took {} in {:.0} recent queries", milliseconds(heat.seconds), heat.queries);
        Self { heat, credit, is_requested: false, reason }
    }

    /// For a shape, or a subtree of a template. `what` names it in the reason.
    pub(super) fn of_repeated(what: &str, heat: Heat) -> Self {
        Self::of(what, heat, (heat.seconds * REPEAT_CREDIT).min(heat.seconds + MAX_ADVANCE))
    }

    pub(super) fn of_search(search: &Search, heat: Heat) -> Self {
        let what = match search {
            Search::Text(_) => "text filters",
            Search::Order(_) => "ranges and sorts",
            Search::Box(_) => "boxes",
            Search::Closure(_) => "paths",
        };
        Self::of_repeated(what, heat)
    }

    pub(super) fn of_shared_join(heat: Heat) -> Self {
        Self::of("join", heat, heat.seconds * JOIN_CREDIT)
    }

    /// For tables that a cluster policy has already found to be worth their building.
    pub(crate) fn earned_elsewhere(heat: Heat, reason: String) -> Self {
        Self { heat, credit: f64::INFINITY, is_requested: false, reason }
    }

    /// For an operator. The heat is raised to that of a shape which has just become hot.
    pub(crate) fn requested(mut heat: Heat, now: Moment) -> Self {
        heat.last = now;
        heat.queries = heat.queries.max(HOT_QUERIES);
        heat.seconds = heat.seconds.max(NOMINAL_SECONDS);
        Self { heat, credit: f64::INFINITY, is_requested: true, reason: OPERATOR_ASKED.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_build_is_advanced_and_a_long_one_must_be_earned() {
        let is_earned =
            |build, seconds| build <= Demand::of_repeated("shape", Heat::default().with_seconds(seconds)).credit;
        assert!(is_earned(0.02, 0.001));
        assert!(!is_earned(1.0, 0.15));
        assert!(is_earned(1.0, 1.0));
    }
}
