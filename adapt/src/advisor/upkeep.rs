//! Keeps the tables right under writes, and whole.
//!
//! A query patches the tables that it wants when little has changed. This does the rest: it patches those that no
//! query has asked for, builds again those that a patch would cost too much or that are damaged, and writes the
//! patches out.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tropism_storage::Result;

use super::Advisor;
use crate::entry::Entry;
use crate::history::Action;
use crate::table::{Basis, State, Stop};

const UPKEEP_EVERY: Duration = Duration::from_millis(100);
/// Upkeep takes at most one part in this many of the advisor's time.
const PARTS_OF_TIME: u32 = 4;
const PATCH_EFFORT: u64 = 1 << 22;
/// A table is written out when it has this many changed rows in memory.
const MOST_PATCHED: u64 = 1 << 14;
const AFTER_FAILURE: Duration = Duration::from_secs(60);

impl Advisor {
    pub(super) fn upkeep(&mut self) -> Result<()> {
        if self.now.time < self.next_upkeep {
            return Ok(());
        }
        let started = Instant::now();
        let is_suspect = self.shared.catalog.suspect.swap(false, Relaxed);
        // Each replica comes before the tables that read it.
        for entry in self.shared.catalog.all() {
            let Some(state) = entry.state() else {
                self.rebuild(&entry, "it was out of date".into());
                continue;
            };
            let whole = if is_suspect { state.content.read().map_err(Stop::from) } else { Ok(()) };
            match whole.and_then(|()| entry.catch_up(&self.shared.basis(), &mut self.effort(PATCH_EFFORT))) {
                Ok(()) if state.patched > MOST_PATCHED => self.write(&entry)?,
                Ok(()) => {}
                Err(stop) if stop.passes() => {}
                Err(Stop::TooMuch) => self.rebuild(&entry, "too much of its data changed to patch it".into()),
                Err(stop) => self.rebuild(&entry, stop.to_string()),
            }
        }
        self.relink_summary()?;
        self.next_upkeep = self.now.time + UPKEEP_EVERY.max(started.elapsed() * PARTS_OF_TIME);
        Ok(())
    }

    fn rebuild(&mut self, entry: &Entry, reason: String) {
        let started = Instant::now();
        entry.invalidate();
        entry.alias().inspect(|_| self.shared.catalog.forget_aliases());
        // The rebuilding of an earlier one may have evicted it.
        if self.shared.catalog.get(entry.id).is_none() {
            return;
        }
        let estimate = entry.definition.estimate(&self.shared.basis().snapshot, &mut self.effort(u64::MAX));
        match estimate.and_then(|estimate| self.compute(entry.id, &entry.definition, estimate)) {
            Ok(state) => {
                entry.upkeep_nanos.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
                if self.replace(entry, state) {
                    self.record(Action::Rebuilt, Some(entry.id), &entry.definition, reason);
                }
            }
            Err(stop) if stop.passes() => {}
            Err(stop) => {
                self.remove(entry, Action::Dropped, format!("it could not be built again: {stop}"), AFTER_FAILURE)
            }
        }
    }

    /// Gives a table new content on disk, if the budget has room for what it has grown by.
    fn replace(&mut self, entry: &Entry, state: State) -> bool {
        let growth = state.content.bytes().saturating_sub(entry.bytes());
        let is_less = Self::worth_less_than(self.worth_of(entry));
        let needed = [self.shared.catalog.needed_by(&entry.definition), vec![entry.id]].concat();
        let fits =
            growth == 0 || self.make_room(growth, |other, worth| !needed.contains(&other.id) && is_less(other, worth));
        if fits {
            entry.replace(state);
            entry.alias().inspect(|_| self.shared.catalog.forget_aliases());
            self.has_unsaved_tables = true;
        } else {
            self.remove(entry, Action::Evicted, "it has outgrown the budget".into(), AFTER_FAILURE);
        }
        fits
    }

    fn write(&mut self, entry: &Entry) -> Result<()> {
        if let Some(state) =
            entry.state().filter(|state| state.patched > 0 && self.shared.catalog.get(entry.id).is_some())
        {
            match state.written(&self.shared.store.snapshot()) {
                Ok(written) => _ = self.replace(entry, written),
                Err(error) => {
                    self.shared.catalog.suspect.store(true, Relaxed);
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Writes out every patched table, or just those that writes have left alone since the last save. What is on disk
    /// for the others would be out of date again at once.
    pub(super) fn write_patched(&mut self, all: bool) -> Result<()> {
        let basis = Basis { snapshot: self.shared.store.snapshot(), peers: None };
        for entry in self.shared.catalog.all().into_iter().filter(|entry| entry.definition.is_local()) {
            // One that cannot catch up is built again after the next start.
            if all && entry.catch_up(&basis, &mut crate::table::Effort::of(PATCH_EFFORT, None)).is_err() {
                continue;
            }
            let version = entry.state().map(|state| state.version);
            if std::mem::replace(&mut self.reviews.entry(entry.id).or_default().version_at_save, version) == version
                || all
            {
                self.write(&entry)?;
                self.has_unsaved_tables |= version.is_some_and(|version| version != entry.written().version);
            }
        }
        Ok(())
    }
}
