//! `camera discover` and `camera streams`, which speak to cameras and need no cluster.

use anyhow::{Context, Result};
use serde::Serialize;
use stagger_camera::onvif::{Device, Profile};
use stagger_camera::{CameraUrl, onvif};

use crate::cli::Usage;
use crate::cli::args::Format;
use crate::cli::output::{Table, json, say};

/// A stream in `camera streams --json`.
#[derive(Serialize)]
struct StreamJson<'a> {
    profile: &'a str,
    name: Option<&'a str>,
    codec: Option<&'a str>,
    width: Option<u32>,
    height: Option<u32>,
    frames_per_second: Option<f64>,
    url: String,
}

/// A camera in `camera discover --json`.
#[derive(Serialize)]
struct CameraJson<'a> {
    address: String,
    name: Option<&'a str>,
    model: Option<&'a str>,
}

/// Runs `camera discover`, on `interface` or else on all interfaces.
pub async fn discover(interface: Option<&str>, format: Format) -> Result<()> {
    let devices = onvif::discover(interface)
        .await
        .context("cannot ask the network")?;
    let address = |device: &Device| match &*device.path {
        onvif::DEFAULT_PATH => device.address.to_string(),
        path => format!("{}{path}", device.address),
    };
    if format.json {
        json::print_list(
            "cameras",
            devices.iter().map(|device| CameraJson {
                address: address(device),
                name: json::text(&device.name),
                model: json::text(&device.model),
            }),
        );
    } else if devices.is_empty() {
        say(
            "No camera answered. Turn ONVIF on in the camera's settings, and run this on its own \
             network, outside any container.",
        );
    } else {
        let row = |device: &Device| [address(device), device.name.clone(), device.model.clone()];
        say(Table::new(
            ["ADDRESS", "NAME", "MODEL"],
            devices.iter().map(row),
        ));
        say("\nList one's streams with `stagger camera streams USER:PASSWORD@ADDRESS`.");
    }
    Ok(())
}

/// Runs `camera streams`, which lists the media profiles of one ONVIF camera.
pub async fn streams(address: &str, format: Format) -> Result<()> {
    let address = CameraUrl::parse_device(address).map_err(|error| Usage(error.to_string()))?;
    let streams = onvif::streams(&address).await?;
    let rate = |profile: &Profile| Some(profile.frames_per_second).filter(|&rate| rate > 0.0);
    if format.json {
        json::print_list(
            "streams",
            streams.iter().map(|(profile, url)| StreamJson {
                profile: &profile.token,
                name: json::text(&profile.name),
                codec: json::text(&profile.codec),
                width: Some(profile.width).filter(|&width| width > 0),
                height: Some(profile.height).filter(|&height| height > 0),
                frames_per_second: rate(profile),
                url: url.with_path(),
            }),
        );
        return Ok(());
    }
    let row = |(profile, url): &(Profile, CameraUrl)| {
        let size = if profile.width > 0 {
            format!("{}x{}", profile.width, profile.height)
        } else {
            "-".into()
        };
        let rate = rate(profile).map_or("-".into(), |rate| rate.to_string());
        [
            profile.token.clone(),
            profile.name.clone(),
            profile.codec.clone(),
            size,
            rate,
            url.with_path(),
        ]
    };
    say(Table::new(
        ["PROFILE", "NAME", "CODEC", "SIZE", "FPS", "URL"],
        streams.iter().map(row),
    ));
    say("\nRecord one with `stagger camera add NAME URL`, with the password in place of any ***.");
    Ok(())
}
