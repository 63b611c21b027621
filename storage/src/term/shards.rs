//! Sets of shards.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use super::id::TermId;

/// The most shards that a store can have.
pub const MAX_SHARDS: usize = 64;

/// Some of a store's shards. A quad is on the shard of its subject.
///
/// The bits repeat with the store's shard count, so that the low six bits of an id pick one whatever that count is.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Shards(u64);

impl Shards {
    /// No shard.
    pub const NONE: Self = Self(0);
    /// Every shard.
    pub const ALL: Self = Self(u64::MAX);

    /// The shard with this number, of `count` in all.
    pub fn one(number: usize, count: usize) -> Self {
        // With fewer than 64 shards, each has every `count`th bit.
        Self((number % count..MAX_SHARDS).step_by(count).fold(0, |bits, at| bits | 1 << at))
    }

    /// Whether the shard with this number is among them.
    #[inline]
    pub fn has(self, number: usize) -> bool {
        self.0 >> (number % MAX_SHARDS) & 1 == 1
    }

    /// Whether the shard of this term is among them.
    #[inline]
    pub fn owns(self, term: TermId) -> bool {
        self.has(term.bits() as usize)
    }

    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Their share of all shards.
    pub fn share(self) -> f64 {
        f64::from(self.0.count_ones()) / MAX_SHARDS as f64
    }

    /// Their numbers, of `count` in all.
    pub fn numbers(self, count: usize) -> impl Iterator<Item = usize> + Clone {
        (0..count).filter(move |number| self.has(*number))
    }

    /// Their numbers as text, such as `0-3, 7`.
    pub fn display(self, count: usize) -> impl fmt::Display {
        let numbers: Vec<usize> = self.numbers(count).collect();
        let range = |run: &[usize]| {
            if let [one] = run { one.to_string() } else { format!("{}-{}", run[0], run[run.len() - 1]) }
        };
        numbers.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(", ")
    }
}

impl BitOr for Shards {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Shards {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Shards {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<Self> for Shards {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        sets.into_iter().fold(Self::NONE, Self::bitor)
    }
}
