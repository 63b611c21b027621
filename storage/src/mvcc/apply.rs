//! How a snapshot takes in changes: those of a transaction, and those that are replayed from the write-ahead log.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::snapshot::Snapshot;
use crate::error::Result;
use crate::run::patch::RowChange;
use crate::run::row::Row;
use crate::table::directory::{Directory, resize_graphs};
use crate::table::predicate_table::Table;
use crate::table::quad::Quad;
use crate::table::side::Side;
use crate::term::id::TermId;
use crate::wal::record::{WalEdit, WalRecord};

impl Snapshot {
    /// Repeats the commits that followed an earlier snapshot with the same content.
    ///
    /// Quads are gathered across commits and set together, so many small commits cost what one large one does.
    pub(crate) fn replay(&mut self, commits: &[Arc<WalRecord>]) -> Result<()> {
        let Some(last) = commits.last() else { return Ok(()) };
        self.version = last.version;
        let mut terms = Vec::new();
        let mut quads = HashMap::default();
        for edit in commits.iter().flat_map(|commit| &commit.edits) {
            match edit {
                WalEdit::Terms(new) => {
                    for term in new {
                        terms.push(self.dictionary.push(term)?);
                    }
                }
                WalEdit::Insert(list) => quads.extend(list.iter().map(|quad| (*quad, true))),
                WalEdit::Remove(list) => quads.extend(list.iter().map(|quad| (*quad, false))),
                WalEdit::Receipts(receipts) => receipts.iter().for_each(|receipt| self.receipts.add(*receipt)),
                WalEdit::CreateGraphs(graphs) => self.set_graphs(graphs, true)?,
                WalEdit::DropGraphs(graphs) => {
                    // Only an empty graph is dropped, so the removals so far must take effect first.
                    self.apply_final_states(std::mem::take(&mut quads))?;
                    self.set_graphs(graphs, false)?;
                }
            }
        }
        self.dictionary.index(terms)?;
        self.apply_final_states(quads)
    }

    /// Gives each quad its last state. One that came and went still brought its graph into being.
    fn apply_final_states(&mut self, quads: HashMap<Quad, bool>) -> Result<()> {
        let graphs: HashSet<TermId> = quads.keys().map(|quad| quad.graph).filter(|graph| !graph.is_none()).collect();
        self.set_graphs(&Vec::from_iter(graphs), true)?;
        for present in [true, false] {
            let listed = quads.iter().filter(|(_, state)| **state == present);
            self.set_quads(&mut listed.map(|(quad, _)| *quad).collect(), present)?;
        }
        Ok(())
    }

    /// Creates or drops named graphs.
    pub(crate) fn set_graphs(&mut self, graphs: &[TermId], exists: bool) -> Result<()> {
        let sizes = &mut self.directories[Directory::GraphSizes as usize];
        // A graph that has quads goes on existing either way.
        let resize = |size: Option<u64>, ()| if exists { size.or(Some(0)) } else { size.filter(|size| *size > 0) };
        *sizes = resize_graphs(sizes, graphs.iter().map(|graph| (*graph, ())), resize)?;
        Ok(())
    }

    /// Inserts or removes `quads`, and leaves in the list those that made a difference.
    pub(crate) fn set_quads(&mut self, quads: &mut Vec<Quad>, present: bool) -> Result<()> {
        quads.sort_unstable();
        quads.dedup();
        let mut effective = Vec::with_capacity(quads.len());
        let mut directory_changes: [Vec<RowChange>; 3] = Default::default();
        for group in quads.chunk_by(|a, b| a.predicate == b.predicate) {
            self.set_in_table(group, present, &mut effective, &mut directory_changes)?;
        }
        for (directory, mut changes) in self.directories.iter_mut().zip(directory_changes) {
            changes.sort_unstable();
            *directory = directory.apply(&mut changes)?;
        }
        // The fourth directory counts the quads of each named graph.
        let mut counts = HashMap::<TermId, u64>::default();
        for quad in effective.iter().filter(|quad| !quad.graph.is_none()) {
            *counts.entry(quad.graph).or_default() += 1;
        }
        let adjust = |size: u64, count: u64| if present { size + count } else { size.saturating_sub(count) };
        let sizes = &mut self.directories[Directory::GraphSizes as usize];
        *sizes = resize_graphs(sizes, counts, |size, count| Some(adjust(size.unwrap_or(0), count)))?;
        self.quads = adjust(self.quads, effective.len() as u64);
        *quads = effective;
        Ok(())
    }

    /// `quads` are sorted and share a predicate. Adds to `directory_changes` what the first three directories must do.
    fn set_in_table(
        &mut self,
        quads: &[Quad],
        present: bool,
        effective: &mut Vec<Quad>,
        directory_changes: &mut [Vec<RowChange>; 3],
    ) -> Result<()> {
        let predicate = quads[0].predicate;
        let mut table = self.table(predicate).map_or_else(|| Table::empty(&self.pages), |table| Table::clone(table));
        let row = |quad: &Quad| Row { key: quad.subject, value: quad.object, graph: quad.graph };
        let mut by_subject: Vec<RowChange> = quads.iter().map(|quad| RowChange { row: row(quad), present }).collect();
        let subjects = table.indexes[Side::Subject as usize].apply(&self.pages, &mut by_subject)?;
        if by_subject.is_empty() {
            return Ok(());
        }
        // Only the changes that made a difference are left, and the other side needs just those.
        let mut by_object: Vec<RowChange> =
            by_subject.iter().map(|change| RowChange { row: change.row.flipped(), present }).collect();
        by_object.sort_unstable();
        let objects = table.indexes[Side::Object as usize].apply(&self.pages, &mut by_object)?;

        // A term is listed under this predicate for as long as it has a row on that side.
        for (changes, keys) in directory_changes.iter_mut().zip([subjects, objects]) {
            changes
                .extend(keys.into_iter().map(|(key, present)| RowChange { row: Row::pair(key, predicate), present }));
        }
        let named = by_subject.iter().filter(|change| !change.row.graph.is_none());
        let mut graph_subjects: Vec<(TermId, TermId)> =
            named.map(|change| (change.row.graph, change.row.key)).collect();
        graph_subjects.sort_unstable();
        graph_subjects.dedup();
        for (graph, subject) in graph_subjects {
            // A subject stays listed for a graph until its last row in that graph goes.
            if present || !table.by(Side::Subject).any(subject, |row| Ok(row.graph == graph))? {
                let row = Row { key: graph, value: predicate, graph: subject };
                directory_changes[Directory::GraphContents as usize].push(RowChange { row, present });
            }
        }

        effective.extend(by_subject.iter().map(|change| Quad::of(predicate, change.row)));
        table.changed = self.version;
        if table.rows() == 0 {
            self.tables.remove_mut(&predicate);
        } else {
            self.tables.insert_mut(predicate, Arc::new(table));
        }
        Ok(())
    }
}
