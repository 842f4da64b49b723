//! Places holds, which reach back to the key frame that their footage needs.

use std::time::Duration;

use stagger_model::WallTime;
use stagger_proto::v1;
use stagger_rpc::{call, now};
use tonic::Code;

use crate::play::seek;
use crate::{Client, Error};

/// Footage newer than this may exist and not be listed yet.
const LISTING_DELAY: Duration = Duration::from_secs(30);

#[cfg(feature = "internal")]
impl Client {
    /// For each of `times`, finds the time from which footage must be kept in order to decode it.
    /// `None` where there is no footage at or after that time.
    pub async fn key_frames(
        &self,
        stream: &str,
        times: &[WallTime],
    ) -> Result<Vec<Option<WallTime>>, Error> {
        let index = self.locate(stream).await?.query_all_disks().await;
        let mut found = Vec::new();
        for &time in times {
            let start = seek::start(&index, time).await;
            found.push(start.map(|start| start.time.min(time)));
        }
        Ok(found)
    }

    /// Places the hold that `request` describes. Fails if the range has no footage and never will.
    pub async fn place_hold(
        &self,
        mut request: v1::AddHoldRequest,
    ) -> Result<v1::HoldAdded, Error> {
        let index = self.locate(&request.name).await?.query_all_disks().await;
        let from = WallTime(request.from);
        let to = WallTime(request.to);
        let timeline = index.timeline();
        let has_footage = timeline
            .spans
            .iter()
            .any(|span| span.from < to && from < span.to);
        let is_finished =
            index.stream.kind() == v1::StreamKind::Clip && index.stream.state != "importing";
        let may_come = !is_finished && now() - LISTING_DELAY < to;
        let is_hidden = index.may_hide(from, to);
        if from < to && !has_footage && !may_come && !is_hidden {
            let why = format!(
                "\"{}\" has no footage in that range, so nothing is held; `stagger ls NAME` \
                 shows what it has",
                request.name
            );
            return Err(Error::new(Code::NotFound, why));
        }
        request.key_frame = seek::start(&index, from)
            .await
            .map(|start| start.time.min(from).0);
        Ok(call!(self.cluster.scheduler(), add_hold, request).await?)
    }
}
