//! How the receiver of rows tells their producer to stop.

use crate::error::{Error, Result};

/// Why the receiver of rows wants no more.
pub(crate) enum Halt {
    /// It has what it needs, as a `LIMIT` or an `ASK` may.
    Enough,
    /// The error is boxed, since a [`Flow`] is returned for every batch and often for every row.
    Failed(Box<Error>),
}

/// Whether to go on producing rows. It is a `Result`, so that `?` stops the producer.
pub(crate) type Flow = Result<(), Halt>;

impl<E: Into<Error>> From<E> for Halt {
    #[cold]
    fn from(error: E) -> Self {
        Self::Failed(Box::new(error.into()))
    }
}

/// The failure in a flow, if there is one. Having enough is none.
pub(crate) fn into_result(flow: Flow) -> Result<()> {
    match flow {
        Err(Halt::Failed(error)) => Err(*error),
        Ok(()) | Err(Halt::Enough) => Ok(()),
    }
}
