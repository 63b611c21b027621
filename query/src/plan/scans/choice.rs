//! Scans for a filter's candidates where that costs less than the filter would spend on the rows without them.

use std::sync::Arc;
use std::time::Instant;

use tropism_storage::{IdSet, Side, Snapshot, TermId};

use super::terms::{ScanLimits, ScannedEnd, TermFinder};
use crate::algebra::{QuadPattern, Var, VarOrTerm};
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::conditions::{Clause, TermDemand, TermTest};
use crate::plan::indexes::{CANDIDATE, LIMIT_MARGIN, Occurrence, open_clauses, rows_to_filter, subjects_of};
use crate::plan::join_order::JoinInput;
use crate::plan::physical::{Constraint, Evidence};
use crate::plan::planning::Planning;
use crate::plan::term_set::{SetPurpose, TermSet};

/// The cost in about nanoseconds of making a row and testing it, on every core.
const FILTERED_TEXT: f64 = 80.0;
const FILTERED_VALUE: f64 = 20.0;
/// A filter on fewer rows is not worth a scan.
const FEWEST_ROWS: f64 = 256.0;
/// Candidates that keep more than this share of the rows spare too little.
const MAX_SHARE: f64 = 0.2;
/// Under a variable predicate, each candidate is looked up in several tables.
const MAX_SHARE_OF_STORE: f64 = 0.02;
/// A candidate takes about so many bytes while it is listed, and they may have one part in this many of the memory.
const BYTES_PER_CANDIDATE: usize = 24;
const PARTS_OF_MEMORY: usize = 8;

/// Adds to `sets` the candidates that pay, for those conditions on the solutions of `inputs` that no index has served.
pub(in crate::plan) fn add_scanned_sets<'a>(
    inputs: &[JoinInput<'a>],
    sets: &mut Vec<TermSet<'a>>,
    planning: &mut Planning<'a>,
    builder: &PlanBuilder<'a>,
) -> Result<()> {
    let mut clauses = open_clauses(inputs, builder);
    if clauses.is_empty() {
        return Ok(());
    }
    let quads = JoinInput::resolved_quads(inputs, builder);
    // The cheapest goes first, and may leave so few rows that no other pays.
    clauses.sort_by_key(|clause| clause.tests.iter().map(|test| rank(&test.demand)).max());
    for clause in &clauses {
        let tested = Vec::from_iter(clause.tests.iter().map(|test| test.var));
        let found = match clause.sole_test() {
            // Listed terms need no scan, and tell the join where to start.
            Some(TermTest { var, demand: TermDemand::Terms { ids: terms, .. } }) => {
                let is_bound_here = quads.iter().flat_map(QuadPattern::vars).any(|other| other == *var);
                is_bound_here.then(|| ScannedTerms { var: *var, terms: terms.clone() })
            }
            _ if sets.iter().any(|set| set.is_from_index_for(&tested)) => None,
            _ => {
                let rows = rows_to_filter(&tested, inputs, sets, planning.context.snapshot, builder)?;
                let started = Instant::now();
                let found = scan(clause, &quads, rows, planning, builder)?;
                planning.report_scan(clause.operator, started.elapsed());
                found
            }
        };
        if let Some(ScannedTerms { var, terms }) = found {
            let constraint = Constraint { set: Arc::new(IdSet::from_iter(terms)), evidence: Evidence::Filter };
            sets.push(TermSet { var, constraint, purpose: SetPurpose::Candidates { tested } });
        }
    }
    Ok(())
}

fn rank(demand: &TermDemand) -> u8 {
    match demand {
        TermDemand::Terms { .. } => 0,
        TermDemand::Kinds(_) => 1,
        TermDemand::Ranges(_) => 2,
        TermDemand::Text(_) => 3,
    }
}

/// Terms among which a variable's is, in every solution.
struct ScannedTerms {
    var: Var,
    terms: Vec<TermId>,
}

/// Where a tested variable is in the join.
struct TestedEnd<'s> {
    end: ScannedEnd<'s>,
    /// `None` if it is a variable.
    predicate: Option<TermId>,
    subject: Option<Var>,
}

impl<'s> TestedEnd<'s> {
    fn of(var: Var, quads: &[QuadPattern], snapshot: &'s Snapshot) -> Option<Self> {
        if let Some(Occurrence { end, subject, .. }) = Occurrence::of(var, quads, snapshot) {
            let table = snapshot.table(end.predicate)?;
            let scanned = ScannedEnd { table: Some(table), side: end.side, run: table.by(end.side) };
            return Some(Self { end: scanned, predicate: Some(end.predicate), subject });
        }
        quads.iter().filter(|quad| quad.predicate.var().is_some()).find_map(|quad| {
            let side = Side::BOTH.into_iter().find(|side| quad.ends[*side as usize] == VarOrTerm::Var(var))?;
            let end = ScannedEnd { table: None, side, run: snapshot.terms_on(side) };
            Some(Self { end, predicate: None, subject: quad.ends[0].var() })
        })
    }

