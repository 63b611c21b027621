//! The terms that a query computes, once memory has no room for more.
//!
//! Their text is in small pages on disk. Equal terms must get equal ids, so an index stays in memory, with about six
//! bytes for each term: its page, and some bits of its hash that spare nearly all needless reads.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::HashTable;
use tropism_storage::{ScratchBlock, TermId};

use super::file::SpillFile;
use crate::error::Result;
use crate::memory::MemoryAccount;
use crate::rows::texts::Texts;

/// A term is read with its whole page.
const PAGE_BYTES: usize = 4 << 10;
/// An entry of the index has this many bits of the hash, below the number of the page among those of its segment.
const TAG_BITS: u32 = 10;
/// An entry does not have enough of its hash to be moved, so a full segment is followed by one of twice its size.
const FIRST_SEGMENT_TERMS: usize = 7 << 7;
const MAX_SEGMENT_TERMS: usize = 7 << 15;

#[derive(Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct TermPage {
    texts: Texts,
    ids: Vec<TermId>,
}

struct WrittenPage {
    /// The number of the term after its last.
    end: usize,
    block: ScratchBlock,
}

struct IndexSegment {
    first_page: usize,
    entries: HashTable<u32>,
}

pub(crate) struct SpilledTerms {
    file: Arc<SpillFile>,
    written: Vec<WrittenPage>,
    /// The page that is being filled.
    open: TermPage,
    /// The written page that was read last, with its number. Terms are mostly read in order.
    latest: Option<(usize, TermPage)>,
    segments: Vec<IndexSegment>,
    index_bytes: usize,
    hasher: foldhash::quality::RandomState,
}

/// hashbrown uses the lowest and the highest bits of a hash.
fn tag_of(hash: u64) -> u32 {
    (hash >> 32) as u32 % (1 << TAG_BITS)
}

impl SpilledTerms {
    pub(crate) fn new(file: Arc<SpillFile>) -> Self {
        Self {
            file,
            written: Vec::new(),
            open: TermPage::default(),
            latest: None,
            segments: Vec::new(),
            index_bytes: 0,
            hasher: Default::default(),
        }
    }

    /// The terms are numbered in order of arrival, and this is the next one's number.
    pub(crate) fn len(&self) -> usize {
        self.first_of(self.written.len()) + self.open.ids.len()
    }

    fn first_of(&self, page: usize) -> usize {
        page.checked_sub(1).map_or(0, |before| self.written[before].end)
    }

    fn page(&mut self, number: usize) -> Result<&TermPage> {
        let Some(written) = self.written.get(number) else { return Ok(&self.open) };
        let latest = match self.latest.take() {
            Some(latest @ (own, _)) if own == number => latest,
            _ => (number, self.file.read(written.block)?),
        };
        let (_, page) = self.latest.insert(latest);
        Ok(page)
    }

    /// The text of the term with a number below [`Self::len`].
    pub(crate) fn text(&mut self, number: usize) -> Result<&str> {
        let page = self.written.partition_point(|page| page.end <= number);
        let first = self.first_of(page);
        Ok(self.page(page)?.texts.get(number - first))
    }

    /// The id that a term was pushed with.
    pub(crate) fn find(&mut self, term: &str) -> Result<Option<TermId>> {
        let hash = self.hasher.hash_one(term);
        let mut pages = Vec::new();
        for segment in &self.segments {
            let entries = segment.entries.iter_hash(hash).filter(|entry| **entry % (1 << TAG_BITS) == tag_of(hash));
            pages.extend(entries.map(|entry| segment.first_page + (entry >> TAG_BITS) as usize));
        }
        for page in pages {
            let TermPage { texts, ids } = self.page(page)?;
            if let Some(index) = (0..ids.len()).find(|index| texts.get(*index) == term) {
                return Ok(Some(ids[index]));
            }
        }
        Ok(None)
    }

    fn charge(&mut self, bytes: usize, memory: &MemoryAccount<'_>) -> Result<()> {
        memory.charge_essential(bytes, self.index_bytes).map(|()| self.index_bytes += bytes)
    }

    /// Adds a term that it lacks.
    pub(crate) fn push(&mut self, term: &str, id: TermId, memory: &MemoryAccount<'_>) -> Result<()> {
        let page = self.written.len();
        let capacity = self.segments.last().map_or(0, |last| last.entries.capacity());
        if self.segments.last().is_none_or(|last| last.entries.len() == capacity) {
            let entries = HashTable::with_capacity((2 * capacity).clamp(FIRST_SEGMENT_TERMS, MAX_SEGMENT_TERMS));
            self.charge(entries.allocation_size(), memory)?;
            self.segments.push(IndexSegment { first_page: page, entries });
        }
        if let Some(IndexSegment { first_page, entries }) = self.segments.last_mut() {
            let hash = self.hasher.hash_one(term);
            // The segment has room, so no entry is hashed again.
            entries.insert_unique(hash, ((page - *first_page) as u32) << TAG_BITS | tag_of(hash), |_| 0);
        }
        self.open.texts.push(term);
        self.open.ids.push(id);
        if self.open.texts.bytes() >= PAGE_BYTES {
            self.charge(size_of::<WrittenPage>(), memory)?;
            self.written.push(WrittenPage { end: self.len(), block: self.file.write(&self.open)? });
            self.open = TermPage::default();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::TestStore;

    #[test]
    fn a_term_keeps_one_id_and_its_text_though_most_terms_are_on_disk() {
        let mut store = TestStore::new();
        store.insert(":stored :p :stored");
        store.options.memory = 128 << 10;
        store.options.spill_limit = 1 << 30;
        let context = store.context();
        context.is_running.store(true, std::sync::atomic::Ordering::Relaxed);
        let mut terms = Vec::from_iter((0..4000).map(|n| format!("<urn:{}{n}", "x".repeat(n % 90))));
        terms.push("<urn:stored".into());
        let ids = Vec::from_iter(terms.iter().map(|term| context.intern(term).unwrap()));
        assert!(ids[4000].is_in_dictionary() && !context.spill.summary().is_empty());
        let mut reader = context.reader();
        for (term, id) in terms.iter().zip(ids).rev() {
            assert_eq!(context.intern(term).unwrap(), id);
            assert_eq!(reader.get(id).unwrap(), term);
        }
    }
}
