//! The commands that do not run a node, with one module for each group.
//!
//! [`run_offline`] and [`run`] dispatch to them. `confirm`, `describe`, `retention_preview` and
//! `time_range` hold what several commands share.

mod access;
mod append;
mod catalog;
mod certificates;
mod changes;
mod clock;
mod confirm;
mod describe;
mod discover;
mod disks;
mod doctor;
mod evidence;
mod export;
mod findings;
mod holds;
mod ingest;
mod listing;
mod load;
mod offline_disks;
mod plan;
mod playback;
mod reference;
mod retention_preview;
mod scenes;
mod search;
mod share;
mod status;
mod streams;
mod time_range;
mod tracks;

use anyhow::{Context, Result};
use stagger_model::StreamName;

use crate::cli::Usage;
use crate::cli::args::{
    Camera, Catalog, Command, Disk, Export, Page, Range, Site, TlsCommand, TokenCommand,
};
use crate::site::Cluster;

/// Runs `command` if it is one that needs neither a cluster nor an async runtime. Returns whether
/// it was.
pub fn run_offline(command: &Command) -> Result<bool> {
    match command {
        Command::Completions { shell } => reference::completions(*shell),
        Command::Reference { directory } => reference::write(directory.as_deref()),
        Command::Disk(Disk::Key { file }) => disks::key(file),
        Command::Disk(Disk::Format {
            disk,
            force,
            encryption,
        }) => disks::format(disk, encryption.read()?, *force),
        Command::Disk(Disk::Profile {
            disk,
            output,
            format,
            encryption,
        }) => disks::profile(disk, encryption.read()?, output.as_deref(), *format),
        Command::Disk(Disk::Check {
            disk,
            format,
            encryption,
        }) => disks::check(disk, encryption.read()?, *format),
        Command::Plan(args) => plan::plan(args),
        Command::Simulate {
            scenario,
            seed,
            format,
        } => load::simulate(scenario, *seed, *format),
        _ => return Ok(false),
    }?;
    Ok(true)
}

/// Runs any command that is neither offline nor a node.
pub async fn run(command: Command, site: &Site) -> Result<()> {
    match command {
        Command::Catalog(Catalog::Move { etcd, etcd_tls }) => {
            catalog::move_catalog(site, &etcd, &etcd_tls).await
        }
        Command::Catalog(Catalog::Restore {
            file,
            etcd,
            etcd_tls,
            force,
        }) => catalog::restore(site, &file, etcd.as_deref(), &etcd_tls, force).await,
        Command::Token(TokenCommand::Recover {
            etcd,
            etcd_tls,
            force,
        }) => catalog::recover_token(site, etcd.as_deref(), &etcd_tls, force).await,
        Command::Disk(Disk::Ls {
            disks,
            stream,
            format,
            encryption,
        }) => {
            offline_disks::with_cluster(disks, encryption.read()?, async |cluster| {
                listing::list(cluster, stream, Range::default(), &Page::default(), format).await
            })
            .await
        }
        Command::Disk(Disk::Export {
            args,
            disks,
            encryption,
        }) => {
            offline_disks::with_cluster(disks, encryption.read()?, async |cluster| {
                export::export(cluster, args, false).await
            })
            .await
        }
        Command::Verify {
            file,
            manifest_file,
            key,
        } => evidence::verify(site, &file, manifest_file.as_deref(), key.as_deref()).await,
        Command::Ready => status::ready(site).await,
        Command::Doctor { disk, format } => doctor::run(site, disk, format).await,
        Command::Tls(TlsCommand::Issue {
            hosts,
            out,
            authority,
            lasts,
        }) => certificates::issue(site, hosts, out, authority, lasts),
        Command::Camera(Camera::Discover { interface, format }) => {
            discover::discover(interface.as_deref(), format).await
        }
        Command::Camera(Camera::Streams { address, format }) => {
            discover::streams(&address, format).await
        }
        command => run_on_cluster(command, Cluster::find(site)?).await,
    }
}

