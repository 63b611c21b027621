//! Ctrl-C and SIGTERM.

use anyhow::{Result, anyhow};

/// Completes at Ctrl-C or SIGTERM.
pub(crate) fn interrupted() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        // The handlers are installed now, so a signal that comes before the first poll is not missed.
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

/// Ends `work` at Ctrl-C or SIGTERM, so that what it has half written is removed.
pub(crate) async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let interrupted = interrupted()?;
    tokio::select! {
        outcome = work => outcome,
        () = interrupted => Err(anyhow!("interrupted")),
    }
}
