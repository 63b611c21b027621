//! Decoded blocks and bitmaps, kept within a byte budget.

use std::any::Any;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use lru::LruCache;
use parking_lot::Mutex;

use crate::error::Result;

/// Independent LRU lists, so that concurrent queries seldom meet on a lock.
const STRIPES: usize = 16;
/// What an entry costs beyond its value: the list node, the table slot and the `Arc` header.
const ENTRY_BYTES: usize = 128;

/// A value that knows how much memory it holds.
pub(crate) trait MemorySize: Any + Send + Sync {
    fn bytes(&self) -> usize;
}

/// Names immutable content: the number of the [`CacheHandle`] that it derives from, and which derived value it is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct CacheKey {
    pub source: u64,
    pub variant: [u64; 2],
}

struct CachedValue {
    value: Arc<dyn Any + Send + Sync>,
    bytes: usize,
}

/// The value that a [`CacheHandle`] was last given.
struct RecentHit {
    value: Weak<dyn Any + Send + Sync>,
    /// How far `BlockCache::loaded` may go before the value has to be moved to the front of its list again.
    valid_until: u64,
}

/// One LRU list.
struct CacheStripe {
    entries: LruCache<CacheKey, CachedValue, foldhash::fast::FixedState>,
    bytes: usize,
}

/// The block cache, which all readers of a store share.
pub(crate) struct BlockCache {
    stripes: [Mutex<CacheStripe>; STRIPES],
    stripe_budget: usize,
    /// The part of each stripe's budget that something else uses.
    stripe_reserved: AtomicUsize,
    next_handle: AtomicU64,
    /// The bytes that have ever been put in.
    loaded: AtomicU64,
}

/// The owner of one cache entry. Dropping it drops the entry, so replaced blocks do not crowd out live ones.
pub(crate) struct CacheHandle {
    cache: Arc<BlockCache>,
    number: u64,
    /// While it is valid a hit leaves the list alone, which spares it a shared lock and half a dozen misses of the
    /// processor's cache.
    recent: Mutex<Option<RecentHit>>,
}

impl BlockCache {
    pub(crate) fn new(budget: usize) -> Arc<Self> {
        let stripe =
            |_| Mutex::new(CacheStripe { entries: LruCache::unbounded_with_hasher(Default::default()), bytes: 0 });
        Arc::new(Self {
            stripes: std::array::from_fn(stripe),
            stripe_budget: budget / STRIPES,
            stripe_reserved: 0.into(),
            next_handle: 0.into(),
            loaded: 0.into(),
        })
    }

    /// Handles are numbered in increasing order.
    pub(crate) fn new_handle(self: &Arc<Self>) -> CacheHandle {
        CacheHandle {
            cache: Arc::clone(self),
            number: self.next_handle.fetch_add(1, Ordering::Relaxed),
            recent: Mutex::default(),
        }
    }

    pub(crate) fn budget(&self) -> usize {
        self.stripe_budget * STRIPES
    }

    pub(crate) fn bytes(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.lock().bytes).sum()
    }

    fn stripe(&self, key: CacheKey) -> &Mutex<CacheStripe> {
        // Fibonacci hashing spreads consecutive numbers over the stripes.
        &self.stripes[(key.source.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % STRIPES]
    }

    /// Runs `load` outside the lock. Two threads may both load a missing value; either copy is right.
    pub(crate) fn get_or_load<T: MemorySize>(&self, key: CacheKey, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if let Some(value) = self.get(key) {
            return Ok(value);
        }
        let value = Arc::new(load()?);
        self.put(key, Arc::clone(&value));
        Ok(value)
    }

    pub(crate) fn get<T: MemorySize>(&self, key: CacheKey) -> Option<Arc<T>> {
        Arc::clone(&self.stripe(key).lock().entries.get(&key)?.value).downcast().ok()
    }

    pub(crate) fn put<T: MemorySize>(&self, key: CacheKey, value: Arc<T>) {
        metrics::counter!("tropism_cache_misses_total").increment(1);
        let bytes = value.bytes() + ENTRY_BYTES;
        self.loaded.fetch_add(bytes as u64, Ordering::Relaxed);
        let mut stripe = self.stripe(key).lock();
        stripe.bytes += bytes;
        if let Some(replaced) = stripe.entries.put(key, CachedValue { value, bytes }) {
            stripe.bytes -= replaced.bytes;
        }
        self.evict(&mut stripe);
    }

    /// Leaves `bytes` of the budget, and at most half of it, to something else.
    pub(crate) fn reserve(&self, bytes: usize) {
        let each = (bytes / STRIPES).min(self.stripe_budget / 2);
        // Only a reservation that grows can put a stripe over its budget.
        if self.stripe_reserved.swap(each, Ordering::Relaxed) < each {
            self.stripes.iter().for_each(|stripe| self.evict(&mut stripe.lock()));
        }
    }

    fn evict(&self, stripe: &mut CacheStripe) {
        while stripe.bytes > self.stripe_budget - self.stripe_reserved.load(Ordering::Relaxed)
            && let Some((_, evicted)) = stripe.entries.pop_lru()
        {
            stripe.bytes -= evicted.bytes;
        }
    }
}

impl CacheHandle {
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    fn key(&self) -> CacheKey {
        CacheKey { source: self.number, variant: [0; 2] }
    }

    pub(crate) fn get_or_load<T: MemorySize>(&self, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let loaded = self.cache.loaded.load(Ordering::Relaxed);
        let recent = match &*self.recent.lock() {
            Some(hit) if loaded <= hit.valid_until => hit.value.upgrade(),
            _ => None,
        };
        if let Some(value) = recent.and_then(|value| value.downcast().ok()) {
            return Ok(value);
        }
        let value = self.cache.get_or_load(self.key(), load)?;
        // A value at the front of its list is far from eviction until an eighth of the budget has been loaded.
        let valid_until = loaded + (self.cache.budget() / 8) as u64;
        *self.recent.lock() =
            Some(RecentHit { value: Arc::downgrade(&value) as Weak<dyn Any + Send + Sync>, valid_until });
        Ok(value)
    }
}

impl Drop for CacheHandle {
    fn drop(&mut self) {
        let mut stripe = self.cache.stripe(self.key()).lock();
        if let Some(removed) = stripe.entries.pop(&self.key()) {
            stripe.bytes -= removed.bytes;
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    struct Ballast(usize);

    impl MemorySize for Ballast {
        fn bytes(&self) -> usize {
            self.0
        }
    }

    #[test]
    fn the_cache_stays_within_its_budget_and_forgets_dropped_handles() {
        let cache = BlockCache::new(1 << 20);
        let handles: Vec<_> = (0..1000).map(|_| cache.new_handle()).collect();
        for cache_handle in &handles {
            cache_handle.get_or_load(|| Ok(Ballast(10_000))).unwrap();
            assert!(cache.bytes() <= 1 << 20);
        }
        assert_eq!(handles[999].get_or_load(|| Ok(Ballast(1))).unwrap().0, 10_000);
        assert_eq!(handles[0].get_or_load(|| Ok(Ballast(1))).unwrap().0, 1);
        drop(handles);
        assert_eq!(cache.bytes(), 0);
    }
}
