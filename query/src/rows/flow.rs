//! How the receiver of rows tells their producer to stop.

use crate::error::{Error, Result};

/// Why an operator wants no more rows.
pub(crate) enum Halt {
    Enough,
    Failed(Box<Error>),
}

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
