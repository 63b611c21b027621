//! Shards as the operations that would make them, for copying them to another node.

use std::sync::Arc;

use foldhash::HashSet;

use crate::{ErrorKind, Operation, PackedQuads, Quad, Result, Run, Shards, Side, Snapshot, TermId};

const QUADS_AT_ONCE: usize = 1 << 16;
/// Catching up holds the changes of one table in memory, and gives up if it has to compare more rows than this.
const MOST_COMPARED: u64 = 1 << 23;

type Emit<'a> = &'a mut dyn FnMut(Operation) -> Result<()>;

impl Snapshot {
    /// Passes on the parts of a bulk load that gives a store these shards, with the same ids, and every graph.
    pub fn copy_out(&self, shards: Shards, emit: Emit<'_>) -> Result<()> {
        shards.numbers(self.shards()).try_for_each(|number| self.dictionary.copy_out(number, emit))?;
        let mut quads = Vec::new();
        for (predicate, table) in self.tables() {
            table.by(Side::Subject).for_each(|row| {
                quads.extend(shards.owns(row.key).then_some([row.key, predicate, row.value, row.graph]));
                if quads.len() == QUADS_AT_ONCE {
                    emit(Operation::BulkInsert(PackedQuads::of(&quads)))?;
                    quads.clear();
                }
                Ok(())
            })?;
        }
        emit(Operation::BulkInsert(PackedQuads::of(&quads)))?;
        emit(Operation::BulkEnd)?;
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
    pub fn catch_up(&self, old: &Self, shards: Shards, emit: Emit<'_>) -> Result<()> {
        shards.numbers(self.shards()).try_for_each(|number| self.dictionary.catch_up(&old.dictionary, number, emit))?;
        let predicates: HashSet<TermId> = self.tables().chain(old.tables()).map(|(predicate, _)| predicate).collect();
        let nothing = Run::empty(&self.pages);
        for predicate in predicates {
            let [new, old] =
                [self, old].map(|snapshot| snapshot.table(predicate).map_or(&nothing, |table| table.by(Side::Subject)));
            let changes =
                if Arc::ptr_eq(new, old) { Some(Vec::new()) } else { new.changes_since(old, &mut { MOST_COMPARED })? };
            let changes = changes
                .ok_or_else(|| ErrorKind::Unavailable("too much changed while the shards were copied".into()))?;
            for (present, operation) in [(false, Operation::Remove as fn(_) -> _), (true, Operation::Insert)] {
                let own = changes.iter().filter(|change| change.present == present && shards.owns(change.row.key));
                let quads: Vec<Quad> = own.map(|change| Quad::of(predicate, change.row)).collect();
                quads.chunks(QUADS_AT_ONCE).try_for_each(|quads| emit(operation(quads.to_vec())))?;
            }
        }
        let graphs = self.graph_names()?;
        let mut dropped = old.graph_names()?;
        dropped.retain(|graph| graphs.binary_search(graph).is_err());
        emit(Operation::Drop(dropped))?;
        emit(Operation::Create(graphs))
    }
}
