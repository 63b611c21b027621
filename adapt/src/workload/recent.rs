//! A segmented LRU map: a flood of keys that come once pushes out no key that repeats.

use std::hash::Hash;
use std::num::NonZeroUsize;

use lru::LruCache;

const MAX_SEEN_ONCE: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const MAX_REPEATED: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

pub(super) struct SegmentedLru<K, V> {
    seen_once: LruCache<K, V>,
    repeated: LruCache<K, V>,
}

impl<K: Hash + Eq, V: Default> SegmentedLru<K, V> {
    /// `repeated` has the latest first.
    pub(super) fn new(repeated: impl DoubleEndedIterator<Item = (K, V)>) -> Self {
        let mut map = Self { seen_once: LruCache::sparse(MAX_SEEN_ONCE), repeated: LruCache::sparse(MAX_REPEATED) };
        for (key, value) in repeated.rev() {
            map.repeated.put(key, value);
        }
        map
    }

    /// Counts a sighting of `key`, and returns its value.
    pub(super) fn touch(&mut self, key: K) -> &mut V {
        match self.repeated.pop(&key).or_else(|| self.seen_once.pop(&key)) {
            Some(known) => self.repeated.get_or_insert_mut(key, || known),
            None => self.seen_once.get_or_insert_mut(key, V::default),
        }
    }

    pub(super) fn peek(&self, key: &K) -> Option<&V> {
        self.repeated.peek(key).or_else(|| self.seen_once.peek(key))
    }

    pub(super) fn peek_mut(&mut self, key: &K) -> Option<&mut V> {
        self.repeated.peek_mut(key).or_else(|| self.seen_once.peek_mut(key))
    }

    /// The keys that have been seen more than once, the latest first.
    pub(super) fn repeated(&self) -> impl Iterator<Item = (&K, &V)> {
        self.repeated.iter()
    }

    pub(super) fn len(&self) -> usize {
        self.seen_once.len() + self.repeated.len()
    }

    #[cfg(test)]
    pub(super) const MAX_SEEN_ONCE: usize = MAX_SEEN_ONCE.get();
}
