//! Adds, changes and removes cameras and streams.

use std::io::{self, IsTerminal};

use anyhow::Result;
use stagger_model::types::units::show_duration;
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_presentation_client::{Error, ErrorKind};
use stagger_proto::v1;
use stagger_rpc::ask;

use super::confirm::confirm;
use super::describe;
use super::retention_preview::{length, loss_from};
use crate::cli::Usage;
use crate::cli::args::{Change, Settings, Wait};
use crate::cli::output::{note, quoted, say};
use crate::site::{Cluster, named};

pub async fn add_camera(
    cluster: &Cluster,
    name: StreamName,
    url: String,
    settings: &Settings,
    Wait { wait }: Wait,
) -> Result<()> {
    let settings = settings_for(cluster, &name, settings).await?;
    if settings.rate.is_none() && io::stderr().is_terminal() {
        note("Measuring the camera's rate for a few seconds...");
    }
    let request = v1::AddCameraRequest {
        name: name.into(),
        url,
        settings: Some(settings.to_proto()),
        wait,
    };
    report(
        "Added",
        ask!(cluster.scheduler.waiting(wait), add_camera, request)
            .await
            .map_err(Error::from)?,
    );
    Ok(())
}

/// Records a camera's smaller stream from `url`, if there is one.
pub async fn set_sub(cluster: &Cluster, camera: &StreamName, url: Option<String>) -> Result<()> {
    if url.is_some() {
        let request = v1::ChangeStreamRequest {
            name: camera.to_string(),
            sub_url: url,
            ..Default::default()
        };
        report_sub(
            &ask!(cluster.scheduler, change_stream, request)
                .await
                .map_err(Error::from)?,
        );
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
    if let Some(loss) = loss_from(cluster, &name, &settings.retention).await? {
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
    let changed = ask!(cluster.scheduler, change_stream, request)
        .await
        .map_err(Error::from)?;
    report("Changed", changed.clone());
    if has_sub {
        report_sub(&changed);
    }
    Ok(())
}

fn report(verb: &str, changed: v1::StreamChanged) {
    let (stream, camera) = (
        changed.stream.unwrap_or_default(),
        changed.camera.unwrap_or_default(),
    );
    for warning in camera.warnings.iter().chain(&changed.warnings) {
        note(format_args!("warning: {warning}"));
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

pub async fn remove_camera(cluster: &Cluster, name: StreamName) -> Result<()> {
    ask!(cluster.scheduler, remove_camera, named(&name))
        .await
        .map_err(Error::from)?;
    let word = quoted(name.as_str());
    say(format_args!(
        "Stopped recording \"{name}\". Its footage stays; `stagger rm {word}` erases it."
    ));
    Ok(())
}

pub async fn remove(cluster: &Cluster, name: StreamName, yes: bool) -> Result<()> {
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let lost = show_duration(length(&timeline.spans, WallTime::MIN..WallTime::MAX, &[]));
    let archive = if timeline.archived.is_empty() {
        ""
    } else {
        ", from the archive too"
    };
    // One with holds is refused, so there is nothing to ask.
    let is_held = !cluster.stream(&name).await?.holds.is_empty();
    confirm(
        yes || is_held,
        &format!("This erases \"{name}\" and its {lost} of footage for good{archive}"),
    )?;
    let erased = ask!(cluster.scheduler, remove_stream, named(&name))
        .await
        .map_err(Error::from)?;
    for warning in &erased.warnings {
        crate::cli::output::note(format_args!("warning: {warning}"));
    }
    say(format_args!(
        "Erased \"{name}\". The disks overwrite it in the background."
    ));
    Ok(())
}

/// The settings for a command that adds to a stream, and so is not expected to delete from it. Those
/// from variables and files are for new streams only.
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
    match loss_from(cluster, name, &settings.retention).await? {
        Some(loss) => Err(Usage(format!(
            "{loss}; if that is meant, shorten it with `stagger set`"
        ))
        .into()),
        None => Ok(settings),
    }
}

async fn is_new(cluster: &Cluster, name: &StreamName) -> Result<bool, Error> {
    match cluster.existing(name).await {
        // A camera's token may only append, to a stream that is there.
        Err(error) if error.kind() == ErrorKind::Denied => Ok(false),
        existing => Ok(existing?.is_none()),
    }
}
