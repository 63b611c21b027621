//! Makes, patches and writes the parts of derived data. They are in the store's pages, and in no version.

use std::sync::Arc;

use crate::bitmap::id_set::IdSet;
use crate::bitmap::stored_set::StoredSet;
use crate::error::Result;
use crate::mvcc::snapshot::Snapshot;
use crate::run::patch::RowChange;
use crate::run::row::{Row, rows_of_chunks};
use crate::run::sorted_run::RunWriter;
use crate::table::predicate_table::Table;
use crate::table::side::Side;
use crate::term::id::TermId;
use crate::wide::table::WideTableWriter;

impl Snapshot {
    /// Writes a set to pages.
    pub fn store_set(&self, set: &IdSet) -> Result<StoredSet> {
        StoredSet::write(&self.pages, set.bitmap().clone())
    }

    /// A writer of a new run.
    pub fn run_writer(&self) -> RunWriter {
        RunWriter::new(&self.pages)
    }

    /// A writer of a new table whose rows have `width` ids, which must be at least one.
    pub fn wide_table_writer(&self, width: usize) -> Result<WideTableWriter> {
        WideTableWriter::new(&self.pages, width)
    }

    /// Writes a table from its rows, sorted by subject and by object.
    pub fn store_table(&self, rows: [impl Iterator<Item = Result<Row>>; 2]) -> Result<Table> {
        let mut table = Table::empty(&self.pages);
        for (side_index, rows) in table.indexes.iter_mut().zip(rows) {
            *side_index = side_index.merge(&self.pages, rows, |_, _| Ok(()))?;
        }
        Ok(table)
    }

    /// Writes a copy of `table` with only the rows that have one of `terms` on `side`. It streams block by block.
    pub fn store_reduced(&self, table: &Table, side: Side, terms: &IdSet) -> Result<Table> {
        self.store_table(Side::BOTH.map(|order| {
            let run = table.by(order);
            // The terms are keys in the run of `side`, and values in the other.
            let kept = move |index| {
                Ok(run
                    .block(index)?
                    .select(|key| order != side || terms.contains(key), |value| order == side || terms.contains(value)))
            };
            rows_of_chunks((0..run.blocks()).map(kept))
        }))
    }

    /// `set` with some ids added (`true`) or removed, in memory. Each change must be a real one.
    pub fn patch_set(&self, set: &StoredSet, changes: &[(TermId, bool)]) -> StoredSet {
        let mut set = set.clone();
        set.apply(&self.pages, changes);
        set
    }

    /// `table` with `changes` in memory. Their keys are subjects, and no row occurs twice.
    pub fn patch_table(&self, table: &Table, mut changes: Vec<RowChange>) -> Result<Table> {
        let mut table = table.clone();
        for side_index in &mut table.indexes {
            changes.sort_unstable();
            side_index.apply(&self.pages, &mut changes)?;
            // The next side has the same changes, keyed by object.
            changes.iter_mut().for_each(|change| change.row = change.row.flipped());
        }
        Ok(table)
    }

    /// `set` with its patches written.
    pub fn written_set(&self, set: &StoredSet) -> Result<StoredSet> {
        set.written(&self.pages)
    }

    /// `table` with its patches written.
    pub fn written_table(&self, table: &Table) -> Result<Table> {
        table.written(&self.pages, &Default::default())
    }

    /// Every id in the dictionary is below this.
    pub fn id_bound(&self) -> u64 {
        self.dictionary.id_bound()
    }

    /// This view with another table for a predicate, or with none. Its directories stay as they are, so it suits only
    /// a reader that names its predicates and reads no named graph by itself.
    pub fn with_table(mut self, predicate: TermId, table: Option<Arc<Table>>) -> Self {
        match table {
            Some(table) => self.tables.insert_mut(predicate, table),
            None => _ = self.tables.remove_mut(&predicate),
        }
        self
    }
}
