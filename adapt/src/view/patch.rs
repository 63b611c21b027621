//! Takes a view over some commits: finds the keys that they touch, and brings each up to date in the cheapest way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tropism_query::{Cancellation, End, Evaluation, Lineage, LinkEnd, Options, Partition, StoredRows, SubqueryKey};
use tropism_storage::{Error, RowChange, Shards, Side, Snapshot, TermId};

use super::definition::View;
use super::delta::apply_delta;
use super::reach::{Reach, Terms};
use super::table::{StoredKey, ViewTable};
use crate::kind::{Advance, BuildError, Effort, Inputs};

/// The touched keys are found by so many parameters, and the changed rows by one of so many variables.
const MAX_TARGETS: usize = 2;
/// More touched keys than this are left to be filled again, and so is one with more changed terms.
const MAX_UPDATED_KEYS: usize = 8;
const MAX_PARTITION_TERMS: usize = 1024;
/// A key whose evaluation makes fewer rows is not worth a query's time: it may never be asked for before its refill.
const LEAST_WORK: u64 = 10_000;
/// An evaluation for an update may take as long as the whole key does, and always this long.
const SHORT_UPDATE: Duration = Duration::from_millis(10);
/// All the updates within one query may take this long, or this long if they wait for other nodes.
const IN_QUERY: Duration = Duration::from_millis(4);
const IN_DISTRIBUTED_QUERY: Duration = Duration::from_millis(40);

type Changes = HashMap<TermId, Vec<RowChange>>;

pub(super) fn patched(
    view: &View,
    table: &ViewTable,
    advance: &Advance<'_>,
    effort: &mut Effort,
) -> Result<ViewTable, BuildError> {
    let snapshot = advance.to;
    // The store of a node that holds no shard stands still, so its versions are not the cluster's.
    if snapshot.held() == Shards::NONE || snapshot.held() != Shards::ALL && advance.peers.is_none() {
        return Err(Error::unavailable("this node cannot follow the cluster's writes").into());
    }
    let Some(lineage) = table.lineage.as_deref().filter(|_| table.held == Some(snapshot.held())) else {
        return Ok(table.emptied(snapshot));
    };
    match follow_writes(view, table, lineage, advance, effort) {
        // The advisor has more time than a query has. Where that is too little too, the keys are filled again.
        Err(BuildError::TooMuchWork) if !effort.is_in_query => Ok(table.emptied(snapshot)),
        outcome => outcome,
    }
}

fn follow_writes(
    view: &View,
    table: &ViewTable,
    lineage: &Lineage,
    advance: &Advance<'_>,
    effort: &mut Effort,
) -> Result<ViewTable, BuildError> {
    let snapshot = advance.to;
    let changes = &changes_of(view, advance, effort)?;
    let tables = &Inputs::of(snapshot, view.predicates.clone());
    let peers = advance.peers.map(|peers| &**peers);
    let reach = Reach { lineage, parameters: &table.parameters, changes, snapshot, tables, peers };
    let mut patched = table.clone();
    let touched = touched_keys(table, &reach, effort)?;
    if touched.is_empty() {
        return Ok(patched);
    }
    patched.since = snapshot.version();
    let is_few = touched.len() <= MAX_UPDATED_KEYS;
    let hurry = effort
        .is_in_query
        .then(|| effort.cancellation().within(if peers.is_some() { IN_DISTRIBUTED_QUERY } else { IN_QUERY }));
    let mut updater = Updater { view, advance, reach, hurry, partitions: HashMap::default() };
    let mut lost = Vec::new();
    for (key, stored) in touched {
        let is_worth_it = is_few && (!effort.is_in_query || stored.work >= LEAST_WORK || peers.is_some());
        match if is_worth_it { updater.updated(stored, effort)? } else { None } {
            Some(rows) => patched.insert(key.clone(), StoredKey { rows: Some(Arc::new(rows)), ..stored.clone() }),
            None => lost.push((key, stored)),
        }
    }
    let mut agenda = table.agenda.lock();
    for (key, stored) in lost {
        count_update("refill");
        patched.remove(key);
        // One that had too many rows may have fewer now, which its next query will show.
        if stored.rows.is_some() {
            agenda.refill(key, &stored.subquery);
        }
    }
    Ok(patched)
}

