//! The 64-bit id of a term.

use std::fmt;

/// A term as a number: four bits of type, then a dictionary number or an inline value.
///
/// A dictionary number is `sequence * shards + shard`, so the shard follows from the id and ids stay dense.
/// The order of ids is unrelated to the order of terms, except among inline integers.
#[derive(
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct TermId(u64);

/// The bits above this say what type of id it is.
pub(super) const TYPE_SHIFT: u32 = 60;
pub(super) const PAYLOAD: u64 = (1 << TYPE_SHIFT) - 1;
const LOCAL: u64 = 15 << TYPE_SHIFT;
const ALIAS: u64 = 14 << TYPE_SHIFT;
/// An alias has its predicate in this many bits, and its number in the rest.
const ALIASED_BITS: u32 = 36;

impl TermId {
    /// No term: an unbound variable, or the default graph in a graph column.
    pub const NONE: Self = Self(0);
    /// The numbers of aliases repeat after this many.
    pub const ALIASES: u64 = 1 << (TYPE_SHIFT - ALIASED_BITS);

    /// The reverse of [`Self::bits`].
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The id as a plain number, for hashing and bit sets.
    #[inline]
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// Whether this is [`Self::NONE`].
    #[inline]
    pub const fn is_none(self) -> bool {
        self.0 == 0
    }

    /// Whether the dictionary holds this term's text.
    #[inline]
    pub const fn is_in_dictionary(self) -> bool {
        // The id 0 wraps around, so one comparison leaves out both it and the other types.
        self.0.wrapping_sub(1) < PAYLOAD
    }

    /// An id that no store contains, for the `index`th term that one query makes up.
    pub const fn local(index: usize) -> Self {
        Self(LOCAL | index as u64)
    }

    /// An id that no store contains, for a table that has some rows of this predicate. See [`crate::Aliases`].
    pub fn alias(self, number: u64) -> Option<Self> {
        (self.0 >> ALIASED_BITS == 0).then_some(Self(ALIAS | (number % Self::ALIASES) << ALIASED_BITS | self.0))
    }

    /// The predicate and the number given to [`Self::alias`].
    #[inline]
    pub fn as_alias(self) -> Option<(Self, u64)> {
        let predicate = Self(self.0 % (1 << ALIASED_BITS));
        (self.0 & !PAYLOAD == ALIAS).then_some((predicate, (self.0 & PAYLOAD) >> ALIASED_BITS))
    }

    /// The index given to [`Self::local`].
    #[inline]
    pub const fn as_local(self) -> Option<usize> {
        if self.0 >= LOCAL { Some((self.0 & PAYLOAD) as usize) } else { None }
    }
}

impl fmt::Debug for TermId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:x}", self.0)
    }
}
