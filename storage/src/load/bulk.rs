//! The terms and rows of a bulk load, until they are built into blocks.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::build::add_rows;
use super::external_sort::ExternalSorter;
use super::interner::Interner;
use super::options::LoadProgress;
use crate::cancel::CancelToken;
use crate::error::Result;
use crate::mvcc::snapshot::Snapshot;
use crate::run::row::Row;
use crate::term::id::TermId;
use crate::term::shards::Shards;

pub(crate) struct BulkLoad {
    pub(super) interner: Interner<'static>,
    /// The sorters that no thread is using.
    idle_sorters: Mutex<Vec<ExternalSorter<TermId>>>,
    /// How many there are in all. They share the memory equally.
    sorter_count: AtomicUsize,
    held: Shards,
    scratch: PathBuf,
    memory: usize,
}

impl BulkLoad {
    pub(crate) fn new(base: &Snapshot, memory: usize) -> Self {
        // A quarter of the memory is for terms, a quarter for the tables' rows, and an eighth for the directories'.
        let interner = Interner::new(base.dictionary.clone(), memory / 4);
        Self {
            interner,
            idle_sorters: Mutex::default(),
            sorter_count: 0.into(),
            held: base.held(),
            scratch: base.pages.folder.scratch(),
            memory,
        }
    }

    pub(crate) fn intern(&self, terms: &[String]) -> Result<Vec<TermId>> {
        self.interner.intern(terms)
    }

    /// Files rows of subject, predicate, object and graph under their predicates. Many threads may call it at once.
    pub(crate) fn add(&self, quads: &[[TermId; 4]]) -> Result<()> {
        let idle = self.idle_sorters.lock().pop();
        // A thread that finds none idle makes one more.
        let new_sorters = usize::from(idle.is_none());
        let sorter_count = self.sorter_count.fetch_add(new_sorters, Relaxed) + new_sorters;
        let mut sorter = idle.unwrap_or_else(|| ExternalSorter::new(self.scratch.clone(), 0, true));
        sorter.set_memory(self.memory / 4 / sorter_count);
        let own = quads.iter().filter(|quad| self.held.owns(quad[0]));
        sorter.extend(own.map(|&[key, predicate, value, graph]| (predicate, Row { key, value, graph })))?;
        self.idle_sorters.lock().push(sorter);
        Ok(())
    }

    /// Builds the blocks, and puts them into `snapshot`. Returns how many quads were new in each shard.
    pub(crate) fn finish(
        self,
        snapshot: &mut Snapshot,
        progress: &LoadProgress,
        cancel: &CancelToken,
    ) -> Result<Vec<u64>> {
        self.interner.finish(&mut snapshot.dictionary)?;
        let directories = ExternalSorter::new(self.scratch, self.memory / 8, false);
        add_rows(snapshot, self.idle_sorters.into_inner(), directories, progress, cancel)
    }
}