fn count_update(method: &'static str) {
    metrics::counter!("tropism_adapt_view_updates_total", "method" => method).increment(1);
}

/// The changes on all shards.
fn changes_of(view: &View, advance: &Advance<'_>, effort: &mut Effort) -> Result<Changes, BuildError> {
    let mut changes = Changes::default();
    if let Some(peers) = advance.peers {
        for &predicate in &view.predicates {
            changes.insert(
                predicate,
                peers.changes_since(advance.from_version, predicate).ok_or(BuildError::TooMuchWork)?,
            );
        }
    } else {
        let delta = advance.delta(effort)?;
        for &predicate in &view.predicates {
            changes.insert(predicate, delta.at(End { predicate, side: Side::Subject }).collect());
        }
    }
    effort.spend(changes.values().map(Vec::len).sum())?;
    Ok(changes)
}

/// The keys whose rows may have changed.
fn touched_keys<'t>(
    table: &'t ViewTable,
    reach: &Reach<'_>,
    effort: &mut Effort,
) -> Result<Vec<(&'t SubqueryKey, &'t StoredKey)>, BuildError> {
    if !reach.has_changes() {
        return Ok(Vec::new());
    }
    // A parameter that varies tells the keys apart. One that does not can still show that none is touched.
    let mut parameters = Vec::from_iter(&table.parameters);
    parameters.sort_by_key(|parameter| parameter.constant.is_some());
    let mut touched = Vec::from_iter(table.iter());
    for parameter in parameters.into_iter().take(MAX_TARGETS) {
        if !touched.is_empty()
            && let Some(terms) = reach.terms_at(&parameter.ends(), effort)?
        {
            touched.retain(|(key, _)| terms.contains(&parameter.term_in(key)));
        }
    }
    Ok(touched)
}

/// Works out the new rows of touched keys from their old ones.
struct Updater<'a> {
    view: &'a View,
    advance: &'a Advance<'a>,
    reach: Reach<'a>,
    /// The deadline of a patch that a query waits for.
    hurry: Option<Cancellation>,
    /// By variable, the terms that the changed solutions have for it, if those are known and few.
    partitions: HashMap<usize, Option<Vec<TermId>>>,
}

