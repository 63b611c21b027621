//! A distributed semi-join: the rows stay here, their distinct keys go to the other nodes, and the matches come back.

use super::call::call_holders;
use super::keys::OutgoingKeys;
use crate::algebra::VarSet;
use crate::context::Context;
use crate::exec::hash_join::JoinTable;
use crate::exec::operator::Operator;
use crate::exec::pipeline::Pipeline;
use crate::peers::task::PeerWork;
use crate::plan;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;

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
        let keys = OutgoingKeys::of(self.context, self.plan, &rows);
        let calls =
            call_holders(self.context, keys.shards(), &self.plan.traffic, |held| keys.task(held).map(PeerWork::Star))?;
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
