//! One module for each group of commands.

mod catalog;
mod changes;
mod disks;
mod finding;
mod ingest;
mod listing;
mod load;
mod node;
mod playback;
mod site;
mod status;
mod streams;

use anyhow::Result;

use crate::input::args::{Camera, Catalog, Cli, Command, Disk};

pub fn run(Cli { command, site }: Cli) -> Result<()> {
    match &command {
        Command::Disk(Disk::Format { disk, force }) => return disks::format(disk, *force),
        Command::Disk(Disk::Profile { disk, output, format }) => {
            return disks::profile(disk, output.as_deref(), *format);
        }
        Command::Simulate { scenario, seed, format } => {
            return load::simulate(scenario, *seed, *format);
        }
        _ => {}
    }
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let roles = node::Roles::of(command);
    if roles.as_ref().is_err_and(|command| !matches!(**command, Command::Bench(_))) {
        // The command itself runs on the main thread, where it may block on files and pipes.
        builder.worker_threads(1);
    }
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(async {
        match roles {
            Ok(roles) => node::run(roles, &site).await,
            Err(command) => match *command {
                Command::Catalog(Catalog::Move { etcd }) => {
                    catalog::move_catalog(&site, &etcd).await
                }
                Command::Ready => status::ready(&site.url).await,
                Command::Camera(Camera::Discover { interface, format }) => {
                    finding::discover(interface.as_deref(), format).await
                }
                Command::Camera(Camera::Streams { address, format }) => {
                    finding::streams(&address, format).await
                }
                command => use_cluster(command, site::Cluster::find(&site)?).await,
            },
        }
    });
    // A thread that is blocked on standard input would otherwise be waited for.
    runtime.shutdown_background();
    outcome
}

async fn use_cluster(command: Command, cluster: site::Cluster) -> Result<()> {
    let cluster = &cluster;
    match command {
        Command::Camera(Camera::Add { name, rtsp_url, settings, wait }) => {
            streams::add_camera(cluster, name, rtsp_url, &settings, wait).await
        }
        Command::Camera(Camera::Ls(format)) => listing::cameras(cluster, format).await,
        Command::Camera(Camera::Set { change, rtsp }) => {
            streams::change(cluster, change, rtsp).await
        }
        Command::Camera(Camera::Rm { name }) => streams::remove_camera(cluster, name).await,
        Command::Import { name, file, at, settings } => {
            ingest::import(cluster, name, &file, at, &settings).await
        }
        Command::Record { name, settings, wait } => {
            ingest::record(cluster, name, &settings, wait).await
        }
        Command::Play(asked) => playback::play(cluster, asked).await,
        Command::Export { name, range, output, force } => {
            playback::export(cluster, name, &range, &output, force).await
        }
        Command::Ls { name: Some(name), format } => listing::footage(cluster, name, format).await,
        Command::Ls { name: None, format } => listing::streams(cluster, format).await,
        Command::Set(change) => streams::change(cluster, change, None).await,
        Command::Rm { name, yes } => streams::remove(cluster, name, yes).await,
        Command::Status(format) => status::status(cluster, format).await,
        Command::Bench(asked) => load::bench(cluster, asked).await,
        Command::Disk(command) => changes::disk(cluster, command).await,
        Command::Node(command) => changes::node(cluster, command).await,
        Command::Rebalance(consent) => changes::rebalance(cluster, consent).await,
        local => unreachable!("{local:?} does not use a cluster"),
    }
}
