//! Reads quads from the shards of other nodes, for property paths, `DESCRIBE` and exports.

use tropism_storage::{PackedIds, Quad, Shards, Side, TermId};

use super::call::call_holders;
use crate::algebra::Var;
use crate::context::Context;
use crate::peers::Traffic;
use crate::peers::task::{EndTerms, PeerWork, QuadsTask};
use crate::rows::batch::Batch;
use crate::rows::flow::Flow;
use crate::scope::GraphAccess;

/// The quads on other nodes that a `QuadScanner` would find here.
#[derive(Clone, Copy)]
pub(crate) struct PeerQuads<'q> {
    /// The terms that one side may have. Without them both are free.
    pub keys: Option<EndTerms<&'q [TermId]>>,
    /// [`TermId::NONE`] for any.
    pub predicate: TermId,
    pub graphs: GraphAccess<'q>,
    /// Whether one quad is enough.
    pub is_test: bool,
}

impl PeerQuads<'_> {
    pub(crate) fn each(self, context: &Context<'_>, visit: &mut dyn FnMut(Quad) -> Flow) -> Flow {
        let Self { keys, predicate, graphs, is_test } = self;
        let traffic = Traffic::default();
        // A subject tells its shard. An object can be on any.
        let shards = match keys {
            _ if context.options.peers.is_none() => return Ok(()),
            Some(EndTerms { side: Side::Subject, terms: keys }) => {
                keys.iter().map(|key| Shards::one(key.bits() as usize, context.snapshot.shards())).collect()
            }
            _ => Shards::ALL,
        };
        let work_for = |held: Shards| {
            let keys = keys.map(|EndTerms { side, terms: keys }| {
                let own: Vec<TermId> =
                    keys.iter().copied().filter(|key| side == Side::Object || held.owns(*key)).collect();
                EndTerms { side, terms: PackedIds::of(own.into_iter()) }
            });
            let task = QuadsTask {
                keys,
                predicate,
                graphs: graphs.scope().into(),
                is_merged: matches!(graphs, GraphAccess::Merged(_)),
                is_test,
            };
            Ok(PeerWork::Quads(task))
        };
        let calls = call_holders(context, shards, &traffic, work_for)?;
        let mut unpack = |batch: Batch| {
            context.check()?;
            (0..batch.len()).try_for_each(|row| {
                let term = |column| batch.get(Var(column), row);
                visit(Quad { subject: term(0), predicate: term(1), object: term(2), graph: term(3) })
            })
        };
        calls.into_iter().try_for_each(|call| call.drain(&mut unpack))
    }
}
