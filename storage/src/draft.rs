//! The making of the next version.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::commit::{Edit, term_weight};
use crate::load::Bulk;
use crate::run::Row;
use crate::writer::merge_threshold;
use crate::{Changes, Error, ErrorKind, Feed, IdSet, Operation, Quad, Result, Shards, Side, Snapshot, Target, TermId};

/// A write looks at its [`Stop`] after this many quads.
const QUADS_PER_CHECK: usize = 1 << 14;

/// Tells a write whether its caller has given it up.
#[derive(Clone, Default)]
pub struct Stop(Option<Arc<dyn Fn() -> bool + Send + Sync>>);

impl Stop {
    /// Stops once `is_stopped` is true.
    pub fn when(is_stopped: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(is_stopped)))
    }

    /// Fails if it is time to stop.
    pub fn check(&self) -> Result<()> {
        if self.0.as_ref().is_some_and(|is_stopped| is_stopped()) { Err(ErrorKind::Stopped.into()) } else { Ok(()) }
    }

    /// Sorts by halves, so that it can stop between them.
    fn sort(&self, quads: &mut [Quad]) -> Result<()> {
        self.check()?;
        if quads.len() <= QUADS_PER_CHECK {
            quads.sort_unstable();
            return Ok(());
        }
        let (smaller, _, larger) = quads.select_nth_unstable(quads.len() / 2);
        self.sort(smaller).and_then(|()| self.sort(larger))
    }
}

/// A version in the making. It holds no lock, and nothing of it shows until a store commits it.
pub struct Draft {
    pub(crate) next: Snapshot,
    pub(crate) memory: usize,
    /// What the log will hold. `None` once the draft has outgrown the log and writes blocks instead.
    pub(crate) edits: Option<Vec<Edit>>,
    /// The weight of what `next` has gained in memory.
    weight: usize,
    /// Terms that have ids but are not yet in the dictionary's index, with their index rows.
    unindexed: HashMap<String, Row>,
    /// By shard.
    pub(crate) changes: Vec<Changes>,
    /// The snapshot, its weight, its changes and the number of its edits.
    saved: Option<(Snapshot, usize, Vec<Changes>, usize)>,
    bulk: Option<Bulk>,
    /// The index rows of the blocks of terms that have arrived for one shard.
    received: Vec<Row>,
    /// Ends a long step early.
    pub stop: Stop,
}

