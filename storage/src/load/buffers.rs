//! The rows of one stream that a sorter holds in memory.

use rayon::slice::ParallelSliceMut;

use crate::run::Row;
use crate::{Side, TermId};

/// A full chunk is followed by another, up to this size. Growing it would copy it, and touch twice the memory.
const LARGEST_CHUNK: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Buffers(Vec<Chunk>);

enum Chunk {
    /// Rows of one graph whose ids fit 32 bits, as single words. They sort three times as fast.
    Packed(Vec<u64>, TermId),
    Wide(Vec<Row>),
}

pub(super) enum Sorted {
    Packed(std::vec::IntoIter<u64>, TermId),
    Wide(std::vec::IntoIter<Row>),
}

fn pack(row: Row) -> Option<u64> {
    ((row.key.bits() | row.value.bits()) >> 32 == 0).then(|| row.key.bits() << 32 | row.value.bits())
}

fn unpack(word: u64, graph: TermId) -> Row {
    Row { key: TermId::from_bits(word >> 32), value: TermId::from_bits(word & u64::from(u32::MAX)), graph }
}

impl Chunk {
    fn len(&self) -> usize {
        match self {
            Self::Packed(words, _) => words.len(),
            Self::Wide(rows) => rows.len(),
        }
    }
}

impl Buffers {
    #[inline]
    pub(super) fn push(&mut self, row: Row) {
        match (self.0.last_mut(), pack(row)) {
            (Some(Chunk::Packed(words, graph)), Some(word))
                if *graph == row.graph && words.len() < words.capacity() =>
            {
                words.push(word)
            }
            (Some(Chunk::Wide(rows)), _) if rows.len() < rows.capacity() => rows.push(row),
            (last, word) => {
                let room = (2 * last.as_deref().map_or(2, Chunk::len)).min(LARGEST_CHUNK);
                // Once a stream has a wide row it is sorted wide, so that nothing is gained by packing more.
                let packs = last.is_none_or(|last| matches!(last, Chunk::Packed(_, graph) if *graph == row.graph));
                self.0.push(match word.filter(|_| packs) {
                    Some(word) => Chunk::Packed(starting_with(word, room), row.graph),
                    None => Chunk::Wide(starting_with(row, room)),
                });
            }
        }
    }

    pub(super) fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The rows in order: as filed for `Subject`, and flipped for `Object`.
    pub(super) fn sorted(&self, side: Side, parallel: bool) -> Sorted {
        let count = self.0.iter().map(Chunk::len).sum();
        if let Some((chunks, graph)) = self.packed() {
            let mut words = Vec::with_capacity(count);
            let turn = if side == Side::Subject { 0 } else { 32 };
            chunks.iter().for_each(|chunk| words.extend(chunk.iter().map(|word| word.rotate_left(turn))));
            return Sorted::Packed(sort(words, parallel), graph);
        }
        let mut rows = Vec::with_capacity(count);
        for chunk in &self.0 {
            match chunk {
                Chunk::Packed(words, graph) => rows.extend(words.iter().map(|word| unpack(*word, *graph))),
                Chunk::Wide(wide) => rows.extend_from_slice(wide),
            }
        }
        if side == Side::Object {
            rows.iter_mut().for_each(|row| *row = row.flipped());
        }
        Sorted::Wide(sort(rows, parallel))
    }

    /// The words of each chunk, if all rows are packed and of one graph.
    fn packed(&self) -> Option<(Vec<&[u64]>, TermId)> {
        let Some(Chunk::Packed(_, graph)) = self.0.first() else { return None };
        let chunks = self.0.iter().map(|chunk| match chunk {
            Chunk::Packed(words, own) if own == graph => Some(words.as_slice()),
            _ => None,
        });
        Some((chunks.collect::<Option<_>>()?, *graph))
    }
}

fn starting_with<T>(first: T, room: usize) -> Vec<T> {
    let mut list = Vec::with_capacity(room);
    list.push(first);
    list
}

fn sort<T: Ord + Send>(mut list: Vec<T>, parallel: bool) -> std::vec::IntoIter<T> {
    if parallel {
        list.par_sort_unstable()
    } else {
        list.sort_unstable()
    }
    list.into_iter()
}

impl Iterator for Sorted {
    type Item = Row;

    #[inline]
    fn next(&mut self) -> Option<Row> {
        match self {
            Self::Packed(words, graph) => words.next().map(|word| unpack(word, *graph)),
            Self::Wide(rows) => rows.next(),
        }
    }
}
