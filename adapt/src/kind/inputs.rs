//! The tables that a derived table was computed from, and what has changed in them since.
//!
//! Snapshots share a table until a commit changes it, so a derived table is right for exactly those snapshots that
//! have the very same tables.

use std::sync::Arc;

use tropism_query::{End, Peers};
use tropism_storage::{Row, RowChange, Side, Snapshot, Table, TermId, Version};

use super::effort::{BuildError, Effort};

#[derive(Clone)]
struct InputTable {
    predicate: TermId,
    /// A predicate with no quad has no table.
    table: Option<Arc<Table>>,
}

impl InputTable {
    fn is(&self, other: Option<&Arc<Table>>) -> bool {
        self.table.as_ref().map(Arc::as_ptr) == other.map(Arc::as_ptr)
    }
}

/// The tables of some predicates, at one version.
#[derive(Clone, Default)]
pub(crate) struct Inputs(Vec<InputTable>);

impl Inputs {
    pub(crate) fn of(snapshot: &Snapshot, mut predicates: Vec<TermId>) -> Self {
        predicates.sort_unstable();
        predicates.dedup();
        let input = |predicate| InputTable { predicate, table: snapshot.table(predicate).cloned() };
        Self(predicates.into_iter().map(input).collect())
    }

    /// Tables that a kind keeps itself, by predicate in order.
    pub(crate) fn of_tables(tables: impl Iterator<Item = (TermId, Arc<Table>)>) -> Self {
        Self(tables.map(|(predicate, table)| InputTable { predicate, table: Some(table) }).collect())
    }

    /// Whether `snapshot` has the very same tables.
    pub(crate) fn are_in(&self, snapshot: &Snapshot) -> bool {
        self.0.iter().all(|input| input.is(snapshot.table(input.predicate)))
    }

    /// A later snapshot, with these tables in the place of its own. See [`Snapshot::with_table`].
    pub(crate) fn in_place_in(&self, later: &Snapshot) -> Snapshot {
        self.0.iter().fold(later.clone(), |snapshot, input| snapshot.with_table(input.predicate, input.table.clone()))
    }

    pub(crate) fn table(&self, predicate: TermId) -> Option<&Arc<Table>> {
        self.0.iter().find(|input| input.predicate == predicate)?.table.as_ref()
    }

    /// Whether any row has `term` at `end`.
    pub(crate) fn has(&self, end: End, term: TermId) -> Result<bool, BuildError> {
        let Some(table) = self.table(end.predicate) else { return Ok(false) };
        Ok(table.by(end.side).any(term, |_| Ok(true))?)
    }

    /// Visits the rows that have `term` at `end`, with it as their key.
    pub(crate) fn rows(
        &self,
        end: End,
        term: TermId,
        effort: &mut Effort,
        mut visit: impl FnMut(Row),
    ) -> Result<(), BuildError> {
        let Some(table) = self.table(end.predicate) else { return Ok(()) };
        // The lookup itself is the first unit.
        let mut units = 1;
        table.by(end.side).any(term, |row| {
            visit(row);
            units += 1;
            // Stopping here makes the spending below fail, so no caller takes a part of the rows for all of them.
            Ok(units as u64 > effort.left)
        })?;
        effort.spend(units)
    }
}

/// The step that a patch takes a table over.
pub(crate) struct Advance<'a> {
    /// The version that the table is right for, and its inputs there.
    pub from_version: Version,
    pub from_inputs: &'a Inputs,
    /// The version to take it to.
    pub to: &'a Snapshot,
    /// The other nodes at that version, if they can be asked.
    pub peers: Option<&'a Arc<dyn Peers>>,
}

/// The rows that one predicate has gained and lost, with subjects as keys.
struct TableDelta {
    predicate: TermId,
    changes: Vec<RowChange>,
}

/// The difference between the inputs of two versions.
pub(crate) struct Delta<'a> {
    pub old: &'a Inputs,
    pub new: Inputs,
    tables: Vec<TableDelta>,
}

impl<'a> Advance<'a> {
    /// Compares the two versions' inputs.
    pub(crate) fn delta(&self, effort: &mut Effort) -> Result<Delta<'a>, BuildError> {
        let new = Inputs::of(self.to, self.from_inputs.0.iter().map(|input| input.predicate).collect());
        Delta::between(self.from_inputs, new, self.to, effort)
    }
}

impl<'a> Delta<'a> {
    /// Compares two versions of the same predicates' tables. That reads only the blocks which they do not share.
    pub(crate) fn between(
        old: &'a Inputs,
        new: Inputs,
        snapshot: &Snapshot,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        // A predicate that has come or gone is compared with an empty run.
        let empty = snapshot.run_writer().finish()?;
        let mut tables = Vec::new();
        for (before, after) in old.0.iter().zip(&new.0) {
            if before.is(after.table.as_ref()) {
                continue;
            }
            let old_run = before.table.as_ref().map_or(&empty, |table| table.by(Side::Subject));
            let new_run = after.table.as_ref().map_or(&empty, |table| table.by(Side::Subject));
            let changes = new_run.changes_since(old_run, &mut effort.left)?.ok_or(BuildError::TooMuchWork)?;
            tables.push(TableDelta { predicate: before.predicate, changes });
        }
        Ok(Self { old, new, tables })
    }

    /// The changes to a predicate, with the terms at `end` as their keys.
    pub(crate) fn at(&self, end: End) -> impl Iterator<Item = RowChange> {
        let own = self.tables.iter().filter(move |table| table.predicate == end.predicate);
        own.flat_map(|table| &table.changes).map(move |change| match end.side {
            Side::Subject => *change,
            Side::Object => RowChange { row: change.row.flipped(), ..*change },
        })
    }
}
