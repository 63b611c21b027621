//! An external merge sort of many partitions of rows at once.
//!
//! When the rows in memory pass their budget, each partition's are sorted and spilled to a temporary file. Reading a
//! partition merges its spilled runs with the rows that are still in memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;

use super::buffers::{RowBuffers, SortedRows};
use crate::disk::file_ops::Disk;
use crate::disk::scratch::{ScratchBlock, ScratchFile};
use crate::error::{Error, Result};
use crate::run::codec::{decode_block, encode_block};
use crate::run::row::{BLOCK_ROWS, Row};
use crate::table::side::Side;

/// A buffered row, and its share of the copies that sorting makes.
const BYTES_PER_ROW: usize = 40;
/// With fewer threads than this, the two sides of the tables keep all of them busy, and the serial sort is the faster.
const PARALLEL_FROM: usize = 5;

pub(super) struct ExternalSorter<K> {
    folder: PathBuf,
    /// Made at the first spill, and already unlinked.
    file: Option<Arc<ScratchFile>>,
    partitions: HashMap<K, SortPartition>,
    buffered: usize,
    capacity: usize,
    /// Whether the rows will be wanted by value as well as by key.
    both_orders: bool,
}

/// The rows filed under one key.
#[derive(Default)]
pub(super) struct SortPartition {
    buffers: RowBuffers,
    /// The sorted runs on disk, for each side.
    spilled_runs: [Vec<SpilledRun>; 2],
    rows: u64,
}

struct SpilledRun {
    file: Arc<ScratchFile>,
    blocks: Vec<ScratchBlock>,
}

impl<K: Copy + Eq + Hash> ExternalSorter<K> {
    pub(super) fn new(folder: PathBuf, memory: usize, both_orders: bool) -> Self {
        Self {
            folder,
            file: None,
            partitions: HashMap::default(),
            buffered: 0,
            capacity: memory / BYTES_PER_ROW,
            both_orders,
        }
    }

    pub(super) fn set_memory(&mut self, memory: usize) {
        self.capacity = memory / BYTES_PER_ROW;
    }

    pub(super) fn extend(&mut self, rows: impl Iterator<Item = (K, Row)>) -> Result<()> {
        for (key, row) in rows {
            let partition = self.partitions.entry(key).or_default();
            partition.buffers.push(row);
            partition.rows += 1;
            self.buffered += 1;
        }
        if self.buffered > self.capacity { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Arc::new(ScratchFile::create(self.folder.clone(), Disk::default())?)),
        };
        for partition in self.partitions.values_mut().filter(|partition| !partition.buffers.is_empty()) {
            let buffers = std::mem::take(&mut partition.buffers);
            let sides: &[Side] = if self.both_orders { &Side::BOTH } else { &[Side::Subject] };
            for side in sides {
                // Spills run on every thread at once, and some under a lock that rayon's tasks take.
                partition.spilled_runs[*side as usize].push(SpilledRun::write(file, buffers.sorted(*side, false))?);
            }
        }
        self.buffered = 0;
        Ok(())
    }

    /// Joins the partitions that have the same key.
    pub(super) fn gather(sorters: impl IntoIterator<Item = Self>) -> HashMap<K, SortPartition> {
        let mut all = HashMap::<K, SortPartition>::default();
        for (key, partition) in sorters.into_iter().flat_map(|sorter| sorter.partitions) {
            let joined = all.entry(key).or_default();
            joined.buffers.append(partition.buffers);
            joined.spilled_runs.iter_mut().zip(partition.spilled_runs).for_each(|(joined, more)| joined.extend(more));
            joined.rows += partition.rows;
        }
        all
    }
}

impl SortPartition {
    pub(super) fn rows(&self) -> u64 {
        self.rows
    }

    /// All rows in order, repeats included: as filed for `Subject`, and flipped for `Object`.
    pub(super) fn sorted(&self, side: Side) -> MergedRows<'_> {
        let spilled = self.spilled_runs[side as usize].iter().map(|run| SpilledRunReader {
            run,
            next: 0,
            rows: Vec::new().into_iter(),
        });
        let buffered = self.buffers.sorted(side, rayon::current_num_threads() >= PARALLEL_FROM);
        MergedRows { buffered, spilled: spilled.collect(), heads: None }
    }
}

impl SpilledRun {
    fn write(file: &Arc<ScratchFile>, mut rows: SortedRows) -> Result<Self> {
        let mut blocks = Vec::new();
        loop {
            let block: Vec<Row> = rows.by_ref().take(BLOCK_ROWS).collect();
            if block.is_empty() {
                return Ok(Self { file: Arc::clone(file), blocks });
            }
            blocks.push(file.append(&encode_block(&block)?)?);
        }
    }

    fn read(&self, block: ScratchBlock) -> Result<Vec<Row>> {
        let block = decode_block(&self.file.read(block)?);
        Ok(block.ok_or_else(|| Error::damaged("a temporary file is malformed"))?.rows().collect())
    }
}

struct SpilledRunReader<'a> {
    run: &'a SpilledRun,
    next: usize,
    rows: std::vec::IntoIter<Row>,
}

/// A k-way merge of a partition's sorted runs.
pub(super) struct MergedRows<'a> {
    buffered: SortedRows,
    spilled: Vec<SpilledRunReader<'a>>,
    /// The next row of each source. The buffered rows are the source after the last spilled one.
    heads: Option<BinaryHeap<Reverse<MergeHead>>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct MergeHead {
    row: Row,
    source: usize,
}

impl MergedRows<'_> {
    fn pull(&mut self, source: usize) -> Result<Option<Row>> {
        let Some(spilled) = self.spilled.get_mut(source) else { return Ok(self.buffered.next()) };
        if spilled.rows.len() == 0
            && let Some(block) = spilled.run.blocks.get(spilled.next)
        {
            spilled.rows = spilled.run.read(*block)?.into_iter();
            spilled.next += 1;
        }
        Ok(spilled.rows.next())
    }

    fn merge_next(&mut self) -> Result<Option<Row>> {
        // The heap is filled at the first call, where a failed read can be returned.
        let mut heads = match self.heads.take() {
            Some(heads) => heads,
            None => {
                let mut heads = BinaryHeap::new();
                for source in 0..=self.spilled.len() {
                    heads.extend(self.pull(source)?.map(|row| Reverse(MergeHead { row, source })));
                }
                heads
            }
        };
        let mut least = None;
        if let Some(mut head) = heads.peek_mut() {
            let Reverse(MergeHead { row, source }) = *head;
            least = Some(row);
            // Replacing the top in place costs one sift, where a pop and a push would cost two.
            match self.pull(source)? {
                Some(row) => *head = Reverse(MergeHead { row, source }),
                None => drop(PeekMut::pop(head)),
            }
        }
        self.heads = Some(heads);
        Ok(least)
    }
}

impl Iterator for MergedRows<'_> {
    type Item = Result<Row>;

    #[inline]
    fn next(&mut self) -> Option<Result<Row>> {
        if self.spilled.is_empty() { self.buffered.next().map(Ok) } else { self.merge_next().transpose() }
    }
}
