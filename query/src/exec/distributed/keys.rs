//! The keys that an exchange sends, and where.

use tropism_storage::{Shards, TermId};

use crate::algebra::Var;
use crate::context::Context;
use crate::error::Result;
use crate::peers::page::RowPage;
use crate::peers::task::StarTask;
use crate::plan;
use crate::rows::batch::Batch;
use crate::rows::row_set::RowSet;

/// The first row with each key, among those that pass `is_sent`.
pub(crate) fn distinct_keys(rows: &Batch, keys: &[Var], is_sent: impl Fn(usize) -> bool) -> Vec<u32> {
    let mut distinct = RowSet::new(keys.len());
    let mut key = Vec::new();
    let mut positions = rows.positions();
    positions.retain(|row| {
        if !is_sent(*row as usize) {
            return false;
        }
        rows.read_row(keys, *row as usize, &mut key);
        // A term that this query made up is stored nowhere.
        key.iter().all(|term| term.as_local().is_none()) && distinct.insert(&key).is_new
    });
    positions
}

/// Just the keys of some rows. Their weights stay behind, and are applied when the matches are joined.
pub(crate) fn key_columns(rows: &Batch, positions: &[u32], keys: &[Var]) -> Batch {
    let mut columns = rows.gather(positions, &keys.iter().copied().collect());
    columns.set_weights(Vec::new());
    columns
}

/// The distinct keys of some rows that other nodes may have matches for.
pub(super) struct OutgoingKeys<'k> {
    context: &'k Context<'k>,
    plan: &'k plan::Exchange<'k>,
    rows: &'k Batch,
    /// A row with each.
    sent: Vec<u32>,
}

impl<'k> OutgoingKeys<'k> {
    pub(super) fn of(context: &'k Context<'k>, plan: &'k plan::Exchange<'k>, rows: &'k Batch) -> Self {
        let mut keys = Self { context, plan, rows, sent: Vec::new() };
        let held = context.snapshot.held();
        // A routed row concerns only the holder of its subject.
        let is_elsewhere = |subject: TermId| subject.is_in_dictionary() && !held.owns(subject);
        keys.sent = distinct_keys(rows, &plan.keys, |row| !plan.is_routed || is_elsewhere(keys.subject(row as u32)));
        keys
    }

    fn subject(&self, row: u32) -> TermId {
        self.rows.resolve(self.plan.quads[0].ends[0], row as usize)
    }

    /// The shards that may have matches.
    pub(super) fn shards(&self) -> Shards {
        if !self.plan.is_routed && !self.sent.is_empty() {
            return Shards::ALL;
        }
        // A subject's shard follows from the low six bits of its id, so one word can note all that occur.
        let owners = self.sent.iter().fold(0_u64, |seen, row| seen | 1 << (self.subject(*row).bits() % 64));
        let count = self.context.snapshot.shards();
        (0..64).filter(|number| owners >> number & 1 == 1).map(|number| Shards::one(number, count)).collect()
    }

    /// The task for the node that is to read `held`.
    pub(super) fn task(&self, held: Shards) -> Result<StarTask> {
        let plan::Exchange { quads, keys, wanted, is_routed, as_set, .. } = self.plan;
        let own = Vec::from_iter(self.sent.iter().copied().filter(|row| !is_routed || held.owns(self.subject(*row))));
        let input = RowPage::of(&key_columns(self.rows, &own, keys), keys, self.context.reader())?;
        Ok(StarTask { quads: quads.clone(), keys: keys.clone(), input, wanted: wanted.clone(), as_set: *as_set })
    }
}
