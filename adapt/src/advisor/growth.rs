//! Lets resident tables fill themselves, a little in each round, and keeps them within their memory.

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tropism_query::{Limits, Options, PlanCache};

use super::budget::worth_of;
use super::manager::TableManager;
use super::rewriter::CatalogRewriter;
use crate::catalog::{Action, CatalogEntry, TableVersion};
use crate::kind::Growth;

/// How long one table fills before the next has its turn, and before queries see what it has filled.
const TURN: Duration = Duration::from_millis(3);
/// A patch that takes more effort than this is left to the maintenance.
const CATCH_UP_EFFORT: u64 = 1 << 20;
const AFTER_EVICTION: Duration = Duration::from_secs(5);

pub(super) struct Grower {
    plans: PlanCache,
}

impl Grower {
    pub(super) fn new() -> Self {
        Self { plans: PlanCache::new(Limits::default()) }
    }

    /// Gives a turn to each table that has work, and returns whether any has done some and has more.
    pub(super) fn grow(&self, manager: &mut TableManager) -> bool {
        keep_within_memory(manager);
        let mut has_more = false;
        let environment = manager.environment();
        let view = LazyCell::new(|| environment.read_view());
        for entry in environment.catalog.all().into_iter().filter(|entry| entry.definition.is_resident()) {
            // A table that queries are reading follows the writes closely, so that what they take is soon filled again.
            if !entry.accounting.lock().heat.has_stopped(manager.now()) && !entry.definition.inputs().is_empty() {
                let _ = entry.catch_up(&view, &mut environment.effort(CATCH_UP_EFFORT));
            }
            if entry.current().is_some_and(|current| current.content.has_growth()) {
                has_more |= self.take_turn(manager, &entry).is_some() && entry.content().has_growth();
            }
        }
        has_more
    }

    /// `None` if the table cannot have its turn now.
    fn take_turn(&self, manager: &TableManager, entry: &CatalogEntry) -> Option<()> {
        let environment = manager.environment();
        environment.stopping.check().ok()?;
        let view = environment.read_view();
        entry.catch_up(&view, &mut environment.effort(CATCH_UP_EFFORT)).ok()?;
        let current = entry.current().filter(|current| current.is_right_for(&view.snapshot))?;
        let options = Options {
            derived: Some(Arc::new(CatalogRewriter::of(environment))),
            cancellation: environment.stopping.clone(),
            memory: environment.options.memory,
            peers: view.peers.clone(),
            ..Options::default()
        };
        let room = environment.catalog.room();
        let until = Instant::now() + TURN;
        let content = current.content.grow(&Growth {
            snapshot: &view.snapshot,
            options: &options,
            plans: &self.plans,
            room,
            until,
        })?;
        // What it has added is known to be right only for this version, though the rest may be for a later one.
        entry.set_grown(TableVersion { content, version: view.snapshot.version(), ..TableVersion::clone(&current) });
        // The writes that came meanwhile would otherwise be left to a query.
        let _ = entry.catch_up(&environment.read_view(), &mut environment.effort(CATCH_UP_EFFORT));
        Some(())
    }
}

/// Evicts resident tables while they have too much. If they want more, one whose queries have stopped coming goes too.
fn keep_within_memory(manager: &mut TableManager) {
    let catalog = Arc::clone(&manager.environment().catalog);
    let now = manager.now();
    let mut is_short = catalog.room().take_shortage();
    loop {
        let is_over = !manager.measure_room();
        if !is_over && !is_short {
            return;
        }
        let is_idle = |entry: &CatalogEntry| {
            let accounting = entry.accounting.lock();
            !accounting.is_pinned && accounting.heat.has_stopped(now)
        };
        let mut resident = catalog.all();
        resident.retain(|entry| entry.definition.is_resident() && entry.bytes() > 0 && (is_over || is_idle(entry)));
        let Some(least) = resident.iter().min_by(|a, b| worth_of(a, now).total_cmp(&worth_of(b, now))) else { return };
        let reason = "views and results had filled their memory, and it saved the least per byte".into();
        manager.remove(least, Action::Evicted, reason, AFTER_EVICTION);
        is_short = false;
    }
}
