//! ExtVP tables: the rows of one predicate that have a partner in another, or along several hops.

use std::sync::Arc;

use tropism_query::{Branch, Correlation, GraphScope};
use tropism_storage::{Change, IdSet, Result, Side, Snapshot, StoredSet, Table, TermId};

use super::sources::Changes;
use super::walker::{Walk, Walker};
use super::{Effort, Estimate, Sources, Stop, sample};

/// S2RDF found that the reductions under this selectivity give nearly all of the gain. Others stay a bitmap.
const COPY_SELECTIVITY: f64 = 0.25;
/// A bitmap holds no inline literal.
const MEETS_IN_LITERAL: Stop = Stop::Unfit("its patterns meet in a number or a date");

#[derive(Clone)]
pub(crate) struct ExtVp {
    pub correlation: Arc<Correlation>,
    pub rows: u64,
    /// The terms at the reduced end of those rows.
    pub terms: StoredSet,
    pub copy: Option<Arc<Table>>,
}

fn walker(branch: &Branch, sources: &Sources, in_bulk: bool) -> Result<Walker, Stop> {
    Walker::new(branch, Walk { sources, graphs: GraphScope::All, in_bulk }, false)
}

/// The reduced predicate's table.
fn base<'a>(Correlation { reduced, by }: &Correlation, sources: &'a Sources) -> Result<&'a Arc<Table>, Stop> {
    let base = sources.table(reduced.predicate).ok_or(Stop::Unfit("its predicate has no quads"))?;
    let is_indexed = sources.table(by.end.predicate).is_none_or(|other| other.is_fully_indexed(by.end.side));
    if is_indexed || base.is_fully_indexed(reduced.side) { Ok(base) } else { Err(MEETS_IN_LITERAL) }
}

impl ExtVp {
    pub(super) fn estimate(join: &Correlation, sources: &Sources, effort: &mut Effort) -> Result<Estimate, Stop> {
        let base = base(join, sources)?;
        let mut by = walker(&join.by, sources, true)?;
        let before = effort.left;
        let rows = sample(base.by(join.reduced.side))?;
        let terms = base.distinct(join.reduced.side) as f64;
        let kept = rows.iter().map(|row| by.count(row.key, effort)).sum::<Result<u64, _>>()?;
        let selectivity = kept as f64 / rows.len() as f64;
        let copied = if selectivity < COPY_SELECTIVITY { 1.0 } else { 0.0 };
        // A sparser table packs worse, and a member of a bitmap takes at most two bytes.
        let bytes = selectivity * (copied * 1.5 * base.stored_bytes() as f64 + 2.0 * terms);
        let walking = terms * (1.0 + (before - effort.left) as f64 / rows.len() as f64);
        let reading = base.rows() as f64 * (0.25 + copied * (0.25 + 2.0 * selectivity));
        Ok(Estimate { selectivity, bytes: bytes as u64, is_exact: false, effort: (walking + reading) as u64 })
    }

    pub(super) fn build(
        join: &Arc<Correlation>,
        snapshot: &Snapshot,
        sources: &Sources,
        effort: &mut Effort,
    ) -> Result<Self, Stop> {
        let base = base(join, sources)?;
        let side = join.reduced.side;
        let mut by = walker(&join.by, sources, true)?;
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
        let copy = wants_copy.then(|| snapshot.store_reduced(base, side, &terms)).transpose()?.map(Arc::new);
        Ok(Self { correlation: Arc::clone(join), rows, terms: snapshot.store_set(&terms)?, copy })
    }

    /// Also returns how many rows and terms changed in memory.
    pub(super) fn patch(
        &self,
        changes: &Changes<'_>,
        snapshot: &Snapshot,
        effort: &mut Effort,
    ) -> Result<(Self, u64), Stop> {
        let reduced = self.correlation.reduced;
        let own = Branch::leaf(self.correlation.reduced);
        let mut walkers = [walker(&own, &changes.new, false)?, walker(&self.correlation.by, &changes.new, false)?];
        let mut toggled = Vec::<(TermId, bool)>::new();
        let mut staying = Vec::new();
        let mut rows = Vec::new();
        for term in changes.affected([&own, &self.correlation.by], effort)? {
            let is_member = walkers[0].count(term, effort)? > 0 && walkers[1].count(term, effort)? > 0;
            if is_member && !term.is_in_dictionary() {
                return Err(MEETS_IN_LITERAL);
            } else if is_member != self.terms.contains(term)? {
                toggled.push((term, is_member));
                let sources = if is_member { &changes.new } else { changes.old };
                sources.rows(reduced, term, effort, |row| rows.push(Change { row, present: is_member }))?;
            } else if is_member {
                staying.push(term);
            }
        }
        rows.extend(changes.at(reduced).filter(|change| staying.binary_search(&change.row.key).is_ok()));
        let added = rows.iter().filter(|change| change.present).count() as u64;
        let mut table = Self { rows: self.rows + 2 * added - rows.len() as u64, ..self.clone() };
        table.terms = snapshot.patch_set(&self.terms, &toggled);
        let mut patched = toggled.len();
        if let Some(copy) = self.copy.as_ref().filter(|_| !rows.is_empty()) {
            if reduced.side == Side::Object {
                rows.iter_mut().for_each(|change| change.row = change.row.flipped());
            }
            patched += rows.len();
            effort.spend(super::group::PATCH_EFFORT * rows.len())?;
            table.copy = Some(Arc::new(snapshot.patch_table(copy, rows)?));
        }
        Ok((table, patched as u64))
    }

    pub(super) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let copy = self.copy.as_ref().map(|copy| snapshot.written_table(copy)).transpose()?.map(Arc::new);
        Ok(Self { terms: snapshot.written_set(&self.terms)?, copy, ..self.clone() })
    }
}