    /// The subjects that have one of `terms` at this end, unless there are more than `most`.
    fn subjects(&self, mut terms: Vec<TermId>, most: f64, snapshot: &Snapshot) -> Result<Option<Vec<TermId>>> {
        if self.end.side == Side::Subject {
            return Ok(Some(terms));
        }
        terms.sort_unstable();
        if let Some(predicate) = self.predicate {
            return subjects_of(&terms, predicate, most, snapshot);
        }
        let mut directory = self.end.run.cursor();
        let mut subjects = Vec::new();
        for term in terms {
            for predicate in directory.values(term)? {
                let Some(more) = subjects_of(&[term], predicate, most - subjects.len() as f64, snapshot)? else {
                    return Ok(None);
                };
                subjects.extend(more);
            }
        }
        Ok(Some(subjects))
    }
}

/// The candidates for a clause that would otherwise be tested on so many `rows`.
fn scan<'a>(
    clause: &Clause<'_>,
    quads: &[QuadPattern],
    rows: f64,
    planning: &mut Planning<'a>,
    builder: &PlanBuilder<'_>,
) -> Result<Option<ScannedTerms>> {
    let context = planning.context;
    let ends = clause.tests.iter().map(|test| TestedEnd::of(test.var, quads, context.snapshot));
    let Some(ends) = ends.collect::<Option<Vec<_>>>() else { return Ok(None) };
    let Some(subject) = ends.first().map(|end| end.subject) else { return Ok(None) };
    // Alternatives can be united only as sets of one variable, which is the subject that they share.
    let is_union = ends.len() > 1;
    let can_unite = subject.is_some() && ends.iter().all(|end| end.subject == subject);
    if (is_union && !can_unite) || (rows < FEWEST_ROWS && !planning.is_forced()) {
        return Ok(None);
    }
    let mut members = Vec::new();
    for (test, end) in clause.tests.iter().zip(&ends) {
        let mut limits = limits_for(&test.demand, end, rows, planning, builder);
        // With many candidates a top-k does better to walk its index. With few it would walk in vain.
        let uncapped = limits.candidates;
        if !planning.is_forced() {
            limits.candidates = uncapped.min(planning.most_listing_cost() / CANDIDATE);
        }
        let Some(terms) = (TermFinder { planning, end: end.end, limits }).find(&test.demand)? else {
            // This has the scan tried again if no walk is chosen.
            planning.may_list(uncapped * CANDIDATE);
            return Ok(None);
        };
        if !is_union && terms.iter().all(|term| term.is_in_dictionary()) {
            return Ok(Some(ScannedTerms { var: test.var, terms }));
        }
        // A bitmap holds no inline literal, so such objects are stood in for by their subjects.
        let Some(subjects) = end.subjects(terms, limits.candidates, context.snapshot)? else { return Ok(None) };
        members.extend(subjects);
    }
    Ok(subject.map(|var| ScannedTerms { var, terms: members }))
}

fn limits_for(
    demand: &TermDemand,
    end: &TestedEnd<'_>,
    rows: f64,
    planning: &Planning<'_>,
    builder: &PlanBuilder<'_>,
) -> ScanLimits {
    if planning.is_forced() {
        return ScanLimits { cost: f64::INFINITY, candidates: f64::INFINITY, wanted: None };
    }
    // A join can also start from the bitmap of an end, and test each of its terms once.
    let ScannedEnd { table, side, .. } = end.end;
    let terms = table.filter(|table| table.is_fully_indexed(side)).map(|table| table.distinct(side) as f64);
    let tests = terms.map_or(rows, |terms| terms.min(rows));
    let per_row = if let TermDemand::Text(_) = demand { FILTERED_TEXT } else { FILTERED_VALUE };
    let share = if end.predicate.is_some() { MAX_SHARE } else { MAX_SHARE_OF_STORE };
    let fitting = planning.context.options.memory / PARTS_OF_MEMORY / BYTES_PER_CANDIDATE;
    ScanLimits {
        cost: tests * per_row,
        candidates: (rows * share).min(fitting as f64),
        wanted: builder.limit.map(|limit| limit as f64 * LIMIT_MARGIN),
    }
}
