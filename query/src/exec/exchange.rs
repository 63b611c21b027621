//! The operators that reach other nodes.

use tropism_storage::{PackedIds, Quad, Shards, Side, TermId};

use super::hash_join::Relation;
use super::{BATCH_ROWS, Batch, Flow, Graphs, Operator, Pipeline, RowSet, Sink};
use crate::Result;
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::peers::{Call, Page, QuadsTask, StarTask, Traffic, Work};
use crate::plan;

/// Rows wait until there are this many, so that one round trip serves them all. The first round is smaller.
const ROWS_PER_ROUND: usize = 8 * BATCH_ROWS;

/// Runs a part of the query on every node that it concerns, this one included, and passes their rows on.
pub(super) struct Gather<'a> {
    pub context: &'a Context<'a>,
    pub plan: &'a plan::Gather<'a>,
    pub local: Option<Pipeline<'a>>,
}

impl Operator for Gather<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let plan::Gather { fragment, shards, traffic, .. } = self.plan;
        let start = |holder| self.context.call(holder, Work::Fragment(fragment.clone()), traffic);
        let calls = self.context.holders(*shards)?.into_iter().map(start).collect::<Result<Vec<_>>>()?;
        self.local.iter_mut().try_for_each(|local| local.run(batch.clone(), out))?;
        calls.into_iter().try_for_each(|call| call.drain(out))
    }
}

/// Joins rows that stay here with a star on any shard. Their distinct keys go out, and the star's matches come back.
pub(super) struct Exchange<'a> {
    context: &'a Context<'a>,
    plan: &'a plan::Exchange<'a>,
    local: Option<Pipeline<'a>>,
    live: &'a VarSet,
    waiting: Batch,
    enough: usize,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(
        context: &'a Context<'a>,
        plan: &'a plan::Exchange<'a>,
        local: Option<Pipeline<'a>>,
        live: &'a VarSet,
    ) -> Self {
        Self { context, plan, local, live, waiting: Batch::default(), enough: BATCH_ROWS }
    }

    fn start(&self, rows: &Batch) -> Result<Vec<Call<'a>>> {
        let plan::Exchange { quads, keys, wanted, is_routed, as_set, traffic, .. } = self.plan;
        let subject = |row: u32| rows.item(quads[0].ends[0], row as usize);
        let count = self.context.snapshot.shards();
        let mut distinct = RowSet::new(keys.len());
        let mut key = Vec::new();
        let mut sent = rows.positions();
        sent.retain(|row| {
            rows.read_row(keys, *row as usize, &mut key);
            let is_elsewhere =
                !is_routed || (subject(*row).is_in_dictionary() && !self.context.snapshot.held().owns(subject(*row)));
            is_elsewhere && key.iter().all(|term| term.as_local().is_none()) && distinct.insert(&key).1
        });
        let owners = sent.iter().fold(0_u64, |seen, row| seen | 1 << (subject(*row).bits() % 64));
        let owners = (0..64).filter(|number| owners >> number & 1 == 1).map(|number| Shards::one(number, count));
        let shards = if *is_routed || sent.is_empty() { owners.collect() } else { Shards::ALL };
        let start = |holder: (u64, Shards)| {
            let own: Vec<u32> = sent.iter().copied().filter(|row| !is_routed || holder.1.owns(subject(*row))).collect();
            let mut input = rows.gather(&own, &keys.iter().copied().collect());
            input.set_weights(Vec::new());
            let input = Page::of(&input, keys, self.context)?;
            let task =
                StarTask { quads: quads.clone(), keys: keys.clone(), input, wanted: wanted.clone(), as_set: *as_set };
            self.context.call(holder, Work::Star(task), traffic)
        };
        self.context.holders(shards)?.into_iter().map(start).collect()
    }
}

impl Operator for Exchange<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        self.waiting.append(&batch, &self.plan.carried);
        if self.waiting.len() < self.enough {
            return Ok(());
        }
        self.enough = ROWS_PER_ROUND;
        self.finish(out)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        let rows = std::mem::take(&mut self.waiting);
        if rows.len() == 0 {
            return Ok(());
        }
        let calls = self.start(&rows)?;
        self.local.iter_mut().try_for_each(|local| local.run(rows.clone(), out))?;
        if calls.is_empty() {
            return Ok(());
        }
        let rows = Relation::new(self.context, rows, self.plan.keys.clone())?;
        let mut join = |matches: Batch| rows.join(&matches, &matches.positions(), &self.plan.shared, self.live, out);
        calls.into_iter().try_for_each(|call| call.drain(&mut join))
    }
}

/// The quads on other nodes that a [`super::Matcher`] would find here.
#[derive(Clone, Copy)]
pub(crate) struct ForeignQuads<'q> {
    /// The terms that one side may have. Without them both are free.
    pub keys: Option<(Side, &'q [TermId])>,
    /// [`TermId::NONE`] for any.
    pub predicate: TermId,
    pub graphs: Graphs<'q>,
    /// Whether one quad is enough.
    pub is_test: bool,
}

impl ForeignQuads<'_> {
    pub(crate) fn each(self, context: &Context<'_>, visit: &mut dyn FnMut(Quad) -> Flow) -> Flow {
        let Self { keys, predicate, graphs, is_test } = self;
        let traffic = Traffic::default();
        let shards = match keys {
            _ if context.options.peers.is_none() => return Ok(()),
            Some((Side::Subject, keys)) => {
                keys.iter().map(|key| Shards::one(key.bits() as usize, context.snapshot.shards())).collect()
            }
            _ => Shards::ALL,
        };
        let start = |holder: (u64, Shards)| {
            let keys = keys.map(|(side, keys)| {
                let own: Vec<TermId> =
                    keys.iter().copied().filter(|key| side == Side::Object || holder.1.owns(*key)).collect();
                (side, PackedIds::of(own.into_iter()))
            });
            let task = QuadsTask {
                keys,
                predicate,
                graphs: graphs.scope().into(),
                is_merged: matches!(graphs, Graphs::Merged(_)),
                is_test,
            };
            context.call(holder, Work::Quads(task), &traffic)
        };
        let calls = context.holders(shards)?.into_iter().map(start).collect::<Result<Vec<_>>>()?;
        let mut unpack = |batch: Batch| {
            context.check()?;
            (0..batch.len()).try_for_each(|row| {
                let [subject, predicate, object, graph] = [0, 1, 2, 3].map(|column| batch.get(Var(column), row));
                visit(Quad { predicate, subject, object, graph })
            })
        };
        calls.into_iter().try_for_each(|call| call.drain(&mut unpack))
    }
}
