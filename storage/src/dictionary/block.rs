//! Consecutive terms of one shard. One that has been swept away is empty.

use std::cell::RefCell;

use crate::cache::block_cache::MemorySize;
use crate::error::{ErrorKind, Result};
use crate::record::archive;
use crate::term::id::TermId;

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
        self.text.get(self.span(position)?).filter(|term| !term.is_empty())
    }

    /// How many positions it has.
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// Each term with its id, given the first position's.
    pub(super) fn terms(&self, first: TermId, shards: usize) -> impl Iterator<Item = (TermId, &str)> {
        let ids = (first.bits()..).step_by(shards).map(TermId::from_bits);
        ids.zip(0..self.len()).filter_map(|(id, position)| Some((id, self.get(position)?)))
    }

    /// Where the term at `position` is in the text.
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
        // Lengths are small and repeat, so they compress better than the offsets would.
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
        let ends = Vec::from_iter(ends);
        let text = String::from_utf8(decompress(&stored.text)?).ok()?;
        // This also shows that no term ends beyond the text.
        ends.iter().all(|end| text.is_char_boundary(*end)).then_some(Self { ends, text })
    }
}

impl MemorySize for TermBlock {
    fn bytes(&self) -> usize {
        self.text.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::mutated;

    #[test]
    fn damaged_bytes_decode_to_nothing_or_to_a_readable_block() {
        let mut block = TermBlock::default();
        let mut random = fastrand::Rng::with_seed(1);
        ["<urn:é", "", "\"text", "_b"].repeat(9).iter().for_each(|term| block.push(term));
        let bytes = block.encode().unwrap();
        assert_eq!(TermBlock::decode(&bytes).unwrap().terms(TermId::from_bits(1), 1).count(), 27);
        for block in (0..5000).filter_map(|_| TermBlock::decode(&mutated(&bytes, &mut random))) {
            assert!(
                (0..block.len()).all(|position| block.span(position).and_then(|span| block.text.get(span)).is_some())
            );
        }
    }
}
