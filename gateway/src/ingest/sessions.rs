//! Lets a source resume its feed on a new call, while the old call may still look alive.
//!
//! The gRPC service owns the table. An entry lasts until its recording has finished or failed.

use std::collections::HashMap;
use std::sync::Mutex;

use stagger_model::SessionId;
use stagger_rpc::lock;
use tokio_util::sync::{CancellationToken, DropGuard};

/// The running feeds that can be resumed, by the name of their stream and their session.
#[derive(Debug, Default)]
pub struct FeedSessions(Mutex<HashMap<(String, SessionId), RunningFeed>>);

#[derive(Debug)]
struct RunningFeed {
    /// Cancelled to make the feed stop receiving.
    stop: CancellationToken,
    /// Cancelled once the feed has stored all that it received, or has failed.
    finished: CancellationToken,
}

impl FeedSessions {
    /// Registers a feed, which must stop when `stop` is cancelled, and keep the returned guard
    /// until it has finished.
    ///
    /// If the session is running already, its source has given up on that call. The old feed is
    /// stopped and awaited, so that the new one learns truly how far the footage is stored.
    pub async fn take_over(
        &self,
        stream: &str,
        session: Option<SessionId>,
        stop: CancellationToken,
    ) -> DropGuard {
        let finished = CancellationToken::new();
        let guard = finished.clone().drop_guard();
        let previous = {
            let mut feeds = lock(&self.0);
            feeds.retain(|_, feed| !feed.finished.is_cancelled());
            session.and_then(|session| {
                feeds.insert((stream.into(), session), RunningFeed { stop, finished })
            })
        };
        if let Some(previous) = previous {
            previous.stop.cancel();
            previous.finished.cancelled().await;
        }
        guard
    }
}
