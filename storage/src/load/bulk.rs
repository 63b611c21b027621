//! The terms and rows of a bulk load, until they are built into blocks.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::interner::Interner;
use super::sorter::Sorter;
use super::{LoadProgress, build};
use crate::run::Row;
use crate::{Draft, Result, Shards, Snapshot, TermId};

pub(crate) struct Bulk {
    pub(super) interner: Interner<'static>,
    /// Those that no thread is using.
    sorters: Mutex<Vec<Sorter<TermId>>>,
    /// How many there are in all. They share the memory equally.
    made: AtomicUsize,
    held: Shards,
    scratch: PathBuf,
    memory: usize,
}

impl Bulk {
    pub(crate) fn new(base: &Snapshot, memory: usize) -> Self {
        let interner = Interner::new(base.dictionary.clone(), memory / 4);
        Self {
            interner,
            sorters: Mutex::default(),
            made: 0.into(),
            held: base.held(),
            scratch: base.pages.folder.scratch(),
            memory,
        }
    }

    pub(crate) fn intern(&self, terms: &[String]) -> Result<Vec<TermId>> {
        self.interner.intern(terms)
    }

    pub(crate) fn add(&self, quads: &[[TermId; 4]]) -> Result<()> {
        let idle = self.sorters.lock().pop();
        let made = self.made.fetch_add(idle.is_none().into(), Relaxed) + usize::from(idle.is_none());
        let mut sorter = idle.unwrap_or_else(|| Sorter::new(self.scratch.clone(), 0, true));
        sorter.set_memory(self.memory / 4 / made);
        let own = quads.iter().filter(|quad| self.held.owns(quad[0]));
        sorter.extend(own.map(|&[key, predicate, value, graph]| (predicate, Row { key, value, graph })))?;
        self.sorters.lock().push(sorter);
        Ok(())
    }

    pub(crate) fn finish(self, draft: &mut Draft, progress: &LoadProgress) -> Result<()> {
        self.interner.finish(&mut draft.next.dictionary)?;
        let directories = Sorter::new(self.scratch, self.memory / 8, false);
        let added = build::add_rows(&mut draft.next, self.sorters.into_inner(), directories, progress, &draft.stop)?;
        draft.changes.iter_mut().zip(added).for_each(|(changes, added)| changes.added += added);
        Ok(())
    }
}
