//! The making of the next version.

use foldhash::HashMap;
use parking_lot::MutexGuard;

use crate::commit::{Edit, term_weight};
use crate::run::{Row, Run};
use crate::store::{Shared, Writer};
use crate::{Changes, Error, Quad, Result, Side, Snapshot, TermId};

/// Changes that take effect together at [`Self::commit`], or not at all. Transactions run one at a time.
///
/// Once a method has failed outside [`Self::attempt`], the transaction is good only for dropping.
pub struct Transaction<'a> {
    pub(crate) store: &'a Shared,
    writer: MutexGuard<'a, Writer>,
    pub(crate) next: Snapshot,
    /// What the log will hold. `None` once the transaction has outgrown the log and writes blocks instead.
    pub(crate) edits: Option<Vec<Edit>>,
    /// The weight of what `next` has gained in memory.
    weight: usize,
    /// Terms that have ids but are not yet in the dictionary's index, with their index rows.
    unindexed: HashMap<String, Row>,
    pub(crate) changes: Changes,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(store: &'a Shared, writer: MutexGuard<'a, Writer>) -> Self {
        let mut next = Snapshot::clone(&writer.head);
        next.version = next.version.next();
        let (unindexed, changes) = Default::default();
        Self { store, writer, next, edits: Some(Vec::new()), weight: 0, unindexed, changes }
    }

    /// The store with this transaction's changes so far.
    pub fn snapshot(&mut self) -> Result<&Snapshot> {
        self.index_terms()?;
        Ok(&self.next)
    }

    /// The id of an encoded term, which is added to the dictionary if it is new.
    pub fn intern(&mut self, term: &str) -> Result<TermId> {
        if let Some(row) = self.unindexed.get(term) {
            return Ok(row.value);
        }
        if let Some(id) = self.next.id_of(term)? {
            return Ok(id);
        }
        let row = self.next.dictionary.push(term)?;
        self.unindexed.insert(term.to_owned(), row);
        self.weight += term_weight(term);
        if self.weight > self.store.merge_threshold() {
            self.spill()?;
        }
        Ok(row.value)
    }

    pub(crate) fn index_terms(&mut self) -> Result<()> {
        if self.unindexed.is_empty() {
            return Ok(());
        }
        // Any order that keeps each shard's terms in sequence gives the same ids again.
        let mut terms: Vec<(String, Row)> = self.unindexed.drain().collect();
        terms.sort_unstable_by_key(|(_, row)| row.value);
        let (terms, rows) = terms.into_iter().unzip();
        self.record(Edit::Terms(terms));
        self.next.dictionary.index(rows)
    }

    fn record(&mut self, edit: Edit) {
        if let Some(edits) = &mut self.edits {
            edits.push(edit);
        }
    }

    /// Moves what the transaction holds in memory to pages.
    fn spill(&mut self) -> Result<()> {
        (self.edits, self.weight) = (None, 0);
        self.index_terms()?;
        self.next.write()
    }

    /// Adds quads whose ids come from [`Self::intern`] or from this transaction's snapshot.
    pub fn insert(&mut self, quads: Vec<Quad>) -> Result<()> {
        self.changes.added += self.set(quads, true)?;
        Ok(())
    }

    /// Removes quads. A named graph that loses its last quad goes on existing.
    pub fn remove(&mut self, quads: Vec<Quad>) -> Result<()> {
        self.changes.removed += self.set(quads, false)?;
        Ok(())
    }

    fn set(&mut self, mut quads: Vec<Quad>, present: bool) -> Result<u64> {
        self.index_terms()?;
        quads.sort_unstable();
        let mut changed = 0;
        for part in quads.chunks(self.store.merge_threshold()) {
            let mut part = part.to_vec();
            self.next.set_quads(&mut part, present)?;
            changed += part.len() as u64;
            self.weight += part.len();
            if self.weight > self.store.merge_threshold() {
                self.spill()?;
            } else if !part.is_empty() {
                self.record(if present { Edit::Insert(part) } else { Edit::Remove(part) });
            }
        }
        Ok(changed)
    }

    /// Makes a graph exist. The default graph, [`TermId::NONE`], always does.
    pub fn create_graph(&mut self, graph: TermId) -> Result<()> {
        if !graph.is_none() && self.snapshot()?.graph_size(graph)?.is_none() {
            self.record(Edit::CreateGraph(graph));
            self.next.set_graphs(&[graph], true)?;
        }
        Ok(())
    }

    /// Removes every quad of some graphs. [`TermId::NONE`] is the default graph.
    pub fn clear_graphs(&mut self, graphs: &[TermId]) -> Result<()> {
        let before = self.snapshot()?.clone();
        let mut doomed = Vec::new();
        for &graph in graphs {
            let mut doom = |predicate, row: Row| {
                if row.graph == graph {
                    doomed.push(Quad { predicate, subject: row.key, object: row.value, graph });
                }
                if doomed.len() < self.store.merge_threshold() {
                    Ok(())
                } else {
                    self.remove(std::mem::take(&mut doomed))
                }
            };
            if graph.is_none() {
                for (predicate, table) in before.tables() {
                    let run: &Run = table.by(Side::Subject);
                    if run.sole_graph().is_none_or(|sole| sole == graph) {
                        run.for_each(|row| doom(predicate, row))?;
                    }
                }
            } else {
                before.graph_contents().any(graph, |Row { value: predicate, graph: subject, .. }| {
                    let Some(table) = before.table(predicate) else { return Ok(false) };
                    table.by(Side::Subject).any(subject, |row| doom(predicate, row).map(|()| false))
                })?;
            }
        }
        self.remove(doomed)
    }

    /// Clears some distinct graphs, and makes the named ones cease to exist.
    pub fn drop_graphs(&mut self, graphs: &[TermId]) -> Result<()> {
        self.clear_graphs(graphs)?;
        if graphs.iter().any(|graph| !graph.is_none()) {
            self.record(Edit::DropGraphs(graphs.to_vec()));
            self.next.set_graphs(graphs, false)?;
        }
        Ok(())
    }

    /// Runs `work`, and if it fails, undoes what it did and leaves the transaction usable.
    pub fn attempt<T, E: From<Error>>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        let before = (self.snapshot()?.clone(), self.weight, self.changes);
        let edits = self.edits.as_ref().map_or(0, Vec::len);
        work(self).inspect_err(|_| {
            (self.next, self.weight, self.changes) = before;
            self.unindexed.clear();
            self.edits.iter_mut().for_each(|list| list.truncate(edits));
        })
    }

    /// Makes the changes durable, then visible.
    pub fn commit(mut self) -> Result<Changes> {
        self.index_terms()?;
        match self.edits {
            Some(edits) => self.store.commit(self.writer, self.next, edits)?,
            None => self.store.commit_whole(self.writer, self.next)?,
        }
        Ok(self.changes)
    }
}
