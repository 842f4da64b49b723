//! Ctrl-C and SIGTERM: the first asks for a clean stop, and the second does not wait for it.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::embedding::Embedding;

/// Returns a token that the first signal cancels.
pub fn stop_requested() -> io::Result<CancellationToken> {
    if let Some(embedding) = Embedding::current() {
        return Ok(embedding.stop.clone());
    }
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let stop = CancellationToken::new();
    let requested = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if requested.is_cancelled() {
                std::process::exit(1);
            }
            requested.cancel();
        }
    });
    Ok(stop)
}

/// Ends the process `delay` after a stop was asked for, in case its main thread is stuck in a write.
pub fn exit_after_stop(stop: CancellationToken, delay: std::time::Duration) {
    if Embedding::current().is_some() {
        return;
    }
    tokio::spawn(async move {
        stop.cancelled().await;
        tokio::time::sleep(delay).await;
        std::process::exit(0);
    });
}
