//! `scene show`, `set`, `on` and `off`.

use anyhow::{Result, bail};
use stagger_model::StreamName;
use stagger_model::types::units::show_duration;
use stagger_presentation_client::Error;
use stagger_proto::{to_json, v1};
use stagger_tracking::scene::Scene;

use super::confirm::confirm;
use crate::cli::args::SceneCommand;
use crate::cli::output::{json, quoted, say};
use crate::cli::{Usage, text};
use crate::site::Cluster;

async fn get(cluster: &Cluster, name: &StreamName) -> Result<Scene> {
    let reply = cluster
        .analytics()
        .await?
        .get_scene(v1::SceneRequest {
            stream: name.to_string(),
        })
        .await;
    Ok(serde_json::from_str(
        &reply.map_err(Error::from)?.get_ref().json,
    )?)
}

async fn set(cluster: &Cluster, name: &StreamName, scene: &Scene) -> Result<()> {
    let request = v1::Scene {
        stream: name.to_string(),
        json: to_json(scene),
    };
    cluster
        .analytics()
        .await?
        .set_scene(request)
        .await
        .map_err(Error::from)?;
    let word = quoted(name.as_str());
    say(match scene.live {
        true => format!(
            "\"{name}\" is analysed as it records. See what it finds with `stagger search {word}`."
        ),
        false => format!(
            "\"{name}\" has its scene, and is not analysed live. Run `stagger analyze {word}`, or `stagger scene on {word}`."
        ),
    });
    Ok(())
}

pub async fn run(cluster: &Cluster, command: SceneCommand) -> Result<()> {
    match &command {
        SceneCommand::Show { name, format } => {
            let scene = get(cluster, name).await?;
            match format.json {
                true => json::print(&serde_json::to_value(scene)?),
                false => say(toml::to_string(&scene)?.trim_end()),
            }
            Ok(())
        }
        SceneCommand::On { name } | SceneCommand::Off { name } => {
            set(
                cluster,
                name,
                &Scene {
                    live: matches!(command, SceneCommand::On { .. }),
                    ..get(cluster, name).await?
                },
            )
            .await
        }
        SceneCommand::Set { name, file, yes } => {
            if text::read(file)?.trim().is_empty() {
                bail!(Usage(format!(
                    "{} is empty; begin with what `stagger scene show` prints",
                    file.display()
                )));
            }
            let scene: Scene = text::read_toml(file)?;
            scene
                .check()
                .map_err(|why| Usage(format!("{}: {why}", file.display())))?;
            let before = get(cluster, name).await?;
            if let Some(age) = scene
                .keep
                .filter(|_| scene.keep != before.keep || !scene.finds_the_same(&before))
                .and_then(|keep| keep.quiet)
            {
                confirm(
                    *yes,
                    &format!(
                        "footage of \"{name}\" that was analysed and had no event will be deleted once it is {} old",
                        show_duration(age.0)
                    ),
                )?;
            }
            set(cluster, name, &scene).await
        }
    }
}
