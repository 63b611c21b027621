//! What the write-ahead log keeps of a commit, and the frame that protects it on disk.

use super::receipt::Receipt;
use crate::error::Result;
use crate::record::{aligned, archive, unarchive};
use crate::table::quad::Quad;
use crate::term::id::TermId;
use crate::version::Version;

/// One step of a commit.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum WalEdit {
    /// New encoded terms. They get their ids from this order.
    Terms(Vec<String>),
    Insert(Vec<Quad>),
    Remove(Vec<Quad>),
    CreateGraphs(Vec<TermId>),
    /// Forgets graphs that are empty.
    DropGraphs(Vec<TermId>),
    /// It is a list as the others are, so that an edit keeps the size that it has in format 1.
    Receipts(Vec<Receipt>),
}

/// One committed transaction. The log is logical: it has terms and quads, and no pages.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct WalRecord {
    pub version: Version,
    pub edits: Vec<WalEdit>,
}

impl WalRecord {
    /// About how many rows it adds to the patches of one run. An empty one still lengthens the log.
    pub(crate) fn patch_rows(&self) -> usize {
        self.edits.iter().map(WalEdit::patch_rows).sum::<usize>().max(1)
    }
}

impl WalEdit {
    pub(crate) fn patch_rows(&self) -> usize {
        match self {
            Self::Terms(terms) => terms.iter().map(|term| term_patch_rows(term)).sum(),
            Self::Insert(quads) | Self::Remove(quads) => quads.len(),
            Self::CreateGraphs(graphs) | Self::DropGraphs(graphs) => graphs.len(),
            Self::Receipts(_) => 0,
        }
    }
}

/// A long term counts as the quads that would take as much memory.
pub(crate) fn term_patch_rows(term: &str) -> usize {
    1 + term.len() / 256
}

/// The body's length (8 bytes), the durable version (8), the body's checksum (4) and a checksum of those three (4).
pub(super) const HEADER_BYTES: usize = 24;

/// An intact record as it is in a segment: a header, and an archived [`WalRecord`].
pub(super) struct WalFrame<'a> {
    /// The latest version that was durable when the record was written.
    pub durable: Version,
    body: &'a [u8],
}

impl<'a> WalFrame<'a> {
    pub(super) fn encode(commit: &WalRecord, durable: Version) -> Result<Vec<u8>> {
        let body = archive(commit)?;
        let mut bytes = Vec::with_capacity(HEADER_BYTES + body.len());
        bytes.extend((body.len() as u64).to_le_bytes());
        bytes.extend(durable.0.to_le_bytes());
        bytes.extend(crc32fast::hash(&body).to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.extend_from_slice(&body);
        Ok(bytes)
    }

    /// The frame at the start of `bytes`, unless it is cut short or fails a checksum.
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (len, rest) = bytes.split_first_chunk()?;
        let (durable, rest) = rest.split_first_chunk()?;
        let (body_sum, rest) = rest.split_first_chunk()?;
        let (header_sum, rest) = rest.split_first_chunk()?;
        let body = rest.get(..usize::try_from(u64::from_le_bytes(*len)).ok()?)?;
        // The header comes first, so that a search through garbage does not hash a body at each byte.
        let is_intact = crc32fast::hash(&bytes[..HEADER_BYTES - 4]).to_le_bytes() == *header_sum
            && crc32fast::hash(body).to_le_bytes() == *body_sum;
        is_intact.then_some(Self { durable: Version(u64::from_le_bytes(*durable)), body })
    }

    /// Its bytes, with the header.
    pub(super) fn len(&self) -> usize {
        HEADER_BYTES + self.body.len()
    }

    pub(super) fn decode(&self) -> Result<WalRecord> {
        unarchive(&aligned(self.body), "commit")
    }
}

/// The most memory that one changed quad takes in patches, resident blocks and the list of recent commits.
const BYTES_PER_CHANGE: usize = 1024;
/// Bounds the log that a restart replays, however much memory there is.
const MAX_UNMERGED: usize = 200_000;

/// The size in rows of the changes that may wait in memory, and in the log, for a merge.
pub(crate) fn merge_threshold(memory: usize) -> usize {
    (memory / 8 / BYTES_PER_CHANGE).clamp(64, MAX_UNMERGED)
}
