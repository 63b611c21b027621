//! Makes a whole store of the shards that outlived a cluster.

use crate::{Draft, Operation, Quad, Receipt, Result, Shards, Side, Target, TermId};

const QUADS_AT_ONCE: usize = 1 << 16;

impl Draft {
    /// Replaces its receipts by these, which come oldest first.
    pub fn remember(&mut self, receipts: Vec<Receipt>) {
        self.next.receipts = Default::default();
        receipts.into_iter().for_each(|receipt| self.next.receipts.add(receipt));
    }

    /// Makes it hold every shard, and removes the quads and graphs that name a term it lacks. Returns how many quads.
    ///
    /// A term lives on the shard of its hash, so a lost shard takes quads of the other shards with it. They must go
    /// before the next write, which could give a lost term's id to a new term.
    pub fn make_whole(&mut self) -> Result<u64> {
        self.hold(Shards::ALL, true);
        let before = self.snapshot()?;
        let mut reader = before.term_reader();
        let mut is_lost = |id: TermId| Ok::<_, crate::Error>(id.is_in_dictionary() && reader.find(id)?.is_none());
        let mut doomed = Vec::new();
        for (predicate, table) in before.tables() {
            let is_table_lost = is_lost(predicate)?;
            table.by(Side::Subject).for_each(|row| {
                if is_table_lost || is_lost(row.key)? || is_lost(row.value)? || is_lost(row.graph)? {
                    doomed.push(Quad::of(predicate, row));
                }
                if doomed.len() == QUADS_AT_ONCE {
                    self.apply(Operation::Remove(std::mem::take(&mut doomed)))?;
                }
                Ok(())
            })?;
        }
        self.apply(Operation::Remove(doomed))?;
        let mut nameless = Vec::new();
        for graph in before.graph_names()? {
            nameless.extend(is_lost(graph)?.then_some(graph));
        }
        self.apply(Operation::Drop(nameless))?;
        Ok(before.quads() - self.next.quads())
    }
}
