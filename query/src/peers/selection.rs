//! Some rows of one predicate, from the whole cluster, in order and in bounded memory.

use std::sync::Arc;

use tropism_storage::{
    Error, IdSet, PackedIds, Result, Row, Shards, Side, Snapshot, TermId, WireFormat, rows_of_chunks,
};

use super::page::malformed;
use super::task::{PeerTask, PeerWork, RowsTask, SentKeys, SentScope};
use super::{PacketSink, Packets, Peers};
use crate::cancellation::Cancellation;
use crate::derived::Hop;

/// With fewer keys than this for each block, only their blocks are read.
const KEYS_PER_BLOCK: u64 = 4;

/// The terms that a selected row may have at its near end.
#[derive(Clone)]
pub enum SelectedKeys {
    /// Those on some shards.
    Owned(Shards),
    /// Those of a set.
    Listed(Arc<IdSet>),
    /// Those of a set, and every inline literal, which no set can list.
    ListedOrInline(Arc<IdSet>),
}

/// The rows of a hop, in every graph, that have one of some keys.
#[derive(Clone)]
pub struct Selection {
    /// The predicate, its near end, and perhaps the term at its other end.
    pub hop: Hop,
    /// The terms at the near end.
    pub keys: SelectedKeys,
}

type SortedChunks<'a> = Box<dyn Iterator<Item = Result<Vec<Row>>> + 'a>;

impl SelectedKeys {
    #[inline]
    fn has(&self, term: TermId) -> bool {
        match self {
            Self::Owned(shards) => shards.owns(term),
            Self::Listed(terms) => terms.contains(term),
            Self::ListedOrInline(terms) => terms.contains(term) || !term.is_in_dictionary(),
        }
    }
}

impl Selection {
    /// Whether it has a row whose key is the subject.
    pub fn has(&self, row: Row) -> bool {
        Side::BOTH.into_iter().zip([row.key, row.value]).all(|(side, term)| self.allows(side, term))
    }

    #[inline]
    fn allows(&self, side: Side, term: TermId) -> bool {
        if side == self.hop.end.side { self.keys.has(term) } else { self.hop.constant.is_none_or(|only| only == term) }
    }

    /// Asks the holders at once. The rows have their terms on the side `order` as their keys.
    pub fn rows<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        peers: &dyn Peers,
        order: Side,
        cancellation: &Cancellation,
    ) -> Result<impl Iterator<Item = Result<Row>> + use<'a>> {
        let mut sources = vec![self.chunks(snapshot, snapshot.held(), order)];
        for (node, shards) in peers.cover(self.shards(snapshot.shards()) - snapshot.held())? {
            let work = PeerWork::Rows(RowsTask { hop: self.hop, keys: self.keys_for(shards), order });
            let task = PeerTask { shards, default_graph: SentScope::All, named_graphs: SentScope::AllNamed, work }
                .to_wire()?;
            metrics::counter!("tropism_replica_bytes_total").increment(task.len() as u64);
            sources.push(received(peers.start(node, task, cancellation)));
        }
        let mut merge = RowMerge {
            sources: sources.into_iter().map(|chunks| MergeInput { waiting: Vec::new(), chunks }).collect(),
            last: None,
        };
        Ok(rows_of_chunks(std::iter::from_fn(move || merge.next().transpose())))
    }

    /// The shards that can have its rows, of `count` in all.
    fn shards(&self, count: usize) -> Shards {
        match &self.keys {
            SelectedKeys::Listed(terms) if self.hop.end.side == Side::Subject && terms.len() < 1024 => {
                terms.iter().map(|term| Shards::one(term.bits() as usize, count)).collect()
            }
            _ => Shards::ALL,
        }
    }

    fn keys_for(&self, shards: Shards) -> SentKeys {
        // A holder is sent only the subjects that are its own. An object can be on any shard.
        let bytes = |terms: &IdSet| match self.hop.end.side {
            Side::Subject => terms.iter().filter(|term| shards.owns(*term)).collect::<IdSet>().to_bytes(),
            Side::Object => terms.to_bytes(),
        };
        match &self.keys {
            SelectedKeys::Owned(shards) => SentKeys::Owned(*shards),
            SelectedKeys::Listed(terms) => SentKeys::Listed(bytes(terms)),
            SelectedKeys::ListedOrInline(terms) => SentKeys::ListedOrInline(bytes(terms)),
        }
    }

    /// Its rows on some of this node's shards, a block at a time.
    fn chunks<'a>(&'a self, snapshot: &'a Snapshot, shards: Shards, order: Side) -> SortedChunks<'a> {
        let Some(run) = snapshot.table(self.hop.end.predicate).map(|table| table.by(order)) else {
            return Box::new(std::iter::empty());
        };
        // Where the run's order lets a constant or a few keys be looked up, only their blocks are read.
        let mut blocks: Vec<usize> = match (&self.keys, self.hop.constant) {
            (_, Some(only)) if order != self.hop.end.side => run.blocks_of(only).collect(),
            (SelectedKeys::Listed(terms), _)
                if order == self.hop.end.side && terms.len() < KEYS_PER_BLOCK * run.blocks() as u64 =>
            {
                terms.iter().flat_map(|term| run.blocks_of(term)).collect()
            }
            _ => (0..run.blocks()).collect(),
        };
        blocks.dedup();
        // A row belongs to the shard of its subject.
        let test = move |side: Side| move |term| self.allows(side, term) && (side == Side::Object || shards.owns(term));
        Box::new(blocks.into_iter().map(move |index| Ok(run.block(index)?.select(test(order), test(order.other())))))
    }
}

