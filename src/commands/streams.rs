//! Adds, changes and removes cameras and streams.

use std::io::{self, IsTerminal};

use anyhow::Result;
use stagger_model::types::units::format_duration;
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_presentation_client::{Error, ErrorKind};
use stagger_proto::v1;
use stagger_rpc::call;

use super::confirm::confirm;
use super::describe;
use super::retention_preview::{footage_length, loss_from_change};
use crate::cli::Usage;
use crate::cli::args::{Change, Settings, Wait};
use crate::cli::output::{note, quoted, say, warn};
use crate::site::{Cluster, named};

pub async fn add_camera(
    cluster: &Cluster,
    name: StreamName,
    url: String,
    settings: &Settings,
    Wait { wait }: Wait,
    is_offline: bool,
) -> Result<()> {
    let settings = settings_for(cluster, &name, settings).await?;
    if settings.rate.is_none() && !is_offline && io::stderr().is_terminal() {
        note("Measuring the camera's rate for a few seconds...");
    }
    let request = v1::AddCameraRequest {
        name: name.into(),
        url,
        settings: Some(settings.to_proto()),
        wait,
        is_offline,
    };
    let added = call!(cluster.scheduler.waiting(wait), add_camera, request)
        .await
        .map_err(Error::from)?;
    report("Added", added);
    if is_offline {
        say("It is recorded once it answers. Until then, `stagger status` says why it does not.");
    }
    Ok(())
}

/// Adds the sub-stream of a camera that has been added without connecting to it.
pub async fn add_offline_sub(cluster: &Cluster, camera: &StreamName, url: String) -> Result<()> {
    let request = v1::AddCameraRequest {
        name: format!("{camera}/sub"),
        url,
        is_offline: true,
        ..Default::default()
    };
    let added = call!(cluster.scheduler, add_camera, request)
        .await
        .map_err(Error::from)?;
    report("Added", added);
    Ok(())
}

/// Starts recording a camera's sub-stream from `url`, if one is given.
pub async fn set_sub(cluster: &Cluster, camera: &StreamName, url: Option<String>) -> Result<()> {
    if url.is_some() {
        let request = v1::ChangeStreamRequest {
            name: camera.to_string(),
            sub_url: url,
            ..Default::default()
        };
        let changed = call!(cluster.scheduler, change_stream, request)
            .await
            .map_err(Error::from)?;
        report_sub(&changed);
    }
    Ok(())
}

fn report_sub(changed: &v1::StreamChanged) {
    let layers = changed.stream.iter().flat_map(|stream| &stream.layers);
    for sub in layers.filter(|layer| layer.name.ends_with("/sub")) {
        say(format_args!(
            "Recording \"{}\": {}.",
            sub.name,
            BytesPerSecond(sub.bytes_per_second)
        ));
    }
}

/// Runs `set` or `camera set`, asking first if a lower limit would delete footage. `url` and `sub`
/// are a camera's new URLs.
pub async fn change(
    cluster: &Cluster,
    Change {
        name,
        rename,
        settings,
        yes,
    }: Change,
    url: Option<String>,
    sub: Option<String>,
) -> Result<()> {
    if let Some(loss) = loss_from_change(cluster, &name, &settings.retention).await? {
        confirm(yes, &loss)?;
    }
    let has_sub = sub.is_some();
    if rename.is_none()
        && url.is_none()
        && !has_sub
        && settings.to_proto() == v1::StreamSettings::default()
    {
        return Err(Usage(
            "nothing to change; give a setting, such as --rename, --rate or --keep".into(),
        )
        .into());
    }
    let request = v1::ChangeStreamRequest {
        name: name.into(),
        new_name: rename.map(Into::into),
        url,
        sub_url: sub,
        settings: Some(settings.to_proto()),
    };
    let changed = call!(cluster.scheduler, change_stream, request)
        .await
        .map_err(Error::from)?;
    report("Changed", changed.clone());
    if has_sub {
        report_sub(&changed);
    }
    Ok(())
}

/// Prints the warnings and the resulting settings of a stream that was added or changed.
fn report(verb: &str, changed: v1::StreamChanged) {
    let stream = changed.stream.unwrap_or_default();
    let camera = changed.camera.unwrap_or_default();
    for warning in camera.warnings.iter().chain(&changed.warnings) {
        warn(warning);
    }
    let mut facts = camera.tracks;
    facts.push(BytesPerSecond(stream.bytes_per_second).to_string());
    facts.push(format!("redundancy {}", stream.redundancy));
    facts.push(describe::retention(&stream));
    say(format_args!(
        "{verb} \"{}\": {}.",
        stream.name,
        facts.join(", ")
    ));
}

/// Runs `camera rm`, which keeps the footage.
pub async fn remove_camera(cluster: &Cluster, name: StreamName) -> Result<()> {
    call!(cluster.scheduler, remove_camera, named(&name))
        .await
        .map_err(Error::from)?;
    let word = quoted(name.as_str());
    say(format_args!(
        "Stopped recording \"{name}\". Its footage stays; `stagger rm {word}` erases it."
    ));
    Ok(())
}

/// Runs `rm`, which erases the footage after asking.
pub async fn remove(cluster: &Cluster, name: StreamName, yes: bool) -> Result<()> {
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let lost = format_duration(footage_length(
        &timeline.spans,
        WallTime::MIN..WallTime::MAX,
        &[],
    ));
    let archive = if timeline.archived.is_empty() {
        ""
    } else {
        ", from the archive too"
    };
    // The scheduler refuses to erase a stream that has holds, so there is nothing to confirm.
    let is_held = !cluster.stream(&name).await?.holds.is_empty();
    confirm(
        yes || is_held,
        &format!("This erases \"{name}\" and its {lost} of footage for good{archive}"),
    )?;
    let erased = call!(cluster.scheduler, remove_stream, named(&name))
        .await
        .map_err(Error::from)?;
    for warning in &erased.warnings {
        warn(warning);
    }
    say(format_args!(
        "Erased \"{name}\". The disks overwrite it in the background."
    ));
    Ok(())
}

/// The settings to use for `camera add` or `record`. For an existing stream, only those that were
/// typed count. It fails if they would delete footage, which nobody expects of these commands.
pub async fn settings_for<'a>(
    cluster: &Cluster,
    name: &StreamName,
    settings: &'a Settings,
) -> Result<&'a Settings> {
    let typed = settings
        .typed
        .as_deref()
        .filter(|typed| typed.to_proto() != settings.to_proto());
    let settings = match typed {
        Some(typed) if !is_new(cluster, name).await? => typed,
        _ => settings,
    };
    match loss_from_change(cluster, name, &settings.retention).await? {
        Some(loss) => Err(Usage(format!(
            "{loss}; if that is meant, shorten it with `stagger set`"
        ))
        .into()),
        None => Ok(settings),
    }
}

/// Whether the stream `name` has yet to be created.
async fn is_new(cluster: &Cluster, name: &StreamName) -> Result<bool, Error> {
    match cluster.existing(name).await {
        // A camera's token may only append, and only to a stream that exists.
        Err(error) if error.kind() == ErrorKind::Denied => Ok(false),
        existing => Ok(existing?.is_none()),
    }
}
