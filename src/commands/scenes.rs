//! `scene show`, `set`, `on` and `off`.

use anyhow::{Result, bail};
use stagger_model::StreamName;
use stagger_model::types::units::format_duration;
use stagger_presentation_client::Error;
use stagger_proto::{to_json, v1};
use stagger_tracking::scene::Scene;

use super::confirm::confirm;
use crate::cli::args::SceneCommand;
use crate::cli::output::{json, quoted, say};
use crate::cli::{Usage, text};
use crate::site::Cluster;

async fn get(cluster: &Cluster, name: &StreamName) -> Result<Scene> {
    let request = v1::SceneRequest {
        stream: name.to_string(),
    };
    let mut analytics = cluster.analytics().await?;
    let reply = analytics.get_scene(request).await.map_err(Error::from)?;
    Ok(serde_json::from_str(&reply.get_ref().json)?)
}

/// Stores `scene` for the stream `name`, and suggests the next command.
async fn set(cluster: &Cluster, name: &StreamName, scene: &Scene) -> Result<()> {
    let request = v1::Scene {
        stream: name.to_string(),
        json: to_json(scene),
    };
    let mut analytics = cluster.analytics().await?;
    analytics.set_scene(request).await.map_err(Error::from)?;
    let word = quoted(name.as_str());
    say(if scene.live {
        format!(
            "\"{name}\" is analysed as it records. See what it finds with `stagger search {word}`."
        )
    } else {
        format!(
            "\"{name}\" has its scene, and is not analysed live. Run `stagger analyze {word}`, \
             or `stagger scene on {word}`."
        )
    });
    Ok(())
}

pub async fn run(cluster: &Cluster, command: SceneCommand) -> Result<()> {
    match &command {
        SceneCommand::Show { name, format } => {
            let scene = get(cluster, name).await?;
            if format.json {
                json::print(&serde_json::to_value(scene)?);
            } else {
                say(toml::to_string(&scene)?.trim_end());
            }
            Ok(())
        }
        SceneCommand::On { name } | SceneCommand::Off { name } => {
            let mut scene = get(cluster, name).await?;
            scene.live = matches!(command, SceneCommand::On { .. });
            set(cluster, name, &scene).await
        }
        SceneCommand::Set { name, file, yes } => {
            if text::read(file)?.trim().is_empty() {
                bail!(Usage(format!(
                    "{} is empty; begin with what `stagger scene show` prints",
                    file.display()
                )));
            }
            let scene: Scene = text::read_toml(file)?;
            scene.check().map_err(|why| Usage::in_file(file, why))?;
            let before = get(cluster, name).await?;
            // What is deleted as quiet depends both on the rule and on what counts as an event.
            let changes_deletions = scene.keep != before.keep || !scene.has_same_analysis(&before);
            if changes_deletions && let Some(age) = scene.keep.and_then(|keep| keep.quiet) {
                confirm(
                    *yes,
                    &format!(
                        "footage of \"{name}\" that was analysed and had no event will be \
                         deleted once it is {} old",
                        format_duration(age.0)
                    ),
                )?;
            }
            set(cluster, name, &scene).await
        }
    }
}
