//! The one way by which tables are rated, built, replaced and removed, with a reason in the history for each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tropism_storage::{Result, Snapshot, TermId};

use super::backoff::Backoff;
use super::budget::{Budget, Eviction, worth, worth_of};
use super::demand::{Candidate, Demand};
use super::environment::Environment;
use super::request::OPERATOR_ASKED;
use super::units::{milliseconds, size};
use crate::catalog::{self, Accounting, Action, AdvisorMemory, CatalogEntry, TableVersion};
use crate::kind::{BuildError, Definition, Effort, Estimate};
use crate::workload::Moment;

/// The share of a hotspot's time that its tables are taken to save until that is measured.
const PREDICTED_SAVING: f64 = 0.5;
/// A table that removes less of the work than this saves nothing.
const LEAST_BENEFIT: f64 = 0.02;
const ESTIMATE_EFFORT: u64 = 1 << 25;
/// A build is given up at this many times its estimated effort.
const OVERRUN: u64 = 32;
/// Regular data packs up to this many times better than an estimate assumes.
const BEST_PACKING: u64 = 6;
/// Resident tables may take a part in this many of the advisor's memory.
const PARTS_FOR_RESIDENT: u64 = 4;
/// They leave a part in this many of their limit free, for what patches add between two rounds.
const PARTS_FOR_SLACK: u64 = 16;
/// How long a definition is left alone.
const AFTER_FAILED_BUILD: Duration = Duration::from_secs(300);
pub(super) const AFTER_FAILED_REBUILD: Duration = Duration::from_secs(60);
const AFTER_ADVICE: Duration = Duration::from_secs(3600);
const AFTER_EVICTION: Duration = Duration::from_secs(5);

pub(crate) struct TableManager {
    environment: Arc<Environment>,
    budget: Budget,
    backoff: Backoff,
    /// The start of the present round.
    pub(super) now: Moment,
    /// The id of the latest table.
    pub(super) last_id: u64,
    /// Whether the tables or the history differ from what is saved.
    pub(super) has_unsaved_changes: bool,
}

impl TableManager {
    pub(super) fn new(environment: Arc<Environment>, now: Moment, last_id: u64) -> Self {
        let catalog = Arc::clone(&environment.catalog);
        let last_id = catalog.all().last().map_or(last_id, |entry| entry.id.max(last_id));
        let budget = Budget::new(catalog, environment.options.budget);
        let mut manager =
            Self { environment, budget, backoff: Backoff::new(), now, last_id, has_unsaved_changes: false };
        // The budget may be smaller than at the last start. Even pinned tables go then, last.
        for entry in manager.budget.victims(0, &Eviction::OF_ANY, now).unwrap_or_default() {
            let reason = format!("the budget is now {}", size(manager.budget.limit));
            manager.remove(&entry, Action::Evicted, reason, Duration::ZERO);
        }
        manager
    }

    pub(crate) fn environment(&self) -> &Arc<Environment> {
        &self.environment
    }

    pub(crate) fn now(&self) -> Moment {
        self.now
    }

    pub(super) fn record(&mut self, action: Action, table: Option<u64>, definition: &Definition, reason: String) {
        self.environment.history.lock().record(action, table, definition, reason);
        self.has_unsaved_changes = true;
    }

    /// Whether a definition has no table because it was refused one, or lost it.
    pub(super) fn is_declined(&self, definition: &Definition) -> bool {
        self.environment.catalog.find(definition).is_none() && self.backoff.is_declined(definition)
    }

    /// Only the first refusal in a row goes into the history. It returns the reason.
    fn decline(&mut self, definition: &Definition, reason: String, pause: Duration) -> String {
        if self.backoff.declined(definition, self.now.time + pause) {
            self.record(Action::Declined, None, definition, reason.clone());
        }
        reason
    }

    fn give_up(&mut self, definition: &Definition, error: &BuildError) -> String {
        let pause = if error.is_transient() { Duration::ZERO } else { AFTER_FAILED_BUILD };
        self.decline(definition, error.to_string(), pause)
    }

    fn estimate(&mut self, definition: &Definition, snapshot: &Snapshot) -> Option<Estimate> {
        if let Some(estimate) = self.backoff.estimate(definition, self.now.time) {
            return Some(estimate);
        }
        match definition.estimate(snapshot, &mut self.environment.effort(ESTIMATE_EFFORT)) {
            Ok(estimate) => Some(self.backoff.estimated(definition, estimate, self.now.time)),
            Err(error) => {
                self.give_up(definition, &error);
                None
            }
        }
    }

