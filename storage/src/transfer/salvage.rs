//! Disaster recovery: makes a whole store of the shards that outlived a cluster.

use crate::error::{Error, Result};
use crate::table::quad::Quad;
use crate::table::side::Side;
use crate::term::id::TermId;
use crate::term::shards::Shards;
use crate::transaction::draft::Draft;
use crate::transaction::operation::{Operation, WriteTarget};
use crate::wal::receipt::Receipt;

const BATCH_QUADS: usize = 1 << 16;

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
        let mut is_lost = |id: TermId| Ok::<_, Error>(id.is_in_dictionary() && reader.find(id)?.is_none());
        let mut dangling = Vec::new();
        for (predicate, table) in before.tables() {
            let is_table_lost = is_lost(predicate)?;
            table.by(Side::Subject).for_each(|row| {
                if is_table_lost || is_lost(row.key)? || is_lost(row.value)? || is_lost(row.graph)? {
                    dangling.push(Quad::of(predicate, row));
                }
                if dangling.len() == BATCH_QUADS {
                    self.apply(Operation::Remove(std::mem::take(&mut dangling)))?;
                }
                Ok(())
            })?;
        }
        self.apply(Operation::Remove(dangling))?;
        let mut lost_graphs = Vec::new();
        for graph in before.graph_names()? {
            if is_lost(graph)? {
                lost_graphs.push(graph);
            }
        }
        self.apply(Operation::Drop(lost_graphs))?;
        Ok(before.quads() - self.next.quads())
    }
}
