//! Where to look for a term among the cached pages of other nodes' terms.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64;

use crate::term::id::TermId;

/// A slot has an id in this many bits, and the top of its term's hash in the rest.
const ID_BITS: u32 = 40;
const ID_MASK: u64 = (1 << ID_BITS) - 1;

type HintBucket = [AtomicU64; 4];

/// A table of fixed size from hashes to ids. It may forget any, and what it says must be checked against the text.
pub(crate) struct TermHints {
    count: usize,
    /// Only a member of a cluster needs them.
    buckets: OnceLock<Box<[HintBucket]>>,
}

impl TermHints {
    pub(crate) fn new(bytes: usize) -> Self {
        Self { count: (bytes / size_of::<HintBucket>()).max(1), buckets: OnceLock::new() }
    }

    /// A term's bucket, and its fingerprint there. The low bits of the hash are passed over, since they pick the shard.
    fn locate(&self, term: &str) -> (&HintBucket, u64) {
        let buckets =
            self.buckets.get_or_init(|| std::iter::repeat_with(HintBucket::default).take(self.count).collect());
        let hash = xxh3_64(term.as_bytes());
        (&buckets[((hash & ID_MASK) >> 6) as usize % self.count], hash & !ID_MASK)
    }

    pub(crate) fn insert(&self, term: &str, id: TermId) {
        let (bucket, fingerprint) = self.locate(term);
        let entry = fingerprint | id.bits() & ID_MASK;
        let free = bucket.iter().find(|slot| [0, entry].contains(&slot.load(Relaxed)));
        // In a full bucket the fingerprint picks the entry to forget.
        free.unwrap_or(&bucket[(fingerprint >> ID_BITS) as usize % bucket.len()]).store(entry, Relaxed);
    }

    pub(crate) fn guess(&self, term: &str) -> Option<TermId> {
        let (bucket, fingerprint) = self.locate(term);
        let entry = bucket
            .iter()
            .map(|slot| slot.load(Relaxed))
            .find(|entry| *entry != 0 && entry & !ID_MASK == fingerprint)?;
        Some(TermId::from_bits(entry & ID_MASK))
    }
}
