//! What leaves the site with its signature: links to footage, and manifests of exports.

use std::time::Duration;

use stagger_model::footage::export::{Absence, Contents};
use stagger_model::types::access::{Holder, Right};
use stagger_model::{StreamId, StreamName, WallTime};
use stagger_node::manifest::{Gap, Source, SourceKind, Statement, stated};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::{invalid, now};
use tonic::Status;

use super::State;
use super::grants::terms;
use crate::catalog::takes::Takes;

/// A link ends only with the token that made it, so none lasts longer.
const LONGEST_LINK: Duration = Duration::from_secs(366 * 24 * 3600);
/// A viewer's link lasts as long as its footage plays, up to this.
const LONGEST_VIEWERS_RANGE: Duration = Duration::from_secs(25 * 3600);
/// A viewer's link lasts this much longer than its footage plays.
const VIEWERS_LEEWAY: Duration = Duration::from_secs(3660);
/// A range that ends this little ahead ends now, by a clock that is a little fast.
const CLOCK_SKEW: Duration = Duration::from_secs(10);
/// A browser has this long to begin a download.
const DOWNLOAD_LIFE: Duration = Duration::from_secs(600);

fn check_viewers_link(from: WallTime, to: WallTime, expires: WallTime) -> Result<(), Status> {
    if now() + CLOCK_SKEW < to {
        Err(Status::permission_denied(
            "a viewer's link is only for footage that is already recorded; end the range by now, or ask an operator",
        ))
    } else if now() + to.since(from).min(LONGEST_VIEWERS_RANGE) + VIEWERS_LEEWAY < expires {
        Err(Status::permission_denied(
            "a viewer's link lasts at most an hour longer than its range; choose an hour, or ask an operator",
        ))
    } else {
        Ok(())
    }
}

impl State {
    pub fn share(
        &self,
        name: &StreamName,
        request: &v1::ShareRequest,
        holder: &Holder,
    ) -> Result<v1::Shared, Status> {
        let from = WallTime(request.from);
        // A download is not entered as a link, so it must not reach into the future.
        let to = WallTime(request.to).min(if request.is_download {
            now()
        } else {
            WallTime::MAX
        });
        let (access, expires) = match request.is_download {
            true => (v1::Access::Download, now() + DOWNLOAD_LIFE),
            false => (v1::Access::Share, WallTime(request.expires)),
        };
        if to <= from {
            return Err(invalid("the range ends before it begins; swap its ends"));
        } else if !(now()..now() + LONGEST_LINK).contains(&expires) {
            return Err(invalid(
                "a link must expire in the next year; give a time such as 7d",
            ));
        } else if !request.is_download && !holder.role.has(Right::Operate) {
            check_viewers_link(from, to, expires)?;
        }
        let expires = expires.min(holder.expires.unwrap_or(WallTime::MAX));
        let terms = Terms {
            from,
            to,
            expires,
            ..terms(self.stream(name)?.id, access, holder.id)
        };
        Ok(v1::Shared {
            ticket: self.signers()?.tickets.sign(&terms),
            gateway_url: self.quietest_gateway()?.url,
            expires: expires.0,
        })
    }

    /// The manifest of a file with these `contents`, which a gateway has made for `exporter`.
    pub async fn attest(
        &self,
        request: &v1::AttestRequest,
        contents: &Contents,
        exporter: String,
    ) -> Result<String, Status> {
        let stream = self.stream_by_id(StreamId(request.stream))?;
        let takes = Takes::read(&*self.catalog, stream.id).await?.all();
        let mut sources = Vec::new();
        for id in &contents.takes {
            let take = takes.iter().find(|take| take.id == *id);
            let unknown = || Source {
                kind: self.unknown_source(stream.id),
                name: None,
            };
            let mut source = take
                .and_then(|take| take.source())
                .cloned()
                .unwrap_or_else(unknown);
            let was_open_to_feed = take
                .zip(stream.last_fed)
                .is_some_and(|(take, fed)| take.start < fed);
            if source.kind == SourceKind::Camera && was_open_to_feed {
                source.kind = SourceKind::CameraOrFeed;
            }
            if !sources.contains(&source) {
                sources.push(source);
            }
        }
        let gap = |absence: &Absence| Gap {
            from: stated(absence.from),
            to: stated(absence.to),
            reason: absence.cause.to_string(),
        };
        Ok(self.signers()?.manifests.sign(Statement {
            cluster: self.trust.cluster,
            stream: stream.id,
            camera: stream.name.to_string(),
            sources,
            exported_by: exporter,
            asked_from: contents.asked_from.map(stated),
            asked_to: contents.asked_to.map(stated),
            from: stated(contents.from),
            to: stated(contents.to),
            gaps: contents.absences.iter().map(gap).collect(),
            complete: contents.is_complete(),
            unreadable: contents.is_partial,
            sound_left_out: contents.lacks_sound,
            part: contents.is_split().then_some(contents.part),
            continues: contents.change.is_some(),
            bytes: request.bytes,
            sha256: hex::encode(&request.sha256),
            signed: stated(now()),
        }))
    }
}