impl Updater<'_> {
    /// `None` if the key has to be evaluated whole.
    fn updated(&mut self, stored: &StoredKey, effort: &mut Effort) -> Result<Option<StoredRows>, BuildError> {
        let Some(old) = &stored.rows else { return Ok(None) };
        effort.spend(old.rows())?;
        if let Some(rows) = self.by_delta(stored, old, effort)? {
            count_update("delta");
            return Ok(Some(rows));
        }
        if self.reach.lineage.is_top {
            return Ok(self.by_challengers(stored, old, effort)?.inspect(|_| count_update("top")));
        }
        Ok(self.by_groups(stored, old, effort)?.inspect(|_| count_update("groups")))
    }

    /// Evaluates the input rows around the changed triples, as they were and as they are.
    fn by_delta(
        &mut self,
        stored: &StoredKey,
        old: &StoredRows,
        effort: &mut Effort,
    ) -> Result<Option<StoredRows>, BuildError> {
        let lineage = self.reach.lineage;
        let Some(columns) = &lineage.aggregates else { return Ok(None) };
        if self.has_lost_terms()? {
            return Ok(None);
        }
        for &variable in lineage.anchors.iter().take(MAX_TARGETS) {
            let Some(terms) = &self.changed_terms(variable, effort)? else { continue };
            let partition = Partition { variable, terms };
            let earlier = self.advance.from_inputs.in_place_in(self.advance.to);
            let before = self.evaluate(stored, &earlier, partition, effort)?;
            let after = self.evaluate(stored, self.advance.to, partition, effort)?;
            return Ok(before.zip(after).and_then(|(before, after)| apply_delta(columns, old, &before, &after)));
        }
        Ok(None)
    }

    /// Whether the dictionary has been swept of a term that the earlier tables have, so that they cannot be read.
    fn has_lost_terms(&self) -> Result<bool, BuildError> {
        let mut reader = self.advance.to.term_reader();
        for RowChange { row, .. } in self.reach.changes.values().flatten().filter(|change| !change.present) {
            if reader.find(row.key)?.is_none() || reader.find(row.value)?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Evaluates the touched groups again, and keeps the others.
    fn by_groups(
        &mut self,
        stored: &StoredKey,
        old: &StoredRows,
        effort: &mut Effort,
    ) -> Result<Option<StoredRows>, BuildError> {
        for by in self.reach.lineage.partitions.iter().take(MAX_TARGETS) {
            let Some(terms) = &self.changed_terms(by.variable, effort)? else { continue };
            let partition = Partition { variable: by.variable, terms };
            let Some(mut rows) = self.evaluate(stored, self.advance.to, partition, effort)? else { break };
            for index in (0..old.rows()).filter(|index| terms.binary_search(&old.row(*index)[by.column]).is_err()) {
                let cells = rows.adopt(old, index);
                rows.push(&cells, old.weight(index));
            }
            rows.shrink();
            return Ok(Some(rows));
        }
        Ok(None)
    }

    /// Ranks the changed rows together with the stored ones. No other row can rise to the top, unless a stored one falls.
    fn by_challengers(
        &mut self,
        stored: &StoredKey,
        old: &StoredRows,
        effort: &mut Effort,
    ) -> Result<Option<StoredRows>, BuildError> {
        for by in self.reach.lineage.partitions.iter().take(MAX_TARGETS) {
            let Some(mut terms) = self.changed_terms(by.variable, effort)? else { continue };
            let leaders = BTreeSet::from_iter((0..old.rows()).map(|index| old.row(index)[by.column]));
            if leaders.len() <= MAX_PARTITION_TERMS && !terms.iter().any(|term| leaders.contains(term)) {
                terms.extend(leaders);
                return self.evaluate(
                    stored,
                    self.advance.to,
                    Partition { variable: by.variable, terms: &terms },
                    effort,
                );
            }
        }
        Ok(None)
    }

    /// They are in order.
    fn changed_terms(&mut self, variable: usize, effort: &mut Effort) -> Result<Option<Vec<TermId>>, BuildError> {
        if !self.partitions.contains_key(&variable) {
            let reached = match self
                .reach
                .terms_at(&[LinkEnd::Variable(variable)], &mut effort.part(16 * MAX_PARTITION_TERMS as u64))
            {
                Err(BuildError::TooMuchWork) => None,
                outcome => outcome?,
            };
            let sorted = |terms: Terms| Vec::from_iter(BTreeSet::from_iter(terms));
            self.partitions.insert(variable, reached.filter(|terms| terms.len() <= MAX_PARTITION_TERMS).map(sorted));
        }
        Ok(self.partitions[&variable].clone())
    }

    /// `None` if that fails, or would take longer than the whole key does.
    fn evaluate(
        &self,
        stored: &StoredKey,
        snapshot: &Snapshot,
        partition: Partition<'_>,
        effort: &Effort,
    ) -> Result<Option<StoredRows>, BuildError> {
        let whole = Duration::from_secs_f64(stored.seconds).max(SHORT_UPDATE);
        let options = Options {
            cancellation: self.hurry.clone().unwrap_or_else(|| effort.cancellation()).within(whole),
            memory: effort.memory,
            peers: self.advance.peers.cloned(),
            ..Options::default()
        };
        let counts_rows = self.reach.lineage.aggregates.is_some();
        // The view has no room set aside for this, so a key that grows much is filled again.
        let most_bytes = (16 << 10) + stored.rows.as_ref().map_or(0, |rows| rows.bytes() + rows.bytes() / 8);
        let evaluation = Evaluation { form: &self.view.form, partition: Some(partition), counts_rows, most_bytes };
        match stored.subquery.evaluate(snapshot, &options, evaluation) {
            Err(tropism_query::Error::Timeout(_)) if self.hurry.is_some() => Err(BuildError::TooMuchWork),
            outcome => Ok(outcome.ok().flatten().and_then(|evaluated| evaluated.rows)),
        }
    }
}