impl RowsTask {
    pub(crate) fn serve(self, snapshot: &Snapshot, shards: Shards, out: PacketSink<'_>) -> crate::error::Result<()> {
        let set = |bytes: Vec<u8>| IdSet::from_bytes(&bytes).map(Arc::new).ok_or_else(malformed);
        let keys = match self.keys {
            SentKeys::Owned(shards) => SelectedKeys::Owned(shards),
            SentKeys::Listed(bytes) => SelectedKeys::Listed(set(bytes)?),
            SentKeys::ListedOrInline(bytes) => SelectedKeys::ListedOrInline(set(bytes)?),
        };
        for rows in (Selection { hop: self.hop, keys }).chunks(snapshot, shards, self.order) {
            if let rows @ [_, ..] = &rows?[..] {
                let columns = [0, 1, 2]
                    .map(|column| PackedIds::of(rows.iter().map(move |row| [row.key, row.value, row.graph][column])));
                out(columns.to_wire()?)?;
            }
        }
        Ok(())
    }
}

/// The rows of a holder's answer.
fn received(mut packets: Box<dyn Packets>) -> SortedChunks<'static> {
    let unpack = |packet: crate::error::Result<Vec<u8>>| {
        let [keys, values, graphs] =
            <[PackedIds; 3]>::from_wire(&packet.map_err(Error::unavailable)?)?.map(|ids| ids.unpack());
        let rows: Vec<Row> =
            keys.into_iter().zip(values).zip(graphs).map(|((key, value), graph)| Row { key, value, graph }).collect();
        if rows.is_sorted() { Ok(rows) } else { Err(Error::unavailable(malformed())) }
    };
    Box::new(std::iter::from_fn(move || packets.next().transpose().map(unpack)))
}

/// A k-way merge, a chunk at a time.
struct RowMerge<'a> {
    sources: Vec<MergeInput<'a>>,
    /// The last row that has been passed on.
    last: Option<Row>,
}

struct MergeInput<'a> {
    /// The rows that it has given and that have not been passed on.
    waiting: Vec<Row>,
    chunks: SortedChunks<'a>,
}

impl RowMerge<'_> {
    fn next(&mut self) -> Result<Option<Vec<Row>>> {
        for MergeInput { waiting, chunks } in &mut self.sources {
            while waiting.is_empty()
                && let Some(chunk) = chunks.next()
            {
                *waiting = chunk?;
            }
        }
        self.sources.retain(|source| !source.waiting.is_empty());
        // No source has a smaller row to come than this.
        let Some(bound) = self.sources.iter().filter_map(|source| source.waiting.last().copied()).min() else {
            return Ok(None);
        };
        let mut rows = Vec::new();
        for MergeInput { waiting, .. } in &mut self.sources {
            let due = waiting.partition_point(|row| *row <= bound);
            rows.extend(waiting.drain(..due));
        }
        rows.sort();
        // Another node's packets are each checked to be sorted, but could still be out of order among themselves.
        let is_in_order = self.last.replace(bound) < rows.first().copied();
        if is_in_order { Ok(Some(rows)) } else { Err(Error::unavailable(malformed())) }
    }
}
