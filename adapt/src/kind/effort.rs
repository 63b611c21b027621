//! A bound on the work and the memory of an estimate, a build or a patch.

use tropism_query::Cancellation;

/// About how long one unit takes.
const SECONDS_PER_UNIT: f64 = 20e-9;
/// Cancellation is checked once in `2^CHECK_BITS` units, about a millisecond.
const CHECK_BITS: u32 = 16;
/// The memory for work that is given no other bound, such as a patch within a query.
const DEFAULT_MEMORY: usize = 4 << 20;
/// The effort of changing one row of a run, with that of merging the patch for the next reader.
pub(crate) const PATCH_EFFORT: usize = 16;

/// Why a table could not be made.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BuildError {
    #[error("it takes too much work")]
    TooMuchWork,
    #[error("the node is stopping")]
    Cancelled,
    /// The data does not suit the kind, for this reason.
    #[error("{0}")]
    Unsuitable(&'static str),
    #[error(transparent)]
    Storage(#[from] tropism_storage::Error),
}

impl BuildError {
    /// Whether the table is not to blame, so that a later try may succeed.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Cancelled => true,
            Self::Storage(error) => error.is_unavailable(),
            Self::TooMuchWork | Self::Unsuitable(_) => false,
        }
    }
}

/// The work that may still be done. A unit is one lookup, or one row read or written.
pub(crate) struct Effort {
    pub left: u64,
    /// The most bytes that the work may hold at once.
    pub memory: usize,
    /// Whether a query waits for the work.
    pub is_in_query: bool,
    cancellation: Option<Cancellation>,
}

impl Effort {
    pub(crate) fn of(units: u64, cancellation: Option<&Cancellation>) -> Self {
        Self { left: units, memory: DEFAULT_MEMORY, is_in_query: false, cancellation: cancellation.cloned() }
    }

    pub(crate) fn in_query(self) -> Self {
        Self { is_in_query: true, ..self }
    }

    pub(crate) fn within(self, memory: usize) -> Self {
        Self { memory, ..self }
    }

    /// A bound of its own for one piece of the work, whose units are not taken from these.
    pub(crate) fn part(&self, units: u64) -> Self {
        Self::of(units, self.cancellation.as_ref()).within(self.memory)
    }

    /// For what cannot be spilled to disk.
    #[inline]
    pub(crate) fn check_memory(&self, bytes: usize) -> Result<(), BuildError> {
        if bytes <= self.memory {
            Ok(())
        } else {
            Err(BuildError::Unsuitable("it needs more memory than a build may have"))
        }
    }

    pub(crate) fn cancellation(&self) -> Cancellation {
        self.cancellation.clone().unwrap_or_default()
    }

    /// About how long so many units take.
    pub(crate) fn seconds(units: u64) -> f64 {
        units as f64 * SECONDS_PER_UNIT
    }

    /// Fails once the units have run out, or soon after the work is cancelled.
    #[inline]
    pub(crate) fn spend(&mut self, units: usize) -> Result<(), BuildError> {
        let before = self.left;
        self.left = before.checked_sub(units as u64).ok_or(BuildError::TooMuchWork)?;
        let is_check_due = before >> CHECK_BITS != self.left >> CHECK_BITS;
        if is_check_due && self.cancellation.as_ref().is_some_and(|cancellation| cancellation.check().is_err()) {
            return Err(BuildError::Cancelled);
        }
        Ok(())
    }
}
