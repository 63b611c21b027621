//! Lets a caller give up a long write or scan.

use std::sync::Arc;

use crate::error::{ErrorKind, Result};

/// Tells a write whether its caller has given it up. The default never does.
#[derive(Clone, Default)]
pub struct CancelToken {
    is_cancelled: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
}

impl CancelToken {
    /// A token that is cancelled once `is_cancelled` is true.
    pub fn when(is_cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { is_cancelled: Some(Arc::new(is_cancelled)) }
    }

    /// Fails if it is cancelled.
    pub fn check(&self) -> Result<()> {
        match &self.is_cancelled {
            Some(is_cancelled) if is_cancelled() => Err(ErrorKind::Cancelled.into()),
            _ => Ok(()),
        }
    }
}
