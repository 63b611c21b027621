//! Decoded blocks and bitmaps, kept within a byte budget.

use std::any::Any;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use lru::LruCache;
use parking_lot::Mutex;

use crate::Result;

/// Independent LRU lists, so that concurrent queries seldom meet on a lock.
const STRIPES: usize = 16;
/// What an entry costs beyond its value: the list node, the table slot and the `Arc` header.
const ENTRY_BYTES: usize = 128;

/// A value that knows how much memory it holds.
pub(crate) trait Weigh: Any + Send + Sync {
    fn bytes(&self) -> usize;
}

/// Names immutable content: the number of the [`Ticket`] that it derives from, and what was derived.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct CacheKey(pub u64, pub [u64; 2]);

struct Stripe {
    entries: LruCache<CacheKey, (Arc<dyn Any + Send + Sync>, usize), foldhash::fast::FixedState>,
    bytes: usize,
}

pub(crate) struct Cache {
    stripes: [Mutex<Stripe>; STRIPES],
    stripe_budget: usize,
    /// The part of each stripe's budget that something else uses.
    stripe_reserved: AtomicUsize,
    tickets: AtomicU64,
    /// The bytes that have ever been put in.
    loaded: AtomicU64,
}

/// The right to one cache entry. Dropping it drops the entry, so replaced blocks do not crowd out live ones.
pub(crate) struct Ticket {
    cache: Arc<Cache>,
    number: u64,
    /// The value, and how far `Cache::loaded` may go before it has to be moved to the front of its list again. Until
    /// then a hit leaves the list alone, which spares it a shared lock and half a dozen misses of the processor's cache.
    recent: Mutex<Option<(Weak<dyn Any + Send + Sync>, u64)>>,
}

impl Cache {
    pub(crate) fn new(budget: usize) -> Arc<Self> {
        let stripe = |_| Mutex::new(Stripe { entries: LruCache::unbounded_with_hasher(Default::default()), bytes: 0 });
        Arc::new(Self {
            stripes: std::array::from_fn(stripe),
            stripe_budget: budget / STRIPES,
            stripe_reserved: 0.into(),
            tickets: 0.into(),
            loaded: 0.into(),
        })
    }

    /// Tickets are numbered in increasing order.
    pub(crate) fn ticket(self: &Arc<Self>) -> Ticket {
        Ticket {
            cache: Arc::clone(self),
            number: self.tickets.fetch_add(1, Ordering::Relaxed),
            recent: Mutex::default(),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.lock().bytes).sum()
    }

    fn stripe(&self, key: CacheKey) -> &Mutex<Stripe> {
        &self.stripes[(key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % STRIPES]
    }

    /// Runs `load` outside the lock. Two threads may both load a missing value; either copy is right.
    pub(crate) fn get_or_load<T: Weigh>(&self, key: CacheKey, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if let Some(value) = self.get(key) {
            return Ok(value);
        }
        let value = Arc::new(load()?);
        self.put(key, Arc::clone(&value));
        Ok(value)
    }

    pub(crate) fn get<T: Weigh>(&self, key: CacheKey) -> Option<Arc<T>> {
        Arc::clone(&self.stripe(key).lock().entries.get(&key)?.0).downcast().ok()
    }

    pub(crate) fn put<T: Weigh>(&self, key: CacheKey, value: Arc<T>) {
        metrics::counter!("tropism_cache_misses_total").increment(1);
        let bytes = value.bytes() + ENTRY_BYTES;
        self.loaded.fetch_add(bytes as u64, Ordering::Relaxed);
        let mut stripe = self.stripe(key).lock();
        stripe.bytes += bytes;
        if let Some((_, replaced)) = stripe.entries.put(key, (value, bytes)) {
            stripe.bytes -= replaced;
        }
        self.evict(&mut stripe);
    }

    /// Leaves `bytes` of the budget, and at most half of it, to something else.
    pub(crate) fn reserve(&self, bytes: usize) {
        let each = (bytes / STRIPES).min(self.stripe_budget / 2);
        if self.stripe_reserved.swap(each, Ordering::Relaxed) < each {
            self.stripes.iter().for_each(|stripe| self.evict(&mut stripe.lock()));
        }
    }

    fn evict(&self, stripe: &mut Stripe) {
        while stripe.bytes > self.stripe_budget - self.stripe_reserved.load(Ordering::Relaxed)
            && let Some((_, (_, evicted))) = stripe.entries.pop_lru()
        {
            stripe.bytes -= evicted;
        }
    }
}

impl Ticket {
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    fn key(&self) -> CacheKey {
        CacheKey(self.number, [0; 2])
    }

