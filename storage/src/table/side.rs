//! The two ends of a predicate.

/// One end of a predicate.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub enum Side {
    /// The subject.
    Subject,
    /// The object.
    Object,
}

impl Side {
    /// Both sides, in the order of their indexes.
    pub const BOTH: [Self; 2] = [Self::Subject, Self::Object];

    /// The opposite end.
    pub fn other(self) -> Self {
        match self {
            Self::Subject => Self::Object,
            Self::Object => Self::Subject,
        }
    }
}