    /// `None` unless the table is due. It would be one of `parts` that share the demand.
    pub(crate) fn rate(
        &mut self,
        definition: Definition,
        demand: &Demand,
        parts: usize,
        snapshot: &Snapshot,
    ) -> Option<Candidate> {
        if self.environment.catalog.find(&definition).is_some() || !definition.is_grounded_in(snapshot) {
            return None;
        }
        if self.backoff.is_paused(&definition, self.now.time) && !demand.is_requested {
            return None;
        }
        let estimate = self.estimate(&definition, snapshot)?;
        if estimate.benefit < LEAST_BENEFIT {
            self.decline(&definition, "it would keep nearly every row".into(), AFTER_FAILED_BUILD);
            return None;
        }
        // It waits, with no entry in the history, until its queries have paid for the build.
        if Effort::seconds(estimate.effort) > demand.credit {
            return None;
        }
        let Demand { heat, is_requested, .. } = *demand;
        let saving = heat.mean_seconds() * PREDICTED_SAVING * estimate.benefit / parts as f64;
        let worth = worth(saving, heat.share(self.now), 0.0, estimate.bytes);
        Some(Candidate { definition, estimate, heat, saving, worth, is_requested, reason: demand.reason.clone() })
    }

    /// Writes a table, which is not yet in the catalog or counted in the budget.
    pub(super) fn compute(&self, definition: &Definition, estimate: Estimate) -> Result<TableVersion, BuildError> {
        let started = Instant::now();
        let mut effort = self.environment.effort(estimate.effort.saturating_mul(OVERRUN).max(ESTIMATE_EFFORT));
        let table = TableVersion::build(definition, &self.environment.read_view(), &mut effort)?;
        // Reading it back checks it, and spares the first queries its decoding.
        table.read()?;
        metrics::histogram!("tropism_adapt_build_seconds").record(started.elapsed());
        Ok(table)
    }

    /// The next id whose alias no table has. The numbers of aliases repeat, and an old table may still have one.
    fn next_id(&self) -> u64 {
        let aliased = self.environment.catalog.aliased();
        let has_free_alias = |id: &u64| aliased.iter().all(|entry| !(id - entry.id).is_multiple_of(TermId::ALIASES));
        (self.last_id + 1..).find(has_free_alias).unwrap_or_default()
    }

    /// Returns the table's id, or the reason why it was not built.
    pub(crate) fn build(&mut self, candidate: Candidate, eviction: Eviction) -> Result<u64, String> {
        let Candidate { definition, estimate, heat, saving, is_requested, reason, .. } = candidate;
        let catalog = Arc::clone(&self.environment.catalog);
        // Two hotspots of one round may have asked for the same table.
        if let Some(entry) = catalog.find(&definition) {
            return Ok(entry.id);
        }
        if self.environment.options.is_advise_only && !is_requested {
            let saved = milliseconds(saving);
            let advice =
                format!("{reason}; it would take about {}, and save about {saved} a query", size(estimate.bytes));
            self.backoff.advised(&definition, self.now.time + AFTER_ADVICE);
            self.record(Action::Advised, None, &definition, advice.clone());
            return Err(advice);
        }
        let eviction = eviction.sparing(catalog.needed_by(&definition));
        let no_room = |bytes| format!("the budget has no room for {}", size(bytes));
        // Only a table that could not fit however well it packs is refused unbuilt.
        let least_bytes = estimate.bytes / if self.backoff.has_exact_size(&definition) { 1 } else { BEST_PACKING };
        if self.budget.victims(least_bytes, &eviction, self.now).is_none() {
            return Err(self.decline(&definition, no_room(estimate.bytes), Duration::ZERO));
        }
        let started = Instant::now();
        let id = self.next_id();
        let table = self.compute(&definition, estimate).map_err(|error| self.give_up(&definition, &error))?;
        let bytes = table.bytes();
        if !self.make_room(bytes, &eviction) {
            // Knowing its real size, the next look will not build it in vain.
            self.backoff.measured(&definition, estimate, bytes, self.now.time);
            return Err(self.decline(&definition, no_room(bytes), Duration::ZERO));
        }
        let took = milliseconds(started.elapsed().as_secs_f64());
        let reason = match definition.is_resident() {
            true => reason,
            false => format!("{reason}; estimated at {}, it came to {} in {took}", size(estimate.bytes), size(bytes)),
        };
        let built_at = self.now.time;
        let accounting =
            Accounting { reason: reason.clone(), is_requested, built_at, heat, saving, ..Accounting::default() };
        catalog.insert(CatalogEntry::new(id, table, accounting));
        self.measure_room();
        self.backoff.built(&definition);
        self.last_id = id;
        self.record(Action::Built, Some(id), &definition, reason);
        Ok(id)
    }