    pub(crate) fn get_or_load<T: Weigh>(&self, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let loaded = self.cache.loaded.load(Ordering::Relaxed);
        let recent =
            self.recent.lock().as_ref().filter(|(_, until)| loaded <= *until).and_then(|(value, _)| value.upgrade());
        if let Some(value) = recent.and_then(|value| value.downcast().ok()) {
            return Ok(value);
        }
        let value = self.cache.get_or_load(self.key(), load)?;
        // That is an eighth of the whole budget.
        let until = loaded + (self.cache.stripe_budget * STRIPES / 8) as u64;
        *self.recent.lock() = Some((Arc::downgrade(&value) as Weak<dyn Any + Send + Sync>, until));
        Ok(value)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut stripe = self.cache.stripe(self.key()).lock();
        if let Some((_, bytes)) = stripe.entries.pop(&self.key()) {
            stripe.bytes -= bytes;
        }
    }
}

/// One reader's recent blocks, in a direct-mapped table that needs no lock. It grows with the reader's misses, since
/// most readers touch very few blocks.
pub(crate) struct Memo<T> {
    entries: Vec<Option<(usize, Arc<T>)>>,
    most: usize,
    misses: usize,
}

impl<T> Memo<T> {
    /// Bounds what one reader can keep alive after the cache has let go of it.
    const MOST: usize = 2048;
    const FIRST: usize = 16;

    pub(crate) fn new(blocks: usize) -> Self {
        let most = blocks.next_power_of_two().min(Self::MOST);
        Self { entries: vec![None; most.min(Self::FIRST)], most, misses: 0 }
    }

    #[cold]
    fn grow(&mut self) {
        let size = (self.entries.len() * 8).min(self.most);
        for (index, block) in std::mem::replace(&mut self.entries, vec![None; size]).into_iter().flatten() {
            self.entries[index & (size - 1)] = Some((index, block));
        }
    }

    #[inline]
    pub(crate) fn get(&mut self, index: usize, load: impl FnOnce() -> Result<Arc<T>>) -> Result<&Arc<T>> {
        if self.misses > self.entries.len() && self.entries.len() < self.most {
            self.grow();
        }
        let mask = self.entries.len() - 1;
        let entry = &mut self.entries[index & mask];
        if entry.as_ref().is_some_and(|(held, _)| *held != index) {
            *entry = None;
        }
        match entry {
            Some((_, block)) => Ok(block),
            None => {
                self.misses += 1;
                Ok(&entry.insert((index, load()?)).1)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Load(usize);

    impl Weigh for Load {
        fn bytes(&self) -> usize {
            self.0
        }
    }

    #[test]
    fn the_cache_stays_within_its_budget_and_forgets_dropped_tickets() {
        let cache = Cache::new(1 << 20);
        let tickets: Vec<_> = (0..1000).map(|_| cache.ticket()).collect();
        for ticket in &tickets {
            ticket.get_or_load(|| Ok(Load(10_000))).unwrap();
            assert!(cache.bytes() <= 1 << 20);
        }
        assert_eq!(tickets[999].get_or_load(|| Ok(Load(1))).unwrap().0, 10_000);
        assert_eq!(tickets[0].get_or_load(|| Ok(Load(1))).unwrap().0, 1);
        drop(tickets);
        assert_eq!(cache.bytes(), 0);
    }
}
