//! Signs what leaves the site: share links to footage, and manifests of exports.

use std::time::Duration;

use stagger_model::footage::export::{Absence, ExportContents};
use stagger_model::types::access::{Right, TokenInfo};
use stagger_model::{StreamId, StreamName, WallTime};
use stagger_node::manifest::{Gap, Source, SourceKind, Statement, format_time};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::{invalid, now};
use tonic::Status;

use super::State;
use super::grants::new_claims;
use crate::catalog::takes::Takes;

/// Maximum lifetime of a share link, which can be revoked only by revoking its creator's token.
const MAX_LINK_LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);
/// A viewer's link may last as long as its footage plays, up to this limit.
const MAX_VIEWER_LINK_RANGE: Duration = Duration::from_secs(25 * 3600);
/// How much longer than its footage a viewer's link may last.
const VIEWER_LINK_MARGIN: Duration = Duration::from_secs(3660);
/// A range may end this far in the future and still count as recorded, to allow for a fast clock.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(10);
/// How long a browser has to begin a download.
const DOWNLOAD_LIFETIME: Duration = Duration::from_secs(600);

/// Applies the limits on links made by a viewer: recorded footage only, and a short lifetime.
fn check_viewers_link(from: WallTime, to: WallTime, expires: WallTime) -> Result<(), Status> {
    if now() + MAX_CLOCK_SKEW < to {
        Err(Status::permission_denied(
            "a viewer's link is only for footage that is already recorded; end the range by now, \
             or ask an operator",
        ))
    } else if now() + to.since(from).min(MAX_VIEWER_LINK_RANGE) + VIEWER_LINK_MARGIN < expires {
        Err(Status::permission_denied(
            "a viewer's link lasts at most an hour longer than its range; choose an hour, or ask \
             an operator",
        ))
    } else {
        Ok(())
    }
}

impl State {
    /// Signs the ticket for a share link or a download. It expires no later than the caller's
    /// token.
    pub fn share(
        &self,
        name: &StreamName,
        request: &v1::ShareRequest,
        holder: &TokenInfo,
    ) -> Result<v1::Shared, Status> {
        let from = WallTime(request.from);
        // A download is not audited as a link, so it must not reach into the future.
        let to = WallTime(request.to).min(if request.is_download {
            now()
        } else {
            WallTime::MAX
        });
        let (access, expires) = if request.is_download {
            (v1::Access::Download, now() + DOWNLOAD_LIFETIME)
        } else {
            (v1::Access::Share, WallTime(request.expires))
        };
        if to <= from {
            return Err(invalid("the range ends before it begins; swap its ends"));
        } else if !(now()..now() + MAX_LINK_LIFETIME).contains(&expires) {
            return Err(invalid(
                "a link must expire in the next year; give a time such as 7d",
            ));
        } else if !request.is_download && !holder.role.has(Right::Operate) {
            check_viewers_link(from, to, expires)?;
        }
        let expires = expires.min(holder.expires.unwrap_or(WallTime::MAX));
        let claims = TicketClaims {
            from,
            to,
            expires,
            ..new_claims(self.stream(name)?.id, access, holder.id)
        };
        Ok(v1::Shared {
            ticket: self.signers()?.tickets.sign(&claims),
            gateway_url: self.least_loaded_gateway()?.url,
            expires: expires.0,
        })
    }

    /// Signs the manifest of a file with these `contents`, which a gateway has made for `exporter`.
    pub async fn attest(
        &self,
        request: &v1::AttestRequest,
        contents: &ExportContents,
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
            from: format_time(absence.from),
            to: format_time(absence.to),
            reason: absence.cause.to_string(),
        };
        Ok(self.signers()?.manifests.sign(Statement {
            cluster: self.trust.cluster,
            stream: stream.id,
            camera: stream.name.to_string(),
            sources,
            exported_by: exporter,
            asked_from: contents.asked_from.map(format_time),
            asked_to: contents.asked_to.map(format_time),
            from: format_time(contents.from),
            to: format_time(contents.to),
            gaps: contents.absences.iter().map(gap).collect(),
            complete: contents.is_complete(),
            unreadable: contents.is_partial,
            sound_left_out: contents.lacks_audio,
            part: contents.is_split().then_some(contents.part),
            continues: contents.change.is_some(),
            bytes: request.bytes,
            sha256: hex::encode(&request.sha256),
            signed: format_time(now()),
        }))
    }
}
