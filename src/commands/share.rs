//! `share`.

use anyhow::Result;
use serde::Serialize;
use stagger_gateway::api;
use stagger_model::WallTime;
use stagger_model::footage::export::MissingEnds;
use stagger_presentation_client::{Error, Span};
use stagger_proto::v1;
use stagger_rpc::{call, now};

use super::time_range;
use crate::cli::args::Share;
use crate::cli::output::{describe_absence, json, local_time, say, warn};
use crate::site::Cluster;

/// Footage is assumed to be stored within this time of being recorded.
const MAX_STORE_DELAY: std::time::Duration = std::time::Duration::from_secs(10);

/// The output of `share --json`.
#[derive(Serialize)]
struct LinksJson<'a> {
    mp4: &'a str,
    hls: &'a str,
    rtsp: Option<&'a str>,
    expires: String,
}

/// Runs `share`, and warns of any part of the range that has no footage.
pub async fn share(
    cluster: &Cluster,
    Share {
        name,
        range,
        expires,
        format,
    }: Share,
) -> Result<()> {
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let (from, to) = time_range::resolve(&timeline, &range);
    let request = v1::ShareRequest {
        name: name.to_string(),
        from: from.0,
        to: to.0,
        expires: expires.0,
        is_download: false,
    };
    let shared = call!(cluster.scheduler, share, request)
        .await
        .map_err(Error::from)?;
    if shared.expires < expires.0 {
        warn("the links end sooner than was asked, together with the token that made them");
    }
    let expires = WallTime(shared.expires);
    // The links also play footage that has yet to be stored, so an end that may still come is
    // not reported as missing.
    let is_over =
        to + MAX_STORE_DELAY < now() || timeline.spans.last().is_some_and(|last| to <= last.to);
    let range = Span {
        from,
        to: if is_over { to } else { WallTime::MAX },
    };
    let MissingEnds { before, after } = MissingEnds::of(&timeline, range);
    let gaps = timeline
        .gaps
        .iter()
        .filter(|gap| from < gap.from && gap.to < to)
        .map(|&gap| gap.into());
    for absence in before.into_iter().chain(gaps).chain(after) {
        warn(format_args!("{}", describe_absence(&absence)));
    }
    // If this command goes through a relay, that is the gateway which its user can reach.
    let gateway = cluster
        .scheduler
        .pool()
        .relay()
        .unwrap_or(shared.gateway_url);
    // RTSP is served on the next port by default.
    let port = gateway
        .rsplit(':')
        .next()
        .and_then(|port| port.parse::<u16>().ok()?.checked_add(1));
    let api::Urls { mp4, hls, rtsp } = api::urls(&gateway, port, name.as_str(), &shared.ticket);
    if format.json {
        json::print(&LinksJson {
            mp4: &mp4,
            hls: &hls,
            rtsp: rtsp.as_deref(),
            expires: json::time(expires),
        });
        return Ok(());
    }
    let [from, to, expires] = [from, to, expires].map(local_time);
    say(format_args!(
        "Anyone with one of these can play \"{name}\" from {from} to {to}, until {expires}.\n"
    ));
    say(format_args!(
        "MP4   {mp4}\nHLS   {hls}\nRTSP  {}",
        rtsp.unwrap_or_default()
    ));
    Ok(())
}
