//! Adds, changes and removes cameras and streams.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, bail};
use stagger_model::units::show_duration;
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_presentation_client::Error;
use stagger_proto::{ask, now, v1};

use super::listing::keep;
use super::site::{Cluster, named};
use crate::input::Usage;
use crate::input::args::{Change, Settings, Wait};
use crate::output::{note, quoted, say};

fn wire(settings: &Settings) -> v1::StreamSettings {
    v1::StreamSettings {
        bytes_per_second: settings.rate.map(|rate| rate.0),
        keep_seconds: settings.keep.map(|keep| keep.as_secs()),
        redundancy: settings.redundancy.map(Into::into),
    }
}

pub async fn add_camera(
    cluster: &Cluster,
    name: StreamName,
    url: String,
    settings: &Settings,
    Wait { wait }: Wait,
) -> Result<()> {
    refuse_to_delete(cluster, &name, settings).await?;
    if settings.rate.is_none() && io::stderr().is_terminal() {
        note("Measuring the camera's rate for a few seconds...");
    }
    let request =
        v1::AddCameraRequest { name: name.into(), url, settings: Some(wire(settings)), wait };
    report(
        "Added",
        ask!(cluster.scheduler.waiting(wait), add_camera, request).await.map_err(Error::from)?,
    );
    Ok(())
}

pub async fn change(
    cluster: &Cluster,
    Change { name, rename, settings, yes }: Change,
    url: Option<String>,
) -> Result<()> {
    if rename.is_none() && url.is_none() && wire(&settings) == v1::StreamSettings::default() {
        return Err(Usage(
            "nothing to change; give --rename, --rate, --keep or --redundancy".into(),
        )
        .into());
    }
    if let Some(loss) = loss_from(cluster, &name, &settings).await? {
        confirm(yes, &loss)?;
    }
    let (new_name, settings) = (rename.map(Into::into), Some(wire(&settings)));
    let request = v1::ChangeStreamRequest { name: name.into(), new_name, url, settings };
    report("Changed", ask!(cluster.scheduler, change_stream, request).await.map_err(Error::from)?);
    Ok(())
}

fn report(verb: &str, changed: v1::StreamChanged) {
    let (stream, camera) = (changed.stream.unwrap_or_default(), changed.camera.unwrap_or_default());
    camera.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    let mut facts = camera.tracks;
    facts.push(BytesPerSecond(stream.bytes_per_second).to_string());
    facts.push(format!("redundancy {}", stream.redundancy));
    facts.push(format!("keep {}", keep(&stream)));
    say(format_args!("{verb} \"{}\": {}.", stream.name, facts.join(", ")));
}

pub async fn remove_camera(cluster: &Cluster, name: StreamName) -> Result<()> {
    ask!(cluster.scheduler, remove_camera, named(&name)).await.map_err(Error::from)?;
    let word = quoted(name.as_str());
    say(format_args!(
        "Stopped recording \"{name}\". Its footage stays; `stagger rm {word}` erases it."
    ));
    Ok(())
}

pub async fn remove(cluster: &Cluster, name: StreamName, yes: bool) -> Result<()> {
    let lost = show_duration(footage_before(cluster, &name, WallTime::MAX).await?);
    confirm(yes, &format!("This erases \"{name}\" and its {lost} of footage for good"))?;
    ask!(cluster.scheduler, remove_stream, named(&name)).await.map_err(Error::from)?;
    say(format_args!("Erased \"{name}\"."));
    Ok(())
}

/// What `settings` would delete of a stream, if they shorten its `--keep`.
async fn loss_from(
    cluster: &Cluster,
    name: &StreamName,
    settings: &Settings,
) -> Result<Option<String>> {
    let Some(keep) = settings.keep.filter(|keep| !keep.is_zero()) else { return Ok(None) };
    let Some(stream) = cluster.existing(name).await? else { return Ok(None) };
    if (1..=keep.as_secs()).contains(&stream.keep_seconds) {
        return Ok(None);
    }
    let lost = footage_before(cluster, name, now() - keep).await?;
    Ok((!lost.is_zero()).then(|| {
        format!("This --keep deletes {} of older footage of \"{name}\"", show_duration(lost))
    }))
}

/// For commands that add to a stream, and so are not expected to delete from it.
pub async fn refuse_to_delete(
    cluster: &Cluster,
    name: &StreamName,
    settings: &Settings,
) -> Result<()> {
    match loss_from(cluster, name, settings).await? {
        Some(loss) => {
            Err(Usage(format!("{loss}; if that is meant, shorten it with `stagger set`")).into())
        }
        None => Ok(()),
    }
}

async fn footage_before(cluster: &Cluster, name: &StreamName, time: WallTime) -> Result<Duration> {
    let timeline = cluster.client.timeline(name.as_str()).await?;
    Ok(timeline.spans.iter().map(|span| span.to.min(time).since(span.from)).sum())
}

pub fn confirm(yes: bool, consequence: &str) -> Result<()> {
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err(Usage(format!("{consequence}; add --yes to go ahead")).into());
    }
    write!(io::stderr(), "{consequence}. Go ahead? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
        bail!("nothing was changed");
    }
    Ok(())
}
