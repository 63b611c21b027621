//! A transaction's private workspace, in which it builds the next version.

use foldhash::{HashMap, HashSet};

use super::operation::{Operation, WriteTarget};
use crate::bitmap::id_set::IdSet;
use crate::cancel::CancelToken;
use crate::error::{Error, Result};
use crate::load::bulk::BulkLoad;
use crate::load::options::LoadProgress;
use crate::load::parallel_parse::BulkInput;
use crate::mvcc::snapshot::Snapshot;
use crate::run::row::Row;
use crate::table::quad::{ChangeCounts, Quad};
use crate::table::side::Side;
use crate::term::id::TermId;
use crate::term::shards::Shards;
use crate::wal::record::{WalEdit, merge_threshold, term_patch_rows};

/// A write looks at its [`CancelToken`] after this many quads.
const QUADS_PER_CHECK: usize = 1 << 14;

/// An uncommitted version. It holds no lock, and nothing of it shows until a store commits it.
///
/// A small draft keeps its changes as patches, and is committed through the write-ahead log. One that outgrows its
/// memory spills to pages, and is committed by a checkpoint.
pub struct Draft {
    pub(crate) next: Snapshot,
    pub(crate) memory: usize,
    /// What the log will hold. `None` once the draft has outgrown the log and writes blocks instead.
    pub(crate) edits: Option<Vec<WalEdit>>,
    /// The size in rows of what `next` has gained in memory.
    patch_rows: usize,
    /// Terms that have ids but are not yet in the dictionary's index, with their index rows.
    unindexed: HashMap<String, Row>,
    /// By shard.
    pub(crate) changes: Vec<ChangeCounts>,
    savepoint: Option<Savepoint>,
    /// The bulk load that is under way.
    bulk: Option<BulkLoad>,
    /// The index rows of the blocks of terms that have arrived for one shard.
    received: Vec<Row>,
    /// Ends a long step early.
    pub cancel: CancelToken,
}

/// What [`Operation::Restore`] returns to.
struct Savepoint {
    next: Snapshot,
    patch_rows: usize,
    changes: Vec<ChangeCounts>,
    edit_count: usize,
}

impl Draft {
    pub(crate) fn after(base: &Snapshot, memory: usize) -> Self {
        let next = Snapshot { version: base.version.next(), ..base.clone() };
        let changes = vec![ChangeCounts::default(); base.shards()];
        Self {
            next,
            memory,
            edits: Some(Vec::new()),
            patch_rows: 0,
            unindexed: HashMap::default(),
            changes,
            savepoint: None,
            bulk: None,
            received: Vec::new(),
            cancel: CancelToken::default(),
        }
    }

    /// Makes it hold these shards, empty at first, beside its own if it `keeps` those.
    pub fn hold(&mut self, shards: Shards, keeps: bool) {
        if !keeps {
            self.next = Snapshot {
                version: self.next.version,
                ..Snapshot::empty(&self.next.pages, self.next.shards(), Shards::NONE)
            };
        }
        self.next.dictionary.held = self.next.held() | shards;
        self.edits = None;
    }

    /// For each shard, the quads added and removed so far, and its terms.
    pub fn by_shard(&self) -> Vec<(ChangeCounts, u64)> {
        self.changes.iter().copied().zip(self.next.dictionary.term_counts()).collect()
    }

    /// Whether it has outgrown the log.
    pub fn is_large(&self) -> bool {
        self.edits.is_none()
    }