/// The stream `name` itself, or its layer with `label` if `--layer` gave one.
fn select_layer(name: StreamName, label: Option<String>) -> Result<StreamName, Usage> {
    match label {
        None => Ok(name),
        Some(label) => name
            .layer(&label)
            .map_err(|why| Usage(format!("--layer: {why}"))),
    }
}

/// Runs a command that needs a running cluster and a token for it.
async fn run_on_cluster(command: Command, cluster: Cluster) -> Result<()> {
    let cluster = &cluster;
    match command {
        Command::Camera(Camera::Add {
            name,
            rtsp_url,
            sub,
            offline,
            settings,
            wait,
        }) => {
            streams::add_camera(cluster, name.clone(), rtsp_url, &settings, wait, offline).await?;
            if let Some(url) = sub.clone().filter(|_| offline) {
                return streams::add_offline_sub(cluster, &name, url).await;
            }
            let context = || {
                format!(
                    "\"{name}\" is recording, but not its sub-stream; give that again with \
                     `stagger camera set --sub`"
                )
            };
            streams::set_sub(cluster, &name, sub)
                .await
                .with_context(context)
        }
        Command::Camera(Camera::Ls(format)) => listing::cameras(cluster, format).await,
        Command::Camera(Camera::Set { change, rtsp, sub }) => {
            streams::change(cluster, change, rtsp, sub).await
        }
        Command::Camera(Camera::Rm { name }) => streams::remove_camera(cluster, name).await,
        Command::Import {
            name,
            file,
            at,
            rendition,
            settings,
            yes,
        } => ingest::import(cluster, name, file, rendition, at, &settings, yes).await,
        Command::Record {
            name,
            settings,
            wait,
        } => ingest::record(cluster, name, &settings, wait).await,
        Command::Play(args) => playback::play(cluster, args).await,
        Command::Export {
            args,
            manifest,
            layer,
        } => {
            let name = select_layer(args.name, layer)?;
            export::export(cluster, Export { name, ..args }, manifest).await
        }
        Command::Analyze(args) => search::analyze(cluster, args).await,
        Command::Search(args) => search::search(cluster, *args).await,
        Command::Tracks(args) => tracks::tracks(cluster, args).await,
        Command::Sql { select, format } => search::sql(cluster, select, format).await,
        Command::Scene(command) => scenes::run(cluster, command).await,
        Command::Token(command) => access::token(cluster, command).await,
        Command::Audit(args) => access::audit(cluster, args).await,
        Command::Share(args) => share::share(cluster, args).await,
        Command::Hold(command) => holds::run(cluster, command).await,
        Command::Catalog(Catalog::Backup { file, force }) => {
            catalog::backup(cluster, &file, force).await
        }
        Command::Catalog(Catalog::Rebuild { force }) => catalog::rebuild(cluster, force).await,
        Command::Ls {
            name,
            range,
            page,
            format,
        } => listing::list(cluster, name, range, &page, format).await,
        Command::Set(change) => streams::change(cluster, change, None, None).await,
        Command::Rm { name, layer, yes } => {
            streams::remove(cluster, select_layer(name, layer)?, yes).await
        }
        Command::Status {
            watch: true,
            page,
            format,
        } => status::watch(cluster, &page, format).await,
        Command::Status {
            watch: false,
            page,
            format,
        } => status::status(cluster, &page, format).await,
        Command::Bench(args) => load::bench(cluster, args).await,
        Command::Disk(command) => changes::disk(cluster, command).await,
        Command::Bank(command) => changes::bank(cluster, command).await,
        Command::Node(command) => changes::node(cluster, command).await,
        Command::Repair(consent) => changes::repair(cluster, consent).await,
        Command::Clock(command) => clock::run(cluster, command).await,
        Command::Rebalance(consent) => changes::rebalance(cluster, consent).await,
        local => unreachable!("{local:?} does not use a cluster"),
    }
}
