//! The contents of an ExtVP table: how they are estimated, built and patched.

use std::sync::Arc;

use tropism_query::GraphScope;
use tropism_storage::{IdSet, Result, RowChange, Side, Snapshot, StoredSet, Table};

use super::definition::ExtVp;
use crate::kind::{BuildError, Delta, Effort, Estimate, Inputs, PATCH_EFFORT, Patched, sample_rows};
use crate::tree::{Branch, BranchMatcher, MatchScope, affected_terms};

/// S2RDF found that the reductions under this selectivity give nearly all of the gain. Others stay a bitmap.
const COPY_SELECTIVITY: f64 = 0.25;
/// A bitmap holds no inline literal.
const MEETS_IN_LITERAL: BuildError = BuildError::Unsuitable("its patterns meet in a number or a date");

#[derive(Clone)]
pub(crate) struct ExtVpTable {
    /// How many rows of the reduced predicate pass.
    pub rows: u64,
    /// The terms at the reduced end of those rows.
    pub terms: StoredSet,
    /// The rows themselves, if they were few when it was built.
    pub copy: Option<Arc<Table>>,
}

fn matcher(branch: &Branch, inputs: &Inputs, in_bulk: bool) -> Result<BranchMatcher, BuildError> {
    BranchMatcher::new(branch, MatchScope { inputs, graphs: GraphScope::All, in_bulk }, false)
}

/// The reduced predicate's table.
fn base<'a>(ExtVp { reduced, by }: &ExtVp, inputs: &'a Inputs) -> Result<&'a Arc<Table>, BuildError> {
    let base = inputs.table(reduced.predicate).ok_or(BuildError::Unsuitable("its predicate has no quads"))?;
    // If either side has no inline literal, then none can pass the semi-join.
    let is_indexed = inputs.table(by.end.predicate).is_none_or(|other| other.is_fully_indexed(by.end.side));
    if is_indexed || base.is_fully_indexed(reduced.side) { Ok(base) } else { Err(MEETS_IN_LITERAL) }
}

impl ExtVpTable {
    pub(super) fn estimate(join: &ExtVp, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError> {
        let base = base(join, inputs)?;
        let mut by = matcher(&join.by, inputs, true)?;
        let before = effort.left;
        let sample = sample_rows(base.by(join.reduced.side))?;
        let terms = base.distinct(join.reduced.side) as f64;
        let kept = sample.iter().map(|row| by.count(row.key, effort)).sum::<Result<u64, _>>()?;
        let selectivity = kept as f64 / sample.len() as f64;
        let copies = if selectivity < COPY_SELECTIVITY { 1.0 } else { 0.0 };
        // A sparser table packs worse, and a member of a bitmap takes at most two bytes.
        let bytes = selectivity * (copies * 1.5 * base.stored_bytes() as f64 + 2.0 * terms);
        // A build matches from every term at the sample's cost, and a copy reads the table again and writes its rows.
        let matching = terms * (1.0 + (before - effort.left) as f64 / sample.len() as f64);
        let reading = base.rows() as f64 * (0.25 + copies * (0.25 + 2.0 * selectivity));
        Ok(Estimate { benefit: 1.0 - selectivity, bytes: bytes as u64, effort: (matching + reading) as u64 })
    }

    pub(super) fn build(
        join: &ExtVp,
        snapshot: &Snapshot,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let base = base(join, inputs)?;
        let side = join.reduced.side;
        let mut by = matcher(&join.by, inputs, true)?;
        let mut cursor = base.by(side).cursor();
        let mut terms = Vec::new();
        let mut rows = 0;
        for term in base.terms(side)?.iter() {
            effort.spend(1)?;
            if by.count(term, effort)? > 0 {
                terms.push(term);
                rows += cursor.count(term)?;
            }
        }
        let terms = IdSet::from_iter(terms);
        let wants_copy = rows > 0 && (rows as f64) < COPY_SELECTIVITY * base.rows() as f64;
        let copy = if wants_copy { Some(Arc::new(snapshot.store_reduced(base, side, &terms)?)) } else { None };
        Ok(Self { rows, terms: snapshot.store_set(&terms)?, copy })
    }

    /// Tests each affected term again, and moves its rows in or out.
    pub(super) fn patch(
        &self,
        join: &ExtVp,
        delta: &Delta<'_>,
        snapshot: &Snapshot,
        effort: &mut Effort,
    ) -> Result<Patched<Self>, BuildError> {
        let own = Branch::leaf(join.reduced);
        let mut has_rows = matcher(&own, &delta.new, false)?;
        let mut has_partner = matcher(&join.by, &delta.new, false)?;
        let mut toggled = Vec::new();
        let mut staying = Vec::new();
        let mut changes = Vec::new();
        for term in affected_terms([&own, &join.by], delta, effort)? {
            let is_member = has_rows.count(term, effort)? > 0 && has_partner.count(term, effort)? > 0;
            if is_member && !term.is_in_dictionary() {
                return Err(MEETS_IN_LITERAL);
            } else if is_member != self.terms.contains(term)? {
                // A term that comes brings all its present rows, and one that goes takes all its former ones.
                toggled.push((term, is_member));
                let inputs = if is_member { &delta.new } else { delta.old };
                inputs.rows(join.reduced, term, effort, |row| changes.push(RowChange { row, present: is_member }))?;
            } else if is_member {
                staying.push(term);
            }
        }
        // A term that stays gains and loses just the rows that the writes changed.
        changes.extend(delta.at(join.reduced).filter(|change| staying.binary_search(&change.row.key).is_ok()));
        let added = changes.iter().filter(|change| change.present).count() as u64;
        let removed = changes.len() as u64 - added;
        let terms = snapshot.patch_set(&self.terms, &toggled);
        let mut table = Self { rows: self.rows + added - removed, terms, copy: self.copy.clone() };
        let mut changed_rows = toggled.len();
        if let Some(copy) = &self.copy
            && !changes.is_empty()
        {
            // A table takes its changes with subjects as keys.
            if join.reduced.side == Side::Object {
                changes.iter_mut().for_each(|change| change.row = change.row.flipped());
            }
            changed_rows += changes.len();
            effort.spend(PATCH_EFFORT * changes.len())?;
            table.copy = Some(Arc::new(snapshot.patch_table(copy, changes)?));
        }
        Ok(Patched { table, changed_rows: changed_rows as u64 })
    }

    pub(super) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let copy = self.copy.as_ref().map(|copy| snapshot.written_table(copy)).transpose()?.map(Arc::new);
        Ok(Self { rows: self.rows, terms: snapshot.written_set(&self.terms)?, copy })
    }
}
