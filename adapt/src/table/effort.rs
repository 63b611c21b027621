//! A bound on the work of an estimate, a build or a patch.

use tropism_query::Cancellation;

/// About how long one unit takes.
const SECONDS_PER_UNIT: f64 = 20e-9;

/// Why a table could not be made.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error("it takes too much work")]
    TooMuch,
    #[error("the node is stopping")]
    Cancelled,
    #[error("{0}")]
    Unfit(&'static str),
    #[error(transparent)]
    Storage(#[from] tropism_storage::Error),
}

impl Stop {
    /// Whether the table is not to blame, so that a later try may succeed.
    pub(crate) fn passes(&self) -> bool {
        matches!(self, Self::Cancelled) || matches!(self, Self::Storage(error) if error.is_unavailable())
    }
}

/// A unit is one lookup, or one row read or written.
pub(crate) struct Effort {
    pub left: u64,
    cancellation: Option<Cancellation>,
}

impl Effort {
    pub(crate) fn of(units: u64, cancellation: Option<&Cancellation>) -> Self {
        Self { left: units, cancellation: cancellation.cloned() }
    }

    pub(crate) fn cancellation(&self) -> Cancellation {
        self.cancellation.clone().unwrap_or_default()
    }

    pub(crate) fn seconds(units: u64) -> f64 {
        units as f64 * SECONDS_PER_UNIT
    }

    #[inline]
    pub(crate) fn spend(&mut self, units: usize) -> Result<(), Stop> {
        let before = self.left;
        self.left = before.checked_sub(units as u64).ok_or(Stop::TooMuch)?;
        let is_due = before >> 16 != self.left >> 16;
        if is_due && self.cancellation.as_ref().is_some_and(|cancellation| cancellation.check().is_err()) {
            return Err(Stop::Cancelled);
        }
        Ok(())
    }
}
