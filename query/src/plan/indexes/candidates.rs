//! Lists an index's candidates where that costs less than the filter would spend on the rows without them.

use std::sync::Arc;

use tropism_storage::{IdSet, Side, Snapshot, TermId};

use super::offers::{IndexListing, IndexOffer, offers_for};
use crate::algebra::Var;
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::cardinality::Estimator;
use crate::plan::conditions::{Clause, merge_clauses};
use crate::plan::join_order::JoinInput;
use crate::plan::physical::{Constraint, Evidence};
use crate::plan::planning::Planning;
use crate::plan::term_set::{SetPurpose, TermSet};

/// Costs in about nanoseconds: of finding a row and testing it, of reading a row of an index, and of putting a
/// candidate into a set.
const FILTERED_ROW: f64 = 100.0;
const INDEX_ROW: f64 = 1.0;
pub(in crate::plan) const CANDIDATE: f64 = 20.0;
/// A filter on fewer rows is not worth an index.
pub(super) const FEWEST_ROWS: f64 = 64.0;
/// An index that may keep more than this share of its terms spares too little.
const MAX_SHARE: f64 = 0.5;
/// Under a `LIMIT`, this many rows are taken to pass the filter for each that later steps keep.
pub(in crate::plan) const LIMIT_MARGIN: f64 = 4.0;
/// A larger join is planned without indexes and scans.
pub(in crate::plan) const MAX_INPUTS: usize = 64;

impl IndexOffer<'_> {
    fn cost(&self) -> f64 {
        let cost = |listing: &IndexListing| {
            listing.candidates.reads as f64 * INDEX_ROW + listing.candidates.population as f64 * CANDIDATE
        };
        self.listings.iter().map(cost).sum()
    }

    /// About the share of the rows that its candidates keep, at most.
    fn share(&self) -> f64 {
        self.listings.iter().map(IndexListing::share).sum()
    }
}

/// The conditions that the solutions of `inputs` must meet, on variables that they are the first to bind.
pub(in crate::plan) fn open_clauses<'a>(inputs: &[JoinInput<'_>], builder: &PlanBuilder<'a>) -> Vec<Clause<'a>> {
    if inputs.len() > MAX_INPUTS {
        return Vec::new();
    }
    // A variable that the rows bind already has been tested, or may be unbound in some.
    let is_open = |clause: &&Clause<'_>| clause.tests.iter().all(|test| !builder.possible.contains(test.var));
    merge_clauses(builder.implied.iter().filter(is_open).cloned())
}

/// Adds to `sets` the candidates that pay, for the conditions that the solutions of `inputs` must meet.
pub(in crate::plan) fn add_candidate_sets<'a>(
    inputs: &[JoinInput<'a>],
    sets: &mut Vec<TermSet<'a>>,
    planning: &mut Planning<'a>,
    builder: &PlanBuilder<'a>,
) -> Result<()> {
    let clauses = if planning.is_adapting() { open_clauses(inputs, builder) } else { Vec::new() };
    if clauses.is_empty() {
        return Ok(());
    }
    let quads = JoinInput::resolved_quads(inputs, builder);
    let snapshot = planning.context.snapshot;
    let mut offers = offers_for(&clauses, &quads, planning)?;
    // The cheapest goes first, and may leave so few rows that no other pays. One with no index is weighed last.
    offers.sort_by(|a, b| (a.listings.is_empty().cmp(&b.listings.is_empty())).then(a.cost().total_cmp(&b.cost())));
    for mut offer in offers {
        planning.context.check()?;
        let rows = rows_to_filter(&offer.tested, inputs, sets, snapshot, builder)?;
        let is_forced = planning.is_forced();
        if rows >= FEWEST_ROWS || is_forced {
            for search in std::mem::take(&mut offer.searches) {
                planning.report_search(search, offer.operator);
            }
        }
        if offer.listings.is_empty() || !(is_forced || pays(&offer, rows, planning, builder)) {
            continue;
        }
        let most_subjects = if is_forced { f64::INFINITY } else { rows.max(FEWEST_ROWS) * MAX_SHARE };
        sets.extend(list(offer, most_subjects, snapshot)?);
    }
    Ok(())
}

