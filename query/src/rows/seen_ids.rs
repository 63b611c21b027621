//! The ids that a search or a `DISTINCT` of one variable has met.

use foldhash::HashSet;
use tropism_storage::TermId;

/// Ids move from the hash set to the bits once that takes no more than this many bits for each.
const BITS_PER_MEMBER: u64 = 512;

/// A hash set that turns into an array of bits when it is dense enough among the dictionary's ids.
#[derive(Default)]
pub(crate) struct SeenIds {
    /// Holds every member that is below its length in bits.
    bits: Vec<u64>,
    hashed: HashSet<TermId>,
    /// The largest dictionary id in `hashed`.
    largest: u64,
}

impl SeenIds {
    /// Makes room for some more ids in one step.
    pub(crate) fn reserve(&mut self, more: usize) {
        if self.bits.is_empty() {
            self.hashed.reserve(more);
        }
    }

    /// Whether the id was new.
    #[inline]
    pub(crate) fn insert(&mut self, id: TermId) -> bool {
        match self.bits.get_mut((id.bits() / 64) as usize) {
            Some(word) => {
                let bit = 1 << (id.bits() % 64);
                let is_new = *word & bit == 0;
                *word |= bit;
                is_new
            }
            None => self.insert_hashed(id),
        }
    }

    fn insert_hashed(&mut self, id: TermId) -> bool {
        if !self.hashed.insert(id) {
            return false;
        }
        if id.is_in_dictionary() {
            self.largest = self.largest.max(id.bits());
        }
        // The density is looked at only when the count doubles, which keeps the cost of moving ids amortized.
        let count = self.hashed.len() as u64;
        if count >= 256
            && count.is_power_of_two()
            && self.largest <= count * BITS_PER_MEMBER + self.bits.len() as u64 * 64
        {
            self.bits.resize(self.bits.len().max((self.largest / 64 + 1) as usize), 0);
            self.hashed.retain(|id| {
                // Inline and local ids lie far beyond the bits, and stay hashed.
                let Some(word) = self.bits.get_mut((id.bits() / 64) as usize) else { return true };
                *word |= 1 << (id.bits() % 64);
                false
            });
        }
        true
    }

    pub(crate) fn contains(&self, id: TermId) -> bool {
        match self.bits.get((id.bits() / 64) as usize) {
            Some(word) => word >> (id.bits() % 64) & 1 == 1,
            None => self.hashed.contains(&id),
        }
    }

    /// How many members are not among the bits.
    pub(crate) fn hashed_len(&self) -> usize {
        self.hashed.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = TermId> {
        let words = (0_u64..).step_by(64).zip(&self.bits).filter(|(_, word)| **word != 0);
        let ids =
            words.flat_map(|(first, word)| (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| first + bit));
        ids.map(TermId::from_bits).chain(self.hashed.iter().copied())
    }

    /// About the most that it takes once it has some more ids.
    pub(crate) fn bytes_with(&self, more: usize) -> usize {
        let wanted = self.hashed.len() + more;
        if wanted <= self.hashed.capacity() {
            self.bytes()
        } else {
            self.bits.capacity() * 8 + (wanted * 8 / 7).next_power_of_two() * 9
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bits.capacity() * 8 + self.hashed.capacity() * 10
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_set_agrees_with_a_hash_set_as_it_turns_into_bits() {
        let ids: Vec<TermId> = (0..3000).map(TermId::local).chain((0..3000).filter_map(TermId::integer)).collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut seen = SeenIds::default();
        let mut model = HashSet::default();
        for _ in 0..20_000 {
            let id = if random.u8(..9) == 0 { TermId::NONE } else { *random.choice(&ids).unwrap() };
            assert_eq!(seen.insert(id), model.insert(id));
        }
        assert!(!seen.bits.is_empty());
        assert!(ids.iter().all(|id| seen.contains(*id) == model.contains(id)));
        assert_eq!(HashSet::from_iter(seen.iter()), model);
    }
}
