//! An external sort of many streams of rows at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::hash::Hash;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use rkyv::util::AlignedVec;

use super::buffers::{Buffers, Sorted};
use crate::run::{self, BLOCK_ROWS, Row};
use crate::{Error, Result, Side};

/// A buffered row, and its share of the copies that sorting makes.
const BYTES_PER_ROW: usize = 40;
/// With fewer threads than this, the two sides of the tables keep all of them busy, and the serial sort is the faster.
const PARALLEL_FROM: usize = 5;

pub(super) struct Sorter<K> {
    folder: PathBuf,
    /// Made at the first spill, and already unlinked.
    file: Option<Arc<SpillFile>>,
    streams: HashMap<K, Stream>,
    buffered: usize,
    capacity: usize,
    /// Whether the rows will be wanted by value as well as by key.
    both_orders: bool,
}

/// The rows filed under one key.
#[derive(Default)]
pub(super) struct Stream {
    buffers: Buffers,
    /// The sorted sections on disk, for each side.
    sections: [Vec<Section>; 2],
    rows: u64,
}

struct SpillFile {
    file: Mutex<File>,
    folder: PathBuf,
}

struct Section {
    file: Arc<SpillFile>,
    /// The offset, length and checksum of each block.
    blocks: Vec<(u64, usize, u32)>,
}

impl<K: Copy + Eq + Hash> Sorter<K> {
    pub(super) fn new(folder: PathBuf, memory: usize, both_orders: bool) -> Self {
        Self {
            folder,
            file: None,
            streams: HashMap::default(),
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
            let stream = self.streams.entry(key).or_default();
            stream.buffers.push(row);
            stream.rows += 1;
            self.buffered += 1;
        }
        if self.buffered > self.capacity { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => {
                let file = tempfile::tempfile_in(&self.folder).map_err(Error::io("create a file in", &self.folder))?;
                self.file.insert(Arc::new(SpillFile { file: Mutex::new(file), folder: self.folder.clone() }))
            }
        };
        for stream in self.streams.values_mut().filter(|stream| !stream.buffers.is_empty()) {
            let buffers = std::mem::take(&mut stream.buffers);
            for side in &Side::BOTH[..1 + usize::from(self.both_orders)] {
                // Spills run on every thread at once, and some under a lock that rayon's tasks take.
                stream.sections[*side as usize].push(Section::write(file, buffers.sorted(*side, false))?);
            }
        }
        self.buffered = 0;
        Ok(())
    }

    /// Joins the streams that have the same key.
    pub(super) fn gather(sorters: impl IntoIterator<Item = Self>) -> HashMap<K, Stream> {
        let mut all = HashMap::<K, Stream>::default();
        for (key, stream) in sorters.into_iter().flat_map(|sorter| sorter.streams) {
            let joined = all.entry(key).or_default();
            joined.buffers.append(stream.buffers);
            joined.sections.iter_mut().zip(stream.sections).for_each(|(joined, more)| joined.extend(more));
            joined.rows += stream.rows;
        }
        all
    }
}

impl Stream {
    pub(super) fn rows(&self) -> u64 {
        self.rows
    }

    /// All rows in order, repeats included: as filed for `Subject`, and flipped for `Object`.
    pub(super) fn sorted(&self, side: Side) -> Merged<'_> {
        let spilled = self.sections[side as usize].iter().map(|section| Spilled {
            section,
            next: 0,
            rows: Vec::new().into_iter(),
        });
        let buffered = self.buffers.sorted(side, rayon::current_num_threads() >= PARALLEL_FROM);
        Merged { buffered, spilled: spilled.collect(), heads: None }
    }
}

impl Section {
    fn write(spill: &Arc<SpillFile>, mut rows: Sorted) -> Result<Self> {
        let failed = Error::io("write a temporary file in", &spill.folder);
        let mut file = spill.file.lock();
        let mut offset = file.seek(SeekFrom::End(0)).map_err(failed)?;
        let mut blocks = Vec::new();
        loop {
            let block: Vec<Row> = rows.by_ref().take(BLOCK_ROWS).collect();
            if block.is_empty() {
                return Ok(Self { file: Arc::clone(spill), blocks });
            }
            let bytes = run::encode(&block)?;
            file.write_all(&bytes).map_err(failed)?;
            blocks.push((offset, bytes.len(), crc32fast::hash(&bytes)));
            offset += bytes.len() as u64;
        }
    }

    fn read(&self, (offset, len, checksum): (u64, usize, u32)) -> Result<Vec<Row>> {
        let mut bytes = AlignedVec::<16>::new();
        bytes.resize(len, 0);
        let mut file = self.file.file.lock();
        let read = file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes));
        drop(file);
        read.map_err(Error::io("read a temporary file in", &self.file.folder))?;
        let block = run::decode(&bytes).filter(|_| crc32fast::hash(&bytes) == checksum);
        Ok(block.ok_or_else(|| Error::damaged("a temporary file changed on disk"))?.rows().collect())
    }
}

struct Spilled<'a> {
    section: &'a Section,
    next: usize,
    rows: std::vec::IntoIter<Row>,
}

pub(super) struct Merged<'a> {
    buffered: Sorted,
    spilled: Vec<Spilled<'a>>,
    /// The next row of each source. The buffered rows are the source after the last spilled one.
    heads: Option<BinaryHeap<Reverse<(Row, usize)>>>,
}

impl Merged<'_> {
    fn pull(&mut self, source: usize) -> Result<Option<Row>> {
        let Some(spilled) = self.spilled.get_mut(source) else { return Ok(self.buffered.next()) };
        if spilled.rows.len() == 0
            && let Some(block) = spilled.section.blocks.get(spilled.next)
        {
            spilled.rows = spilled.section.read(*block)?.into_iter();
            spilled.next += 1;
        }
        Ok(spilled.rows.next())
    }

    fn merge_next(&mut self) -> Result<Option<Row>> {
        let mut heads = match self.heads.take() {
            Some(heads) => heads,
            None => (0..=self.spilled.len())
                .filter_map(|source| self.pull(source).map(|row| Some(Reverse((row?, source)))).transpose())
                .collect::<Result<_>>()?,
        };
        let mut least = None;
        if let Some(mut head) = heads.peek_mut() {
            least = Some(head.0.0);
            match self.pull(head.0.1)? {
                Some(row) => head.0.0 = row,
                None => drop(PeekMut::pop(head)),
            }
        }
        self.heads = Some(heads);
        Ok(least)
    }
}

impl Iterator for Merged<'_> {
    type Item = Result<Row>;

    #[inline]
    fn next(&mut self) -> Option<Result<Row>> {
        if self.spilled.is_empty() { self.buffered.next().map(Ok) } else { self.merge_next().transpose() }
    }
}
