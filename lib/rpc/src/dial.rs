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

use crate::env::Io;
use crate::liveness::{Activity, MonitoredSocket};
use crate::tls::Tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// An attempt that takes longer than this has outlived its timeout, so nobody was polling it.
const ABANDONED_AFTER: Duration = Duration::from_secs(4);

/// A peer that has vanished without closing its connection is noticed in about this time.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(8);

/// A channel that connects to `url` on first use, and again after each failure.
pub fn channel(endpoint: &Endpoint, url: String, tls: Tls, activity: Activity) -> Channel {
    endpoint.connect_with_connector_lazy(tower::service_fn(move |uri: http::Uri| {
        let url = url.clone();
        let tls = tls.clone();
        let activity = activity.clone();
        async move {
            redial_if_abandoned(|| dial(uri.clone(), &url, &tls, &activity))
                .await
                .map(TokioIo::new)
        }
    }))
}

/// Opens one connection, with TLS if `url` is `https`.
async fn dial(
    uri: http::Uri,
    url: &str,
    tls: &Tls,
    activity: &Activity,
) -> io::Result<Box<dyn Io>> {
    #[cfg(feature = "sim")]
    if let Some(emulated) = crate::env::EMULATED.get() {
        return emulated.dial(crate::url::host_and_port(url)).await;
    }
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    // The connector divides this timeout among the addresses of a host name.
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let stream = connector
        .oneshot(uri)
        .map_err(io::Error::other)
        .await?
        .into_inner();
    let socket = MonitoredSocket::new(stream, Arc::new(SILENCE_TIMEOUT.into()), activity.clone());
    if url.starts_with("https") {
        Ok(Box::new(tls.connect(url, socket).await?))
    } else {
        Ok(Box::new(socket))
    }
}

/// Runs `dial` with a timeout, and runs it once more if the attempt was abandoned on the way.
///
/// When its caller gives up, a channel stops polling the attempt, and hands the outcome to the next
/// caller, however much later. A node that was down then would seem to be down still.
async fn redial_if_abandoned<T, F>(dial: impl Fn() -> F) -> io::Result<T>
where
    F: Future<Output = io::Result<T>>,
{
    let started = Instant::now();
    let mut outcome = timeout(CONNECT_TIMEOUT, dial()).await;
    if started.elapsed() > ABANDONED_AFTER {
        outcome = timeout(CONNECT_TIMEOUT, dial()).await;
    }
    outcome.unwrap_or_else(|_| Err(io::Error::new(io::ErrorKind::TimedOut, "no answer")))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_an_abandoned_attempt_is_made_again() {
        for (pause, succeeds) in [(Duration::ZERO, false), (ABANDONED_AFTER * 10, true)] {
            let is_up = Cell::new(false);
            let mut attempt = std::pin::pin!(redial_if_abandoned(|| {
                let was_up = is_up.get();
                async move {
                    sleep(CONNECT_TIMEOUT / 2).await;
                    was_up
                        .then_some(())
                        .ok_or(io::ErrorKind::ConnectionRefused.into())
                }
            }));
            assert!(timeout(CONNECT_TIMEOUT / 4, &mut attempt).await.is_err());
            is_up.set(true);
            sleep(pause).await;
            assert_eq!(attempt.await.is_ok(), succeeds);
        }
    }
}
