//! The steps that every write is made of, whether one store takes them or each node of a cluster does.

use crate::error::Result;
use crate::load::parallel_parse::BulkInput;
use crate::mvcc::snapshot::Snapshot;
use crate::table::quad::{ChangeCounts, Quad};
use crate::term::id::TermId;
use crate::term::packed::PackedQuads;

/// One step of a write. A store takes the part of it that concerns the shards it holds. Stores that hold the same
/// shard, and take the same steps, give its terms the same ids.
#[derive(Clone, Debug, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Operation {
    /// Adds the encoded terms that are new.
    Intern(Vec<String>),
    /// Adds quads, and makes their graphs exist.
    Insert(Vec<Quad>),
    /// Removes quads. A named graph that loses its last quad goes on existing.
    Remove(Vec<Quad>),
    /// Makes graphs exist. The default graph, [`TermId::NONE`], always does.
    Create(Vec<TermId>),
    /// Removes every quad of some distinct graphs.
    Clear(Vec<TermId>),
    /// Clears some distinct graphs, and makes the named ones cease to exist.
    Drop(Vec<TermId>),
    /// Adds the triples of the first graph to the second.
    Copy(TermId, TermId),
    /// Sets a savepoint.
    Save,
    /// Rolls back to the savepoint, even after a step has failed.
    Restore,
    /// As `Intern`, as a part of a bulk load. Nothing else may come between the parts.
    BulkIntern(Vec<String>),
    /// As `Insert`, as a part of a bulk load. A graph that gets no quad here is not created.
    BulkInsert(PackedQuads),
    /// Ends a bulk load, and writes its blocks.
    BulkEnd,
    /// Takes away every term but these: [`Snapshot::used_terms`] of the present state, as [`crate::IdSet::to_bytes`].
    Sweep(Vec<u8>),
    /// Adds a block of another store's terms, from this id on. Only more of them may follow, until `ShardEnd`.
    TermBlock(TermId, Vec<u8>),
    /// Ends the blocks of a shard, and names the id of its next term.
    ShardEnd(TermId),
}

/// What a write is applied to. Once a method has failed, it is good only for [`Operation::Restore`] or for dropping.
pub trait WriteTarget {
    /// The store with the changes so far.
    fn snapshot(&mut self) -> Result<Snapshot>;

    /// The ids of encoded terms. Those that are new are added to the dictionary.
    fn intern(&mut self, terms: &[&str]) -> Result<Vec<TermId>>;

    /// Takes one step.
    fn apply(&mut self, operation: Operation) -> Result<()>;

    /// Adds the quads of a large input.
    fn bulk_load(&mut self, input: BulkInput<'_>) -> Result<()>;

    /// The quads added and removed so far.
    fn changes(&mut self) -> Result<ChangeCounts>;

    /// The bytes that a load may use.
    fn memory(&self) -> usize;

    /// As [`Self::intern`], for one term.
    fn intern_one(&mut self, term: &str) -> Result<TermId> {
        Ok(self.intern(&[term])?.pop().unwrap_or_default())
    }
}
