//! Consecutive terms of one shard.

use std::cell::RefCell;

use crate::cache::Weigh;
use crate::pages::archive;
use crate::{ErrorKind, Result};

const ZSTD_LEVEL: i32 = 1;

#[derive(Clone, Default)]
pub(super) struct TermBlock {
    text: String,
    ends: Vec<usize>,
}

/// Lengths and text are compressed apart, because each is more regular alone.
#[derive(rkyv::Archive, rkyv::Serialize)]
struct StoredTerms {
    /// A zstd frame of little-endian 32-bit lengths.
    lengths: Vec<u8>,
    /// A zstd frame of the terms, end to end.
    text: Vec<u8>,
}

thread_local! {
    // Setting up a zstd context costs as much as coding a block.
    static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

fn compress(bytes: &[u8]) -> Result<Vec<u8>> {
    let compressed = COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_compression_level(ZSTD_LEVEL)?;
        compressor.compress(bytes)
    });
    compressed.map_err(|cause| ErrorKind::Io { action: "compress terms".into(), cause }.into())
}

fn decompress(frame: &[u8]) -> Option<Vec<u8>> {
    let size = u32::try_from(zstd::zstd_safe::get_frame_content_size(frame).ok()??).ok()?;
    DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress(frame, size as usize)).ok()
}

impl TermBlock {
    pub(super) fn text_bytes(&self) -> usize {
        self.text.len()
    }

    pub(super) fn push(&mut self, term: &str) {
        self.text.push_str(term);
        self.ends.push(self.text.len());
    }

    #[inline]
    pub(super) fn get(&self, position: usize) -> Option<&str> {
        self.text.get(self.span(position)?)
    }

    #[inline]
    pub(super) fn span(&self, position: usize) -> Option<std::ops::Range<usize>> {
        let end = *self.ends.get(position)?;
        Some(position.checked_sub(1).map_or(0, |before| self.ends[before])..end)
    }

    #[inline]
    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn encode(&self) -> Result<rkyv::util::AlignedVec> {
        if u32::try_from(self.text.len()).is_err() {
            return Err(ErrorKind::InvalidOption("a term cannot be longer than 4 GiB".into()).into());
        }
        let lengths = self.ends.iter().scan(0, |start, &end| Some((end - std::mem::replace(start, end)) as u32));
        let lengths: Vec<u8> = lengths.flat_map(u32::to_le_bytes).collect();
        archive(&StoredTerms { lengths: compress(&lengths)?, text: compress(self.text.as_bytes())? })
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let stored = rkyv::access::<ArchivedStoredTerms, rkyv::rancor::Failure>(bytes).ok()?;
        let lengths = decompress(&stored.lengths)?;
        let ends = lengths.as_chunks().0.iter().scan(0, |end, length| {
            *end += u32::from_le_bytes(*length) as usize;
            Some(*end)
        });
        Some(Self { ends: ends.collect(), text: String::from_utf8(decompress(&stored.text)?).ok()? })
    }
}

impl Weigh for TermBlock {
    fn bytes(&self) -> usize {
        self.text.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}
