//! View maintenance: keeps the tables right under writes, and whole.
//!
//! A query patches the tables that it wants when little has changed. This does the rest: it patches those that no
//! query has asked for, builds again those that a patch would cost too much or that are damaged, and writes the
//! patches out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tropism_storage::{Result, Version};

use super::manager::{AFTER_FAILED_REBUILD, TableManager};
use crate::catalog::{Action, CatalogEntry};
use crate::kind::{BuildError, Effort};
use crate::summary::Summarizer;

const MAINTAIN_EVERY: Duration = Duration::from_millis(100);
/// Maintenance takes at most one part in this many of the advisor's time.
const PARTS_OF_TIME: u32 = 4;
/// A patch that takes more effort than this gives way to a build.
const MAX_PATCH_EFFORT: u64 = 1 << 22;
/// A table is written out when it has this many changed rows in memory.
const MAX_PATCHED_ROWS: u64 = 1 << 14;

#[derive(Default)]
pub(super) struct Maintainer {
    next_due: Duration,
    /// By id, the version that each table had at the last save.
    versions_at_save: HashMap<u64, Version>,
}

impl Maintainer {
    /// Makes the next [`Self::maintain`] skip nothing.
    pub(super) fn make_due(&mut self) {
        self.next_due = Duration::ZERO;
    }

    pub(super) fn maintain(&mut self, manager: &mut TableManager, summarizer: &Summarizer) -> Result<()> {
        if manager.now.time < self.next_due {
            return Ok(());
        }
        let started = Instant::now();
        let environment = Arc::clone(manager.environment());
        let is_suspect = environment.catalog.take_suspicion();
        // They are by id, so each comes before the tables that are built on it.
        for entry in environment.catalog.all() {
            let Some(current) = entry.current() else {
                rebuild(manager, &entry, "it was out of date".into());
                continue;
            };
            let verified = if is_suspect { current.read().map_err(BuildError::from) } else { Ok(()) };
            let mut effort = environment.effort(MAX_PATCH_EFFORT);
            match verified.and_then(|()| entry.catch_up(&environment.read_view(), &mut effort)) {
                Ok(()) if current.patched_rows > MAX_PATCHED_ROWS => write(manager, &entry)?,
                Ok(()) => {}
                Err(error) if error.is_transient() => {}
                Err(BuildError::TooMuchWork) => {
                    rebuild(manager, &entry, "too much of its data changed to patch it".into());
                }
                Err(error) => rebuild(manager, &entry, error.to_string()),
            }
        }
        summarizer.follow_writes(&environment.store.snapshot())?;
        self.next_due = manager.now.time + MAINTAIN_EVERY.max(started.elapsed() * PARTS_OF_TIME);
        Ok(())
    }

    /// Before a save, writes out the patched tables that writes have left alone since the last one. What is on disk for
    /// the others would be out of date again at once.
    pub(super) fn write_quiet_tables(&mut self, manager: &mut TableManager) -> Result<()> {
        let earlier = std::mem::take(&mut self.versions_at_save);
        for entry in saved_tables(manager) {
            let Some(version) = entry.current().map(|current| current.version) else { continue };
            self.versions_at_save.insert(entry.id, version);
            if earlier.get(&entry.id) == Some(&version) {
                write_for_save(manager, &entry)?;
            }
        }
        Ok(())
    }
}

/// Before the last save, brings every table up to date and writes it out.
pub(super) fn write_all_tables(manager: &mut TableManager) -> Result<()> {
    let view = manager.environment().local_view();
    let memory = manager.environment().options.memory;
    for entry in saved_tables(manager) {
        // This runs after the node's work is cancelled. A table that cannot catch up is built after the next start.
        if entry.catch_up(&view, &mut Effort::of(MAX_PATCH_EFFORT, None).within(memory)).is_ok() {
            write_for_save(manager, &entry)?;
        }
    }
    Ok(())
}

/// The tables that outlive a restart.
fn saved_tables(manager: &TableManager) -> Vec<Arc<CatalogEntry>> {
    manager.environment().catalog.all().into_iter().filter(|entry| entry.definition.is_local()).collect()
}

fn write_for_save(manager: &mut TableManager, entry: &CatalogEntry) -> Result<()> {
    let version = entry.current().map(|current| current.version);
    write(manager, entry)?;
    // A table that patches have left unchanged is saved again too, with its later version.
    manager.has_unsaved_changes |= version.is_some_and(|version| version != entry.written().version);
    Ok(())
}

/// Writes a table's patches to disk, if it has any.
fn write(manager: &mut TableManager, entry: &CatalogEntry) -> Result<()> {
    let environment = Arc::clone(manager.environment());
    let Some(current) = entry.current().filter(|current| current.patched_rows > 0) else { return Ok(()) };
    // The growth of an earlier one may have evicted it.
    if environment.catalog.get(entry.id).is_some() {
        // Writing reads the patched blocks, so a failure may be damage to them.
        let written = current.written(&environment.store.snapshot());
        manager.replace(entry, written.inspect_err(|_| environment.catalog.suspect_damage())?);
    }
    Ok(())
}

fn rebuild(manager: &mut TableManager, entry: &CatalogEntry, reason: String) {
    let started = Instant::now();
    let environment = Arc::clone(manager.environment());
    entry.invalidate();
    if entry.alias().is_some() {
        environment.catalog.forget_aliases();
    }
    // The rebuilding of an earlier one may have evicted it.
    if environment.catalog.get(entry.id).is_none() {
        return;
    }
    let estimate = entry.definition.estimate(&environment.read_view().snapshot, &mut environment.effort(u64::MAX));
    match estimate.and_then(|estimate| manager.compute(&entry.definition, estimate)) {
        Ok(table) => {
            entry.count_maintenance(started.elapsed());
            if manager.replace(entry, table) {
                manager.record(Action::Rebuilt, Some(entry.id), &entry.definition, reason);
            }
        }
        // It stays out of use, and the next round tries again.
        Err(error) if error.is_transient() => {}
        Err(error) => {
            let reason = format!("it could not be built again: {error}");
            manager.remove(entry, Action::Dropped, reason, AFTER_FAILED_REBUILD);
        }
    }
}