fn pays(offer: &IndexOffer<'_>, mut rows: f64, planning: &mut Planning<'_>, builder: &PlanBuilder<'_>) -> bool {
    // Without the index, a `LIMIT` ends the scan once enough rows have passed.
    if let Some(limit) = builder.limit {
        rows = rows.min(limit as f64 * LIMIT_MARGIN / offer.share());
    }
    offer.share() <= MAX_SHARE && offer.cost() <= rows * FILTERED_ROW && planning.may_list(offer.cost())
}

/// About how many rows the join would have when it first binds one of `tested`, were its inputs taken greedily.
pub(in crate::plan) fn rows_to_filter(
    tested: &[Var],
    inputs: &[JoinInput<'_>],
    sets: &[TermSet<'_>],
    snapshot: &Snapshot,
    builder: &PlanBuilder<'_>,
) -> Result<f64> {
    let mut trial = builder.branch();
    let mut waiting = inputs.to_vec();
    while !tested.iter().any(|var| trial.possible.contains(*var)) {
        let Some(next) = JoinInput::smallest(&waiting, Estimator::new(snapshot, &trial))? else { break };
        let unbound = sets.iter().filter(|set| !trial.possible.contains(set.var));
        match unbound.min_by_key(|set| set.constraint.set.len()) {
            Some(set) if set.fanout() <= next.fanout => {
                trial.rows *= set.fanout();
                trial.bind([set.var]);
            }
            _ => {
                trial.rows *= next.fanout;
                trial.bind(waiting.remove(next.index).vars());
            }
        }
    }
    Ok(trial.rows)
}

/// The offer's candidates as a set of one variable, unless they have more than `most_subjects` rows after all.
fn list<'a>(offer: IndexOffer<'_>, most_subjects: f64, snapshot: &Snapshot) -> Result<Option<TermSet<'a>>> {
    let is_union = offer.listings.len() > 1;
    let mut tables = Vec::new();
    let mut members = Vec::new();
    let mut set_var = None;
    for IndexListing { candidates, occurrence, var } in offer.listings {
        tables.push(candidates.table);
        let mut terms = (candidates.list)()?;
        // A bitmap holds no inline literal, so such objects are stood in for by their subjects.
        let needs_subjects = is_union || terms.iter().any(|term| !term.is_in_dictionary());
        if needs_subjects && occurrence.end.side == Side::Object {
            set_var = occurrence.subject;
            terms.sort_unstable();
            let Some(subjects) = subjects_of(&terms, occurrence.end.predicate, most_subjects, snapshot)? else {
                return Ok(None);
            };
            terms = subjects;
        } else {
            set_var = Some(var);
        }
        members.append(&mut terms);
    }
    let constraint = Constraint { set: Arc::new(IdSet::from_iter(members)), evidence: Evidence::Indexes(tables) };
    Ok(set_var.map(|var| TermSet { var, constraint, purpose: SetPurpose::Candidates { tested: offer.tested } }))
}

/// `None` if there are more than `most`. An index counts terms, and a few of those can have most of the rows.
pub(in crate::plan) fn subjects_of(
    objects: &[TermId],
    predicate: TermId,
    most: f64,
    snapshot: &Snapshot,
) -> Result<Option<Vec<TermId>>> {
    let mut subjects = Vec::new();
    let Some(table) = snapshot.table(predicate) else { return Ok(Some(subjects)) };
    let mut cursor = table.by(Side::Object).cursor();
    for &object in objects {
        for index in cursor.blocks_of(object) {
            let block = cursor.block(index)?;
            subjects.extend_from_slice(&block.values()[block.rows_of(object)]);
            if subjects.len() as f64 > most {
                return Ok(None);
            }
        }
    }
    Ok(Some(subjects))
}
