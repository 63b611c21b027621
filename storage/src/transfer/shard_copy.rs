//! Shards as the operations that would make them, for copying them to another node.

use std::sync::Arc;

use foldhash::HashSet;

use crate::error::{ErrorKind, Result};
use crate::mvcc::snapshot::Snapshot;
use crate::run::sorted_run::Run;
use crate::table::quad::Quad;
use crate::table::side::Side;
use crate::term::id::TermId;
use crate::term::packed::PackedQuads;
use crate::term::shards::Shards;
use crate::transaction::operation::Operation;

const BATCH_QUADS: usize = 1 << 16;
/// Catching up holds the changes of one table in memory, and gives up if it has to compare more rows than this.
const MAX_COMPARED: u64 = 1 << 23;

type EmitOperation<'a> = &'a mut dyn FnMut(Operation) -> Result<()>;

impl Snapshot {
    /// Passes on the parts of a bulk load that gives a store these shards, with the same ids, and every graph.
    pub fn copy_out(&self, shards: Shards, emit: EmitOperation<'_>) -> Result<()> {
        // The terms go first and in their stored blocks, so that the quads can follow as ids.
        for number in shards.numbers(self.shards()) {
            self.dictionary.export_blocks(number, |first, bytes| emit(Operation::TermBlock(first, bytes)))?;
            emit(Operation::ShardEnd(self.dictionary.next_id(number)))?;
        }
        let mut quads = Vec::new();
        for (predicate, table) in self.tables() {
            table.by(Side::Subject).for_each(|row| {
                if shards.owns(row.key) {
                    quads.push([row.key, predicate, row.value, row.graph]);
                }
                if quads.len() == BATCH_QUADS {
                    emit(Operation::BulkInsert(PackedQuads::of(&quads)))?;
                    quads.clear();
                }
                Ok(())
            })?;
        }
        emit(Operation::BulkInsert(PackedQuads::of(&quads)))?;
        emit(Operation::BulkEnd)?;
        // Every holder knows every graph, even one with no quad in its shards.
        emit(Operation::Create(self.graph_names()?))
    }

    /// What a holder of `shards` is to take of a step. The parts of a bulk load are split, and other steps are whole.
    pub fn part_of(&self, step: Operation, shards: Shards) -> Operation {
        match step {
            Operation::BulkIntern(mut terms) => {
                terms.retain(|term| shards.has(self.shard_of(term)));
                Operation::BulkIntern(terms)
            }
            Operation::BulkInsert(quads) => {
                let mut quads = quads.unpack();
                quads.retain(|quad| shards.owns(quad[0]));
                Operation::BulkInsert(PackedQuads::of(&quads))
            }
            whole => whole,
        }
    }

    /// Passes on the operations that bring a copy of these shards from `old` to this version.
    pub fn catch_up(&self, old: &Self, shards: Shards, emit: EmitOperation<'_>) -> Result<()> {
        for number in shards.numbers(self.shards()) {
            self.dictionary.export_new_terms(&old.dictionary, number, |terms| emit(Operation::Intern(terms)))?;
        }
        let predicates: HashSet<TermId> = self.tables().chain(old.tables()).map(|(predicate, _)| predicate).collect();
        let nothing = Run::empty(&self.pages);
        for predicate in predicates {
            let new = self.table(predicate).map_or(&nothing, |table| table.by(Side::Subject));
            let old = old.table(predicate).map_or(&nothing, |table| table.by(Side::Subject));
            if Arc::ptr_eq(new, old) {
                continue;
            }
            let mut budget = MAX_COMPARED;
            let changes = new
                .changes_since(old, &mut budget)?
                .ok_or_else(|| ErrorKind::Unavailable("too much changed while the shards were copied".into()))?;
            for present in [false, true] {
                let operation = if present { Operation::Insert } else { Operation::Remove };
                let own = changes.iter().filter(|change| change.present == present && shards.owns(change.row.key));
                let quads: Vec<Quad> = own.map(|change| Quad::of(predicate, change.row)).collect();
                quads.chunks(BATCH_QUADS).try_for_each(|quads| emit(operation(quads.to_vec())))?;
            }
        }
        let graphs = self.graph_names()?;
        let mut dropped = old.graph_names()?;
        dropped.retain(|graph| graphs.binary_search(graph).is_err());
        emit(Operation::Drop(dropped))?;
        emit(Operation::Create(graphs))
    }
}
