//! The tables that a derived table was computed from, and what has changed in them since.
//!
//! Snapshots share a table until a commit changes it, so a derived table is right for exactly those snapshots that
//! have the very same tables.

use std::sync::Arc;

use tropism_query::{Branch, End};
use tropism_storage::{Change, Row, Side, Snapshot, Table, TermId};

use super::{Effort, Stop};

/// By predicate. One with no quad has no table.
#[derive(Clone, Default)]
pub(crate) struct Sources(Vec<(TermId, Option<Arc<Table>>)>);

fn is_same(a: Option<&Arc<Table>>, b: Option<&Arc<Table>>) -> bool {
    a.map(Arc::as_ptr) == b.map(Arc::as_ptr)
}

impl Sources {
    pub(crate) fn of(snapshot: &Snapshot, mut predicates: Vec<TermId>) -> Self {
        predicates.sort_unstable();
        predicates.dedup();
        Self(predicates.into_iter().map(|predicate| (predicate, snapshot.table(predicate).cloned())).collect())
    }

    pub(crate) fn are_in(&self, snapshot: &Snapshot) -> bool {
        self.0.iter().all(|(predicate, table)| is_same(table.as_ref(), snapshot.table(*predicate)))
    }

    pub(super) fn table(&self, predicate: TermId) -> Option<&Arc<Table>> {
        self.0.iter().find(|(own, _)| *own == predicate)?.1.as_ref()
    }

    /// Visits the rows that have `term` at `end`, with it as their key.
    pub(super) fn rows(
        &self,
        end: End,
        term: TermId,
        effort: &mut Effort,
        mut visit: impl FnMut(Row),
    ) -> Result<(), Stop> {
        let (Some(table), mut count) = (self.table(end.predicate), 1) else { return Ok(()) };
        table.by(end.side).any(term, |row| {
            visit(row);
            count += 1;
            Ok(count as u64 > effort.left)
        })?;
        effort.spend(count)
    }
}

/// The way from one version's sources to another's.
pub(super) struct Changes<'a> {
    pub old: &'a Sources,
    pub new: Sources,
    /// By predicate, with subjects as keys.
    rows: Vec<(TermId, Vec<Change>)>,
}

impl<'a> Changes<'a> {
    pub(super) fn between(old: &'a Sources, snapshot: &Snapshot, effort: &mut Effort) -> Result<Self, Stop> {
        let new = Sources::of(snapshot, old.0.iter().map(|(predicate, _)| *predicate).collect());
        let mut rows = Vec::new();
        let nothing = snapshot.run_writer().finish()?;
        for ((predicate, before), (_, after)) in old.0.iter().zip(&new.0) {
            if !is_same(before.as_ref(), after.as_ref()) {
                let [before, after] =
                    [before, after].map(|table| table.as_ref().map_or(&nothing, |table| table.by(Side::Subject)));
                rows.push((*predicate, after.changes_since(before, &mut effort.left)?.ok_or(Stop::TooMuch)?));
            }
        }
        Ok(Self { old, new, rows })
    }

    /// The changes to a predicate, with the terms at `end` as their keys.
    pub(super) fn at(&self, end: End) -> impl Iterator<Item = Change> {
        let own = self.rows.iter().filter(move |(predicate, _)| *predicate == end.predicate).flat_map(|(_, rows)| rows);
        own.map(
            move |change| {
                if end.side == Side::Subject { *change } else { Change { row: change.row.flipped(), ..*change } }
            },
        )
    }

    /// The terms whose matches of any of `branches` can have changed, sorted.
    ///
    /// A match that came or went has a changed quad. The quads that lead to the nearest such one have not changed, so
    /// following the new version's quads back finds them.
    pub(super) fn affected<'b>(
        &self,
        branches: impl IntoIterator<Item = &'b Branch>,
        effort: &mut Effort,
    ) -> Result<Vec<TermId>, Stop> {
        let mut terms = Vec::new();
        for Branch { end, constant, beyond } in branches {
            let own = self.at(*end).filter(|change| constant.is_none_or(|term| term == change.row.value));
            terms.extend(own.map(|change| change.row.key));
            for far in self.affected(beyond, effort)? {
                self.new.rows(End { side: end.side.other(), ..*end }, far, effort, |row| terms.push(row.value))?;
            }
        }
        terms.sort_unstable();
        terms.dedup();
        Ok(terms)
    }
}