impl Draft {
    pub(crate) fn after(base: &Snapshot, memory: usize) -> Self {
        let next = Snapshot { version: base.version.next(), ..base.clone() };
        let changes = vec![Changes::default(); base.shards()];
        Self {
            next,
            memory,
            edits: Some(Vec::new()),
            weight: 0,
            unindexed: HashMap::default(),
            changes,
            saved: None,
            bulk: None,
            received: Vec::new(),
            stop: Stop::default(),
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
    pub fn by_shard(&self) -> Vec<(Changes, u64)> {
        self.changes.iter().copied().zip(self.next.dictionary.lengths()).collect()
    }

    /// Whether it has outgrown the log.
    pub fn is_large(&self) -> bool {
        self.edits.is_none()
    }

    /// Takes one step. For terms, it returns their ids, with [`TermId::NONE`] for those of shards that it does not hold.
    pub fn step(&mut self, operation: Operation) -> Result<Vec<TermId>> {
        match operation {
            Operation::Intern(terms) => return self.intern(&Vec::from_iter(terms.iter().map(String::as_str))),
            Operation::BulkIntern(terms) => return self.bulk()?.intern(&terms),
            Operation::Insert(mut quads) => {
                let foreign = quads.extract_if(.., |quad| !self.next.held().owns(quad.subject));
                let graphs: HashSet<TermId> = foreign.map(|quad| quad.graph).collect();
                self.create(graphs)?;
                self.set(quads, true)?;
            }
            Operation::Remove(mut quads) => {
                quads.retain(|quad| self.next.held().owns(quad.subject));
                self.set(quads, false)?;
            }
            Operation::Create(graphs) => self.create(graphs)?,
            Operation::Clear(graphs) => self.rewrite(&graphs, None)?,
            Operation::Drop(graphs) => {
                self.rewrite(&graphs, None)?;
                if graphs.iter().any(|graph| !graph.is_none()) {
                    self.next.set_graphs(&graphs, false)?;
                    self.record(Edit::DropGraphs(graphs));
                }
            }
            Operation::Copy(from, to) => self.create([to]).and_then(|()| self.rewrite(&[from], Some(to)))?,
            Operation::Save => {
                self.saved = Some((
                    self.snapshot()?,
                    self.weight,
                    self.changes.clone(),
                    self.edits.as_ref().map_or(0, Vec::len),
                ));
            }
            Operation::Restore => self.restore(),
            Operation::BulkInsert(quads) => self.bulk()?.add(&quads.unpack())?,
            Operation::BulkEnd => self.end_bulk()?,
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
        if let Some((next, weight, changes, edits)) = self.saved.take() {
            self.next = next;
            self.weight = weight;
            self.changes = changes;
            self.bulk = None;
            self.unindexed.clear();
            self.edits.iter_mut().for_each(|list| list.truncate(edits));
        }
    }

    /// From now on it is committed by a manifest.
    fn leave_log(&mut self) -> Result<()> {
        self.edits = None;
        self.index_terms()
    }

    fn bulk(&mut self) -> Result<&Bulk> {
        self.leave_log()?;
        Ok(self.bulk.get_or_insert_with(|| Bulk::new(&self.next, self.memory)))
    }

    fn end_bulk(&mut self) -> Result<()> {
        self.bulk.take().map_or(Ok(()), |bulk| bulk.finish(self, &Default::default()))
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
        self.weight += term_weight(term);
        if self.weight > merge_threshold(self.memory) {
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

    pub(crate) fn record(&mut self, edit: Edit) {
        if let Some(edits) = &mut self.edits {
            edits.push(edit);
        }
    }

    /// Moves what the draft holds in memory to pages.
    pub(crate) fn spill(&mut self) -> Result<()> {
        self.weight = 0;
        self.leave_log()?;
        self.next.write(&self.stop)
    }

    fn set(&mut self, mut quads: Vec<Quad>, present: bool) -> Result<()> {
        self.index_terms()?;
        if !quads.is_sorted() {
            self.stop.sort(&mut quads)?;
        }
        for part in quads.chunks(merge_threshold(self.memory).min(QUADS_PER_CHECK)) {
            self.stop.check()?;
            let mut part = part.to_vec();
            self.next.set_quads(&mut part, present)?;
            for quad in &part {
                let changes = &mut self.changes[self.next.dictionary.shard_of(quad.subject)];
                *(if present { &mut changes.added } else { &mut changes.removed }) += 1;
            }
            self.weight += part.len();
            if self.weight > merge_threshold(self.memory) {
                self.spill()?;
            } else if !part.is_empty() {
                self.record(if present { Edit::Insert(part) } else { Edit::Remove(part) });
            }
        }
        Ok(())
    }

    fn create(&mut self, graphs: impl IntoIterator<Item = TermId>) -> Result<()> {
        self.index_terms()?;
        let mut new = Vec::new();
        for graph in graphs.into_iter().filter(|graph| !graph.is_none()) {
            new.extend(self.next.graph_size(graph)?.is_none().then_some(graph));
        }
        if !new.is_empty() {
            self.next.set_graphs(&new, true)?;
            self.weight += new.len();
            self.record(Edit::CreateGraphs(new));
        }
        Ok(())
    }

    /// Removes the quads of some graphs, or adds their triples to the graph `copy`.
    fn rewrite(&mut self, graphs: &[TermId], copy: Option<TermId>) -> Result<()> {
        let before = self.snapshot()?;
        let mut found = Vec::new();
        for &graph in graphs {
            self.stop.check()?;
            let mut note = |predicate, row: Row| {
                if row.graph == graph {
                    found.push(Quad { predicate, subject: row.key, object: row.value, graph: copy.unwrap_or(graph) });
                }
                if found.len() < merge_threshold(self.memory) {
                    Ok(())
                } else {
                    self.set(std::mem::take(&mut found), copy.is_some())
                }
            };
            if graph.is_none() {
                let runs = before.tables().map(|(predicate, table)| (predicate, table.by(Side::Subject)));
                for (predicate, run) in runs.filter(|(_, run)| run.sole_graph().is_none_or(|sole| sole == graph)) {
                    run.for_each(|row| note(predicate, row))?;
                }
            } else {
                before.graph_contents().any(graph, |Row { value: predicate, graph: subject, .. }| {
                    let Some(table) = before.table(predicate) else { return Ok(false) };
                    table.by(Side::Subject).any(subject, |row| note(predicate, row).map(|()| false))
                })?;
            }
        }
        self.set(found, copy.is_some())
    }
}

impl Target for Draft {
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.index_terms()?;
        Ok(self.next.clone())
    }

    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>> {
        terms.iter().map(|term| self.stop.check().and_then(|()| self.intern_term(term))).collect()
    }

    fn apply(&mut self, operation: Operation) -> Result<()> {
        self.step(operation).map(drop)
    }

    fn take_in(&mut self, feed: Feed<'_>) -> Result<()> {
        let progress = feed.progress();
        let stop = self.stop.clone();
        feed.fill(self.bulk()?, &stop)?;
        self.bulk.take().map_or(Ok(()), |bulk| bulk.finish(self, progress))
    }

    fn changes(&mut self) -> Result<Changes> {
        Ok(self.changes.iter().copied().sum())
    }

    fn memory(&self) -> usize {
        self.memory
    }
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
        assert!(Stop::when(move || looks.fetch_add(1, Relaxed) > 5).sort(&mut quads).is_err());
        assert!(!quads.is_sorted());
        Stop::default().sort(&mut quads).unwrap();
        assert!(quads.is_sorted());
    }
}
