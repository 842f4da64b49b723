//! Places a hold, from the key frame that its footage needs.

use std::ops::Range;
use std::time::Duration;

use stagger_model::WallTime;
use stagger_proto::{ask, now, v1};
use tonic::Code;

use crate::play::seek;
use crate::{Client, Error};

/// The newest footage may not be listed yet.
const UNLISTED: Duration = Duration::from_secs(30);

impl Client {
    /// The key frame that the footage at each time needs, if that is stored.
    #[doc(hidden)]
    pub async fn key_frames(
        &self,
        stream: &str,
        times: &[WallTime],
    ) -> Result<Vec<Option<WallTime>>, Error> {
        let (footage, mut found) = (self.locate(stream).await?.surveyed().await, Vec::new());
        for &time in times {
            found.push(seek::start(&footage, time).await.map(|start| start.time.min(time)));
        }
        Ok(found)
    }

    #[doc(hidden)]
    pub async fn hold(
        &self,
        stream: &str,
        range: Range<WallTime>,
        reason: String,
        expires: Option<WallTime>,
        archives: bool,
    ) -> Result<v1::HoldAdded, Error> {
        let (footage, Range { start: from, end: to }) =
            (self.locate(stream).await?.surveyed().await, range);
        let timeline = footage.timeline();
        let may_come = now() - UNLISTED < to || timeline.incomplete;
        if from < to
            && !may_come
            && !timeline.spans.iter().any(|span| span.from < to && from < span.to)
        {
            let why = format!(
                "\"{stream}\" has no footage in that range, so nothing is held; `stagger ls NAME` shows what it has"
            );
            return Err(Error::new(Code::NotFound, why));
        }
        let key_frame = seek::start(&footage, from).await.map(|start| start.time.min(from).0);
        let expires = expires.map(|time| time.0);
        let request = v1::AddHoldRequest {
            name: stream.into(),
            from: from.0,
            to: to.0,
            reason,
            expires,
            key_frame,
            archives,
        };
        Ok(ask!(self.scheduler, add_hold, request).await?)
    }
}
