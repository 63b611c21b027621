//! Where to look for a term among the cached pages of other nodes' terms.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64;

use crate::TermId;

/// A slot has an id in this many bits, and the top of its term's hash in the rest.
const ID_BITS: u32 = 40;
const ID_MASK: u64 = (1 << ID_BITS) - 1;

type Bucket = [AtomicU64; 4];

/// A table of fixed size from hashes to ids. It may forget any, and what it says must be checked against the text.
pub(crate) struct Hints {
    count: usize,
    /// Only a member of a cluster needs them.
    buckets: OnceLock<Box<[Bucket]>>,
}

impl Hints {
    pub(crate) fn new(bytes: usize) -> Self {
        Self { count: (bytes / size_of::<Bucket>()).max(1), buckets: OnceLock::new() }
    }

    /// A term's bucket, and its mark there. The low bits of the hash are passed over, since they pick the shard.
    fn place(&self, term: &str) -> (&Bucket, u64) {
        let buckets = self.buckets.get_or_init(|| std::iter::repeat_with(Bucket::default).take(self.count).collect());
        let hash = xxh3_64(term.as_bytes());
        (&buckets[((hash & ID_MASK) >> 6) as usize % self.count], hash & !ID_MASK)
    }

    pub(super) fn note(&self, term: &str, id: TermId) {
        let (bucket, mark) = self.place(term);
        let entry = mark | id.bits() & ID_MASK;
        let free = bucket.iter().find(|slot| [0, entry].contains(&slot.load(Relaxed)));
        free.unwrap_or(&bucket[(mark >> ID_BITS) as usize % bucket.len()]).store(entry, Relaxed);
    }

    pub(super) fn guess(&self, term: &str) -> Option<TermId> {
        let (bucket, mark) = self.place(term);
        let entry =
            bucket.iter().map(|slot| slot.load(Relaxed)).find(|entry| *entry != 0 && entry & !ID_MASK == mark)?;
        Some(TermId::from_bits(entry & ID_MASK))
    }
}