    /// Takes one step. For terms it returns their ids, with [`TermId::NONE`] for those of shards that are not held.
    pub fn step(&mut self, operation: Operation) -> Result<Vec<TermId>> {
        match operation {
            Operation::Intern(terms) => return self.intern(&Vec::from_iter(terms.iter().map(String::as_str))),
            Operation::BulkIntern(terms) => return self.bulk()?.intern(&terms),
            Operation::Insert(mut quads) => {
                // Quads of other nodes' shards are left to them, but every node knows every graph.
                let remote = quads.extract_if(.., |quad| !self.next.held().owns(quad.subject));
                let graphs: HashSet<TermId> = remote.map(|quad| quad.graph).collect();
                self.create_graphs(graphs)?;
                self.set_quads(quads, true)?;
            }
            Operation::Remove(mut quads) => {
                quads.retain(|quad| self.next.held().owns(quad.subject));
                self.set_quads(quads, false)?;
            }
            Operation::Create(graphs) => self.create_graphs(graphs)?,
            Operation::Clear(graphs) => self.clear_or_copy(&graphs, None)?,
            Operation::Drop(graphs) => {
                self.clear_or_copy(&graphs, None)?;
                if graphs.iter().any(|graph| !graph.is_none()) {
                    self.next.set_graphs(&graphs, false)?;
                    self.log_edit(WalEdit::DropGraphs(graphs));
                }
            }
            Operation::Copy(from, to) => {
                self.create_graphs([to])?;
                self.clear_or_copy(&[from], Some(to))?;
            }
            Operation::Save => {
                // This comes first, since it may add an edit.
                let next = self.snapshot()?;
                let edit_count = self.edits.as_ref().map_or(0, Vec::len);
                self.savepoint =
                    Some(Savepoint { next, patch_rows: self.patch_rows, changes: self.changes.clone(), edit_count });
            }
            Operation::Restore => self.restore(),
            Operation::BulkInsert(quads) => self.bulk()?.add(&quads.unpack())?,
            Operation::BulkEnd => self.end_bulk(&LoadProgress::default())?,
            Operation::Sweep(used) => {
                let used = IdSet::from_bytes(&used).ok_or_else(|| Error::damaged("a set of terms is malformed"))?;
                self.leave_log()?;
                self.next.dictionary.sweep(&used)?;
            }
            Operation::TermBlock(first, bytes) => {
                self.leave_log()?;
                self.received.extend(self.next.dictionary.receive(first, &bytes)?);
            }
            Operation::ShardEnd(next) => {
                self.leave_log()?;
                self.next.dictionary.skip_to(next)?;
                self.next.dictionary.index_in_bulk(std::mem::take(&mut self.received))?;
            }
        }
        Ok(Vec::new())
    }

    fn restore(&mut self) {
        if let Some(Savepoint { next, patch_rows, changes, edit_count }) = self.savepoint.take() {
            self.next = next;
            self.patch_rows = patch_rows;
            self.changes = changes;
            self.bulk = None;
            self.unindexed.clear();
            // A draft that has left the log since does not go back to it.
            if let Some(edits) = &mut self.edits {
                edits.truncate(edit_count);
            }
        }
    }

    /// From now on it is committed by a checkpoint.
    fn leave_log(&mut self) -> Result<()> {
        self.edits = None;
        self.index_terms()
    }

    fn bulk(&mut self) -> Result<&BulkLoad> {
        self.leave_log()?;
        Ok(self.bulk.get_or_insert_with(|| BulkLoad::new(&self.next, self.memory)))
    }

    fn end_bulk(&mut self, progress: &LoadProgress) -> Result<()> {
        let Some(bulk) = self.bulk.take() else { return Ok(()) };
        let added = bulk.finish(&mut self.next, progress, &self.cancel)?;
        for (changes, added) in self.changes.iter_mut().zip(added) {
            changes.added += added;
        }
        Ok(())
    }

    fn intern_term(&mut self, term: &str) -> Result<TermId> {
        if let Some(id) = TermId::inline(term).or_else(|| self.unindexed.get(term).map(|row| row.value)) {
            return Ok(id);
        } else if !self.next.dictionary.holds(term) {
            return Ok(TermId::NONE);
        } else if let Some(id) = self.next.dictionary.find(term)? {
            return Ok(id);
        }
        let row = self.next.dictionary.push(term)?;
        self.unindexed.insert(term.to_owned(), row);
        self.patch_rows += term_patch_rows(term);
        if self.patch_rows > merge_threshold(self.memory) {
            self.spill()?;
        }
        Ok(row.value)
    }

    /// Makes the new terms findable in the dictionary, and logs them.
    pub(crate) fn index_terms(&mut self) -> Result<()> {
        if self.unindexed.is_empty() {
            return Ok(());
        }
        // Any order that keeps each shard's terms in sequence gives the same ids again.
        let mut terms: Vec<(String, Row)> = self.unindexed.drain().collect();
        terms.sort_unstable_by_key(|(_, row)| row.value);
        let (terms, rows) = terms.into_iter().unzip();
        self.log_edit(WalEdit::Terms(terms));
        self.next.dictionary.index(rows)
    }

    /// Keeps an edit for the log, unless the draft has outgrown that.
    pub(crate) fn log_edit(&mut self, edit: WalEdit) {
        if let Some(edits) = &mut self.edits {
            edits.push(edit);
        }
    }

    /// Moves what the draft holds in memory to pages.
    pub(crate) fn spill(&mut self) -> Result<()> {
        self.patch_rows = 0;
        self.leave_log()?;
        self.next.write(&self.cancel)
    }

