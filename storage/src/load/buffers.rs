//! The rows of one partition that a sorter holds in memory.

use rayon::slice::ParallelSliceMut;

use crate::run::row::Row;
use crate::table::side::Side;
use crate::term::id::TermId;

/// A full buffer is followed by another, up to this size. Growing it would copy it, and touch twice the memory.
const MAX_BUFFER_ROWS: usize = 1 << 14;

#[derive(Default)]
pub(super) struct RowBuffers {
    buffers: Vec<RowBuffer>,
}

enum RowBuffer {
    /// Rows of one graph whose ids fit 32 bits, as single words. They sort three times as fast.
    Packed {
        words: Vec<u64>,
        graph: TermId,
    },
    Wide(Vec<Row>),
}

pub(super) enum SortedRows {
    Packed { words: std::vec::IntoIter<u64>, graph: TermId },
    Wide(std::vec::IntoIter<Row>),
}

fn pack(row: Row) -> Option<u64> {
    ((row.key.bits() | row.value.bits()) >> 32 == 0).then(|| row.key.bits() << 32 | row.value.bits())
}

fn unpack(word: u64, graph: TermId) -> Row {
    Row { key: TermId::from_bits(word >> 32), value: TermId::from_bits(word & u64::from(u32::MAX)), graph }
}

impl RowBuffer {
    fn len(&self) -> usize {
        match self {
            Self::Packed { words, .. } => words.len(),
            Self::Wide(rows) => rows.len(),
        }
    }
}

impl RowBuffers {
    #[inline]
    pub(super) fn push(&mut self, row: Row) {
        match (self.buffers.last_mut(), pack(row)) {
            (Some(RowBuffer::Packed { words, graph }), Some(word))
                if *graph == row.graph && words.len() < words.capacity() =>
            {
                words.push(word)
            }
            (Some(RowBuffer::Wide(rows)), _) if rows.len() < rows.capacity() => rows.push(row),
            (last, word) => {
                let capacity = (2 * last.as_deref().map_or(2, RowBuffer::len)).min(MAX_BUFFER_ROWS);
                // Once a partition has a wide row it is sorted wide, so that nothing is gained by packing more.
                let packs =
                    last.is_none_or(|last| matches!(last, RowBuffer::Packed { graph, .. } if *graph == row.graph));
                self.buffers.push(match word {
                    Some(word) if packs => RowBuffer::Packed { words: starting_with(word, capacity), graph: row.graph },
                    _ => RowBuffer::Wide(starting_with(row, capacity)),
                });
            }
        }
    }

    pub(super) fn append(&mut self, other: Self) {
        self.buffers.extend(other.buffers);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.buffers.is_empty()
    }

    /// The rows in order: as filed for `Subject`, and flipped for `Object`.
    pub(super) fn sorted(&self, side: Side, parallel: bool) -> SortedRows {
        let count = self.buffers.iter().map(RowBuffer::len).sum();
        if let Some((buffers, graph)) = self.packed() {
            let mut words = Vec::with_capacity(count);
            // Exchanging the halves of a word flips its row.
            let rotation = if side == Side::Subject { 0 } else { 32 };
            buffers.iter().for_each(|buffer| words.extend(buffer.iter().map(|word| word.rotate_left(rotation))));
            return SortedRows::Packed { words: sort(words, parallel), graph };
        }
        let mut rows = Vec::with_capacity(count);
        for buffer in &self.buffers {
            match buffer {
                RowBuffer::Packed { words, graph } => rows.extend(words.iter().map(|word| unpack(*word, *graph))),
                RowBuffer::Wide(wide) => rows.extend_from_slice(wide),
            }
        }
        if side == Side::Object {
            rows.iter_mut().for_each(|row| *row = row.flipped());
        }
        SortedRows::Wide(sort(rows, parallel))
    }

    /// The words of each buffer, if all rows are packed and of one graph.
    fn packed(&self) -> Option<(Vec<&[u64]>, TermId)> {
        let Some(RowBuffer::Packed { graph, .. }) = self.buffers.first() else { return None };
        let buffers = self.buffers.iter().map(|buffer| match buffer {
            RowBuffer::Packed { words, graph: own } if own == graph => Some(words.as_slice()),
            _ => None,
        });
        Some((buffers.collect::<Option<_>>()?, *graph))
    }
}

fn starting_with<T>(first: T, capacity: usize) -> Vec<T> {
    let mut list = Vec::with_capacity(capacity);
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

impl Iterator for SortedRows {
    type Item = Row;

    #[inline]
    fn next(&mut self) -> Option<Row> {
        match self {
            Self::Packed { words, graph } => words.next().map(|word| unpack(word, *graph)),
            Self::Wide(rows) => rows.next(),
        }
    }
}
