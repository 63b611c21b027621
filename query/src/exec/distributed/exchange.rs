//! A distributed semi-join: the rows stay here, their distinct keys go to the other nodes, and the matches come back.

use tropism_storage::Shards;

use super::call::{PeerCall, call_holders};
use crate::algebra::VarSet;
use crate::context::Context;
use crate::error::Result;
use crate::exec::hash_join::JoinTable;
use crate::exec::operator::Operator;
use crate::exec::pipeline::Pipeline;
use crate::peers::page::RowPage;
use crate::peers::task::{PeerWork, StarTask};
use crate::plan;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

/// Rows wait until there are this many, so that one round trip serves them all. The first round is smaller.
const ROWS_PER_ROUND: usize = 8 * BATCH_ROWS;

/// Joins rows that stay here with a star on any shard. Their distinct keys go out, and the star's matches come back.
pub(crate) struct ExchangeExec<'a> {
    context: &'a Context<'a>,
    plan: &'a plan::Exchange<'a>,
    /// The same join with this node's shards.
    local: Option<Pipeline<'a>>,
    live: &'a VarSet,
    /// The rows of the next round, and how many make one.
    waiting: Batch,
    round_rows: usize,
}

impl<'a> ExchangeExec<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        plan: &'a plan::Exchange<'a>,
        local: Option<Pipeline<'a>>,
        live: &'a VarSet,
    ) -> Self {
        Self { context, plan, local, live, waiting: Batch::default(), round_rows: BATCH_ROWS }
    }

    /// Sends each node the distinct keys that it may have matches for.
    fn start(&self, rows: &Batch) -> Result<Vec<PeerCall<'a>>> {
        let plan::Exchange { quads, keys, wanted, is_routed, as_set, traffic, .. } = self.plan;
        let subject = |row: u32| rows.resolve(quads[0].ends[0], row as usize);
        let count = self.context.snapshot.shards();
        let mut distinct = RowSet::new(keys.len());
        let mut key = Vec::new();
        let mut sent = rows.positions();
        sent.retain(|row| {
            rows.read_row(keys, *row as usize, &mut key);
            // A routed row concerns only the holder of its subject. A term that this query made up is stored nowhere.
            let is_elsewhere =
                !is_routed || (subject(*row).is_in_dictionary() && !self.context.snapshot.held().owns(subject(*row)));
            is_elsewhere && key.iter().all(|term| term.as_local().is_none()) && distinct.insert(&key).is_new
        });
        // A subject's shard follows from the low six bits of its id, so one word can note all that occur.
        let owners = sent.iter().fold(0_u64, |seen, row| seen | 1 << (subject(*row).bits() % 64));
        let owners = (0..64).filter(|number| owners >> number & 1 == 1).map(|number| Shards::one(number, count));
        let shards = if *is_routed || sent.is_empty() { owners.collect() } else { Shards::ALL };
        let work_for = |held: Shards| {
            let own: Vec<u32> = sent.iter().copied().filter(|row| !is_routed || held.owns(subject(*row))).collect();
            let mut input = rows.gather(&own, &keys.iter().copied().collect());
            // The weights stay here, and are applied when the matches are joined.
            input.set_weights(Vec::new());
            let input = RowPage::of(&input, keys, self.context.reader())?;
            let task =
                StarTask { quads: quads.clone(), keys: keys.clone(), input, wanted: wanted.clone(), as_set: *as_set };
            Ok(PeerWork::Star(task))
        };
        call_holders(self.context, shards, traffic, work_for)
    }
}

impl Operator for ExchangeExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        self.waiting.append(&batch, &self.plan.carried);
        if self.waiting.len() < self.round_rows {
            return Ok(());
        }
        self.round_rows = ROWS_PER_ROUND;
        self.finish(out)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        let rows = std::mem::take(&mut self.waiting);
        if rows.len() == 0 {
            return Ok(());
        }
        let calls = self.start(&rows)?;
        if let Some(local) = &mut self.local {
            local.run(rows.clone(), out)?;
        }
        if calls.is_empty() {
            return Ok(());
        }
        // The waiting rows are the build side, and the matches probe them as they arrive.
        let rows = JoinTable::new(self.context, rows, self.plan.keys.clone())?;
        let mut join = |matches: Batch| rows.join(&matches, &matches.positions(), &self.plan.shared, self.live, out);
        calls.into_iter().try_for_each(|call| call.drain(&mut join))
    }
}
