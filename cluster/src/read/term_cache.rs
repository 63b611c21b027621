//! The ids of other nodes' terms that queries have named, so that a query which comes again need not ask for them.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use tropism_storage::{TermId, Version};

use crate::store::versions::RetainedVersion;

const MAX_TERMS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
/// Longer terms are not worth remembering the ids of.
const MAX_TERM_BYTES: usize = 512;

struct CachedTermId {
    id: TermId,
    /// A version that has the term. An earlier one may not.
    since: Version,
    /// That version's era. In a later one the term may have been swept.
    era: u64,
}

/// It forgets the terms that were used least recently.
pub(crate) struct TermIdCache {
    ids: Mutex<LruCache<Box<str>, CachedTermId>>,
}

impl TermIdCache {
    pub(crate) fn new() -> Self {
        Self { ids: Mutex::new(LruCache::sparse(MAX_TERMS)) }
    }

    /// The id of each term as of a version, or [`TermId::NONE`] where it is not known.
    pub(crate) fn get_all<'a>(&self, terms: impl Iterator<Item = &'a str>, at: &RetainedVersion) -> Vec<TermId> {
        let mut ids = self.ids.lock();
        let get = |term| match ids.get::<str>(term) {
            Some(cached) if cached.since <= at.version && cached.era == at.era => cached.id,
            _ => TermId::NONE,
        };
        terms.map(get).collect()
    }

    /// Remembers the id that a term has in a committed version.
    pub(crate) fn insert(&self, term: &str, id: TermId, at: &RetainedVersion) {
        if term.len() <= MAX_TERM_BYTES {
            self.ids.lock().put(term.into(), CachedTermId { id, since: at.version, era: at.era });
        }
    }
}