    fn set_quads(&mut self, mut quads: Vec<Quad>, present: bool) -> Result<()> {
        self.index_terms()?;
        if !quads.is_sorted() {
            sort_cancellably(&mut quads, &self.cancel)?;
        }
        for part in quads.chunks(merge_threshold(self.memory).min(QUADS_PER_CHECK)) {
            self.cancel.check()?;
            // Only the quads that make a difference are left in it, to be counted and logged.
            let mut part = part.to_vec();
            self.next.set_quads(&mut part, present)?;
            for quad in &part {
                let changes = &mut self.changes[self.next.dictionary.shard_of(quad.subject)];
                if present {
                    changes.added += 1;
                } else {
                    changes.removed += 1;
                }
            }
            self.patch_rows += part.len();
            if self.patch_rows > merge_threshold(self.memory) {
                self.spill()?;
            } else if !part.is_empty() {
                self.log_edit(if present { WalEdit::Insert(part) } else { WalEdit::Remove(part) });
            }
        }
        Ok(())
    }

    fn create_graphs(&mut self, graphs: impl IntoIterator<Item = TermId>) -> Result<()> {
        self.index_terms()?;
        let mut new = Vec::new();
        for graph in graphs.into_iter().filter(|graph| !graph.is_none()) {
            if self.next.graph_size(graph)?.is_none() {
                new.push(graph);
            }
        }
        if !new.is_empty() {
            self.next.set_graphs(&new, true)?;
            self.patch_rows += new.len();
            self.log_edit(WalEdit::CreateGraphs(new));
        }
        Ok(())
    }

    /// Removes the quads of some graphs, or adds their triples to the graph `copy`.
    fn clear_or_copy(&mut self, graphs: &[TermId], copy: Option<TermId>) -> Result<()> {
        // The scan reads a version that stands still while the draft changes.
        let before = self.snapshot()?;
        let mut found = Vec::new();
        for &graph in graphs {
            self.cancel.check()?;
            let mut collect = |predicate, row: Row| {
                if row.graph == graph {
                    found.push(Quad { predicate, subject: row.key, object: row.value, graph: copy.unwrap_or(graph) });
                }
                if found.len() < merge_threshold(self.memory) {
                    Ok(())
                } else {
                    self.set_quads(std::mem::take(&mut found), copy.is_some())
                }
            };
            if graph.is_none() {
                // No directory lists the default graph, so each table that may have it is scanned.
                let runs = before.tables().map(|(predicate, table)| (predicate, table.by(Side::Subject)));
                for (predicate, run) in runs.filter(|(_, run)| run.sole_graph().is_none_or(|sole| sole == graph)) {
                    run.for_each(|row| collect(predicate, row))?;
                }
            } else {
                // The directory leads to each predicate and subject of the graph. No row passes, so all are visited.
                before.graph_contents().any(graph, |Row { value: predicate, graph: subject, .. }| {
                    let Some(table) = before.table(predicate) else { return Ok(false) };
                    table.by(Side::Subject).any(subject, |row| collect(predicate, row).map(|()| false))
                })?;
            }
        }
        self.set_quads(found, copy.is_some())
    }
}

impl WriteTarget for Draft {
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.index_terms()?;
        Ok(self.next.clone())
    }

    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>> {
        terms.iter().map(|term| self.cancel.check().and_then(|()| self.intern_term(term))).collect()
    }

    fn apply(&mut self, operation: Operation) -> Result<()> {
        self.step(operation).map(drop)
    }

    fn bulk_load(&mut self, input: BulkInput<'_>) -> Result<()> {
        let progress = input.progress();
        let cancel = self.cancel.clone();
        input.load_into(self.bulk()?, &cancel)?;
        self.end_bulk(progress)
    }

    fn changes(&mut self) -> Result<ChangeCounts> {
        Ok(self.changes.iter().copied().sum())
    }

    fn memory(&self) -> usize {
        self.memory
    }
}

/// Sorts by halves, so that it can stop between them.
fn sort_cancellably(quads: &mut [Quad], cancel: &CancelToken) -> Result<()> {
    cancel.check()?;
    if quads.len() <= QUADS_PER_CHECK {
        quads.sort_unstable();
        return Ok(());
    }
    let (smaller, _, larger) = quads.select_nth_unstable(quads.len() / 2);
    sort_cancellably(smaller, cancel)?;
    sort_cancellably(larger, cancel)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_long_sort_is_right_and_can_be_stopped_halfway() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut id = || TermId::local(random.usize(..99));
        let mut quads: Vec<_> = (0..5 * QUADS_PER_CHECK)
            .map(|_| Quad { predicate: id(), subject: id(), object: id(), graph: id() })
            .collect();
        let looks = AtomicUsize::new(0);
        assert!(sort_cancellably(&mut quads, &CancelToken::when(move || looks.fetch_add(1, Relaxed) > 5)).is_err());
        assert!(!quads.is_sorted());
        sort_cancellably(&mut quads, &CancelToken::default()).unwrap();
        assert!(quads.is_sorted());
    }
}
