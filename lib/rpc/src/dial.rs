//! Opens the connection under a channel, whenever that needs one.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, timeout};
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use crate::env::{EMULATED, Wire};
use crate::tls::{Tls, place_of};
use crate::watched::{Activity, Watched};

const PATIENCE: Duration = Duration::from_secs(3);
/// An attempt that ends later than this after it began was left lying.
const STALE: Duration = Duration::from_secs(4);

/// A peer that has vanished without closing its connection is noticed in about this time.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(8);

/// It connects to `url` on first use.
pub fn channel(endpoint: &Endpoint, url: String, tls: Tls, activity: Activity) -> Channel {
    endpoint.connect_with_connector_lazy(tower::service_fn(move |uri: http::Uri| {
        let (url, tls) = (url.clone(), tls.clone());
        let activity = activity.clone();
        async move {
            fresh(|| dial(uri.clone(), &url, &tls, &activity))
                .await
                .map(TokioIo::new)
        }
    }))
}

async fn dial(
    uri: http::Uri,
    url: &str,
    tls: &Tls,
    activity: &Activity,
) -> io::Result<Box<dyn Wire>> {
    if let Some(world) = EMULATED.get() {
        return world.dial(place_of(url)).await;
    }
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    // It shares this out among the addresses of a name.
    connector.set_connect_timeout(Some(PATIENCE));
    let stream = connector
        .oneshot(uri)
        .map_err(io::Error::other)
        .await?
        .into_inner();
    let socket = Watched::new(stream, Arc::new(SILENCE_TIMEOUT.into()), activity.clone());
    if url.starts_with("https") {
        Ok(Box::new(tls.connect(url, socket).await?))
    } else {
        Ok(Box::new(socket))
    }
}

/// A channel leaves an attempt lying if its caller gives up, and hands the outcome to the next
/// caller, however much later. A node that was down then would seem to be down still.
async fn fresh<T, F>(dial: impl Fn() -> F) -> io::Result<T>
where
    F: Future<Output = io::Result<T>>,
{
    let began = Instant::now();
    let mut outcome = timeout(PATIENCE, dial()).await;
    if began.elapsed() > STALE {
        outcome = timeout(PATIENCE, dial()).await;
    }
    outcome.unwrap_or_else(|_| Err(io::Error::new(io::ErrorKind::TimedOut, "no answer")))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_attempt_that_was_left_lying_is_made_again_and_no_other_is() {
        for (pause, succeeds) in [(Duration::ZERO, false), (STALE * 10, true)] {
            let is_up = Cell::new(false);
            let mut attempt = std::pin::pin!(fresh(|| {
                let was_up = is_up.get();
                async move {
                    sleep(PATIENCE / 2).await;
                    was_up
                        .then_some(())
                        .ok_or(io::ErrorKind::ConnectionRefused.into())
                }
            }));
            assert!(timeout(PATIENCE / 4, &mut attempt).await.is_err());
            is_up.set(true);
            sleep(pause).await;
            assert_eq!(attempt.await.is_ok(), succeeds);
        }
    }
}