    /// Sets the room of resident tables to what the budget and the memory leave. Returns whether they are within those.
    pub(super) fn measure_room(&self) -> bool {
        let catalog = &self.environment.catalog;
        let resident = catalog.all().into_iter().filter(|entry| entry.definition.is_resident());
        let taken: u64 = resident.map(|entry| entry.bytes()).sum();
        let on_disk = catalog.bytes().saturating_sub(taken);
        let memory = self.environment.options.memory as u64 / PARTS_FOR_RESIDENT;
        let limit = self.budget.limit.saturating_sub(on_disk).min(memory);
        catalog.room().set(limit.saturating_sub(taken + limit / PARTS_FOR_SLACK), limit);
        taken <= limit
    }

    /// Evicts tables until `bytes` more fit, or evicts none and returns false.
    fn make_room(&mut self, bytes: u64, eviction: &Eviction) -> bool {
        // Resident tables must not grow into the room that is being made.
        self.environment.catalog.room().close();
        let Some(victims) = self.budget.victims(bytes, eviction, self.now) else { return false };
        for entry in victims {
            let idle = self.now.queries.saturating_sub(entry.accounting.lock().heat.last.queries);
            let reason = format!(
                "{} more had to fit the budget, and it saved the least per byte; its last hit was {idle} queries ago",
                size(bytes)
            );
            self.remove(&entry, Action::Evicted, reason, AFTER_EVICTION);
        }
        true
    }

    /// Gives a table new contents on disk. If the budget has no room for what it has grown by, it is evicted instead
    /// and this returns false.
    pub(super) fn replace(&mut self, entry: &CatalogEntry, table: TableVersion) -> bool {
        let catalog = Arc::clone(&self.environment.catalog);
        let growth = table.bytes().saturating_sub(entry.bytes());
        let eviction = Eviction::for_worth(worth_of(entry, self.now));
        let eviction = eviction.sparing(catalog.needed_by(&entry.definition)).sparing([entry.id]);
        if growth > 0 && !self.make_room(growth, &eviction) {
            self.remove(entry, Action::Evicted, "it has outgrown the budget".into(), AFTER_FAILED_REBUILD);
            return false;
        }
        entry.replace(table);
        if entry.alias().is_some() {
            catalog.forget_aliases();
        }
        self.has_unsaved_changes = true;
        true
    }

    /// Lets a table go, with those that are built on it, and leaves its definition alone for `pause` or longer.
    pub(super) fn remove(&mut self, entry: &CatalogEntry, action: Action, reason: String, pause: Duration) {
        let catalog = Arc::clone(&self.environment.catalog);
        // It may have gone with a table that it is built on.
        if catalog.get(entry.id).is_none() {
            return;
        }
        if let Some(alias) = entry.alias() {
            for dependent in catalog.all().iter().filter(|other| other.definition.aliases().contains(&alias)) {
                let reason = format!("it reads {} {}, which is {}", entry.definition.kind(), entry.id, action.name());
                self.remove(dependent, action, reason, Duration::ZERO);
            }
        }
        catalog.remove(entry.id);
        self.backoff.lost(&entry.definition, self.now.time, pause);
        self.record(action, Some(entry.id), &entry.definition, reason);
    }

    /// Pinning a table also pins those that it is built on.
    pub(crate) fn set_pinned(&mut self, id: u64, pinned: bool) {
        let catalog = Arc::clone(&self.environment.catalog);
        let Some(entry) = catalog.get(id) else { return };
        let needed = if pinned { catalog.needed_by(&entry.definition) } else { Vec::new() };
        let action = if pinned { Action::Pinned } else { Action::Unpinned };
        for entry in needed.into_iter().chain([id]).filter_map(|id| catalog.get(id)) {
            let was_pinned = std::mem::replace(&mut entry.accounting.lock().is_pinned, pinned);
            if was_pinned != pinned {
                self.record(action, Some(entry.id), &entry.definition, OPERATOR_ASKED.into());
            }
        }
    }

    /// Saves the tables as they were last written, the heat and the history.
    pub(super) fn save(&mut self) -> Result<()> {
        let Environment { store, catalog, shapes, history, .. } = &*self.environment;
        let history = history.lock().events();
        let shapes = shapes.lock().saved();
        catalog::save(store, catalog, AdvisorMemory { last_id: self.last_id, now: self.now, shapes, history })?;
        self.has_unsaved_changes = false;
        Ok(())
    }
}
