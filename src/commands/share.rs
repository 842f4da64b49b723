//! `share`.

use anyhow::Result;
use serde_json::json;
use stagger_gateway::link;
use stagger_presentation_client::Error;
use stagger_proto::{ask, v1};

use super::holds::resolve;
use super::site::Cluster;
use crate::input::args::Share;
use crate::output::{json, local_time, say};

pub async fn share(cluster: &Cluster, Share { name, range, expires, format }: Share) -> Result<()> {
    let (from, to) = resolve(cluster, &name, &range).await?;
    let request =
        v1::ShareRequest { name: name.to_string(), from: from.0, to: to.0, expires: expires.0 };
    let shared = ask!(cluster.scheduler, share, request).await.map_err(Error::from)?;
    // A gateway that this command must go through is the one that its user can reach.
    let gateway = cluster.scheduler.links().relay().unwrap_or(shared.gateway_url);
    let port = gateway.rsplit(':').next().and_then(|port| port.parse::<u16>().ok()?.checked_add(1));
    let link::Urls { mp4, hls, rtsp } = link::urls(&gateway, port, name.as_str(), &shared.ticket);
    if format.json {
        json::print(&json!({"mp4": mp4, "hls": hls, "rtsp": rtsp, "expires": json::time(expires)}));
        return Ok(());
    }
    let [from, to, expires] = [from, to, expires].map(local_time);
    say(format_args!(
        "Anyone with one of these can play \"{name}\" from {from} to {to}, until {expires}.\n"
    ));
    say(format_args!("MP4   {mp4}\nHLS   {hls}\nRTSP  {}", rtsp.unwrap_or_default()));
    Ok(())
}
