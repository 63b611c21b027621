//! Scatter-gather: each node runs a fragment of the query on its own shards, and this one collects the rows.

use super::call::call_holders;
use crate::context::Context;
use crate::exec::operator::Operator;
use crate::exec::pipeline::Pipeline;
use crate::peers::task::PeerWork;
use crate::plan;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;

/// Runs a part of the query on every node that it concerns, this one included, and passes their rows on.
pub(crate) struct GatherExec<'a> {
    pub context: &'a Context<'a>,
    pub plan: &'a plan::Gather<'a>,
    pub local: Option<Pipeline<'a>>,
}

impl Operator for GatherExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let plan::Gather { fragment, shards, traffic, .. } = self.plan;
        let calls = call_holders(self.context, *shards, traffic, |_| Ok(PeerWork::Fragment(fragment.clone())))?;
        // The others are at work while this node does its share.
        if let Some(local) = &mut self.local {
            local.run(batch, out)?;
        }
        calls.into_iter().try_for_each(|call| call.drain(out))
    }
}
