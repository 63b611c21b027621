//! Consecutive terms of one shard. One that has been swept away is empty.

use std::cell::RefCell;
use std::sync::OnceLock;

use oxrdf::vocab::xsd;

use crate::cache::block_cache::MemorySize;
use crate::error::{ErrorKind, Result};
use crate::record::archive;
use crate::term::id::TermId;
use crate::term::view::{TermKind, TermView};

const ZSTD_LEVEL: i32 = 1;

#[derive(Clone, Default)]
pub(super) struct TermBlock {
    text: String,
    ends: Vec<usize>,
    /// By position. They lie close together, so a kind is told with no miss of the processor's cache on the text.
    kinds: Vec<Option<TermKind>>,
    /// A bit for each kind that it has.
    kind_bits: u8,
    /// See [`Self::irregular_terms`].
    irregular_terms: OnceLock<Box<[u32]>>,
    /// See [`Self::numbers`].
    numbers: OnceLock<Box<[f64]>>,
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

/// Whether a change of case can make a letter several, or one of ASCII. A search for a text's letters in each of
/// their cases does not find those: `ß`, for one, becomes `SS`.
pub fn has_irregular_case(letter: char) -> bool {
    !letter.is_ascii()
        && ("ẞıſ\u{212a}".contains(letter) || letter.to_lowercase().len() > 1 || letter.to_uppercase().len() > 1)
}

fn spelled_number(term: &str) -> Option<f64> {
    let TermView::Typed { value, datatype } = TermView::of(term) else { return None };
    let number: f64 =
        if datatype == xsd::FLOAT.as_str() { value.parse::<f32>().ok()?.into() } else { value.parse().ok()? };
    // NaN sorts after every other number.
    Some(if number.is_nan() { f64::INFINITY } else { number })
}

impl TermBlock {
    pub(super) fn text_bytes(&self) -> usize {
        self.text.len()
    }

    pub(super) fn push(&mut self, term: &str) {
        self.text.push_str(term);
        self.ends.push(self.text.len());
        self.push_kind((!term.is_empty()).then(|| TermKind::of(term)));
        self.numbers.take();
        self.irregular_terms.take();
    }

    fn push_kind(&mut self, kind: Option<TermKind>) {
        self.kinds.push(kind);
        self.kind_bits |= kind.map_or(0, |kind| 1 << kind as u8);
    }

    #[inline]
    pub(super) fn kind(&self, position: usize) -> Option<TermKind> {
        *self.kinds.get(position)?
    }

    /// The positions of the terms that have a letter of [`has_irregular_case`]. They stay in the cache with the block.
    pub(super) fn irregular_terms(&self) -> &[u32] {
        let is_irregular = |term: &str| !term.is_ascii() && term.chars().any(has_irregular_case);
        let positions = 0..self.len() as u32;
        self.irregular_terms
            .get_or_init(|| positions.filter(|at| self.get(*at as usize).is_some_and(is_irregular)).collect())
    }

    pub(super) fn has_kind(&self, kind: TermKind) -> bool {
        self.kind_bits >> kind as u8 & 1 == 1
    }

    /// By position, the nearest double of each typed literal that spells a number, and NaN for any other term. It is
    /// empty if there is no such literal. They are parsed once, and stay in the cache with the block.
    pub(super) fn numbers(&self) -> &[f64] {
        if !self.has_kind(TermKind::Typed) {
            return &[];
        }
        let number = |position| self.get(position).and_then(spelled_number).unwrap_or(f64::NAN);
        self.numbers.get_or_init(|| {
            let numbers: Box<[f64]> = (0..self.len()).map(number).collect();
            if numbers.iter().all(|number| number.is_nan()) { Box::default() } else { numbers }
        })
    }

    /// The position of the term that has this byte of the text.
    pub(super) fn position_at(&self, byte: usize) -> usize {
        self.ends.partition_point(|end| *end <= byte)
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
        let is_sound = ends.iter().all(|end| text.is_char_boundary(*end));
        let mut block = is_sound.then(|| Self { ends, text, ..Self::default() })?;
        block.kinds.reserve_exact(block.len());
        for position in 0..block.len() {
            block.push_kind(block.get(position).map(TermKind::of));
        }
        Some(block)
    }
}

impl MemorySize for TermBlock {
    fn bytes(&self) -> usize {
        // The numbers are counted before they are parsed, since the cache weighs a value only once.
        let numbers = if self.has_kind(TermKind::Typed) { self.len() * size_of::<f64>() } else { 0 };
        self.text.capacity() + self.ends.capacity() * size_of::<usize>() + self.kinds.capacity() + numbers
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
