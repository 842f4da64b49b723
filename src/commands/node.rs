//! Runs roles. Together in one process or apart, they reach each other through the same services.

use std::fs::{DirBuilder, File};
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use futures::future::OptionFuture;
use rustix::process::{Resource, Rlimit};
use stagger_archive::{Archive, Location};
use stagger_device_manager::{
    Access, BankSettings, DeviceManager, DiskSpec, Hardware, machine_memory, machine_network,
};
use stagger_gateway::{Gateway, demo};
use stagger_model::NodeId;
use stagger_model::admission::Limits;
use stagger_model::units::GIB;
use stagger_presentation_client::Client;
use stagger_proto::auth::Keyring;
use stagger_proto::link::{SchedulerLink, node_url};
use stagger_proto::metrics;
use stagger_proto::node::{Applicant, HEARTBEAT};
use stagger_proto::server::{self, Pages, Readiness};
use stagger_scheduler::Scheduler;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::RoutesBuilder;
use tracing_subscriber::EnvFilter;

use super::catalog::start_scheduler;
use super::site::{data_directory, find_token, no_token};
use crate::input::Usage;
use crate::input::args::{Command, Disks, Io, Node, Players, Scheduling, Site};
use crate::output::{quoted, say};
use crate::signals;

/// The disk that `serve` makes when it is given none.
const SMALL_DISK: u64 = GIB;

pub struct Roles {
    node: Node,
    /// The schedulers to join, unless this node is one.
    join: Option<String>,
    scheduling: Option<Scheduling>,
    disks: Option<Disks>,
    gateway: bool,
    demo: bool,
    relay: bool,
    archive: Option<Location>,
    players: Players,
}

impl Roles {
    /// Gives the command back if it is not one that runs a node.
    pub fn of(command: Command) -> Result<Self, Box<Command>> {
        let none = |node| Self {
            node,
            join: None,
            scheduling: None,
            disks: None,
            gateway: false,
            demo: false,
            relay: false,
            archive: None,
            players: Players::default(),
        };
        Ok(match command {
            Command::Serve { node, disks, scheduling, demo, archiving, players } => Self {
                players,
                archive: archiving.archive,
                scheduling: Some(scheduling),
                disks: Some(disks),
                gateway: true,
                demo,
                ..none(node)
            },
            Command::Scheduler { node, scheduling } => {
                Self { scheduling: Some(scheduling), ..none(node) }
            }
            Command::DeviceManager { node, join, disks } => {
                Self { join: Some(join.join), disks: Some(disks), ..none(node) }
            }
            Command::Gateway { node, join, demo, relay, archiving, players } => Self {
                players,
                join: Some(join.join),
                gateway: true,
                demo,
                relay,
                archive: archiving.archive,
                ..none(node)
            },
            other => return Err(other.into()),
        })
    }
}

pub async fn run(mut roles: Roles, site: &Site) -> Result<()> {
    let data = std::path::absolute(data_directory(site)?)?;
    if let Some(disks) = roles.disks.as_mut().filter(|disks| disks.disk.is_empty()) {
        if roles.join.is_some() {
            return Err(Usage(
                "a device manager needs a disk, as in --disk /srv/video:500GiB".into(),
            )
            .into());
        }
        disks.disk.push(DiskSpec { path: data.join("disk"), size: Some(SMALL_DISK) });
    }
    prepare_process(&roles.node);
    let stop = signals::stop_requested()?;
    let _lock = claim(&data)?;
    let is_new = !data.join("node.json").exists();
    let listen = &roles.node.listen;
    let listener = TcpListener::bind(listen).await.map_err(|error| {
        anyhow!("cannot listen on {listen}: {error}; stop what is using it, or give another HOST:PORT with --listen")
    })?;
    let bound = listener.local_addr()?;
    let rtsp = if roles.gateway { listen_for_rtsp(&roles.players, bound).await? } else { None };
    let (url, own_url) = urls(&roles.node, bound)?;

    let (keyring, readiness, mut routes) =
        (Keyring::default(), Readiness::default(), RoutesBuilder::default());
    let own_scheduler = match &roles.scheduling {
        Some(asked) => Some(start_scheduler(site, &data, url.clone(), asked, &keyring).await?),
        None => None,
    };
    if let Some(scheduler) = &own_scheduler {
        routes.add_service(scheduler.service());
    }
    let has = [
        ("scheduler", own_scheduler.is_some()),
        ("device-manager", roles.disks.is_some()),
        ("gateway", roles.gateway),
    ];
    let urls = own_scheduler.is_some().then(|| (url.clone(), own_url.clone()));
    let names = has.into_iter().filter_map(|(name, has)| has.then_some(name)).collect();
    let metrics = metrics::route(keyring.clone(), readiness.clone(), names, move |sheet, token| {
        let urls = urls.clone();
        async move {
            match urls {
                Some((url, own_url)) => {
                    stagger_scheduler::metrics::add(sheet, token, url, own_url).await
                }
                None => sheet,
            }
        }
    });
    let serve = |routes: RoutesBuilder, pages| {
        AbortOnDropHandle::new(tokio::spawn(server::serve(
            listener,
            routes.routes(),
            metrics.merge::<Pages>(pages),
            keyring.clone(),
            readiness.clone(),
        )))
    };
    if roles.disks.is_none() && !roles.gateway {
        let _server = serve(routes, Default::default());
        let running = async {
            while keyring.trust().is_err() {
                tokio::time::sleep(HEARTBEAT / 10).await;
            }
            readiness.set(true);
            tracing::info!("the scheduler is ready at {url}");
            std::future::pending::<()>().await
        };
        stop.run_until_cancelled(running).await;
        OptionFuture::from(own_scheduler.map(Scheduler::stop)).await;
        return Ok(());
    }

    let token = find_token(site)?.ok_or_else(no_token)?;
    let scheduler = SchedulerLink::new(roles.join.as_ref().unwrap_or(&own_url), token);
    let scheduler = scheduler.map_err(|why| Usage(format!("--join: {why}")))?;
    let (mut manager, gateway) =
        (DeviceManager::default(), Gateway::new(scheduler.clone(), keyring.clone(), url.clone()));
    if roles.disks.is_some() {
        routes.add_service(manager.listen(bound, keyring.clone()).map_err(|error| {
            anyhow!(
                "cannot listen on UDP {bound}: {error}; stop what is using it, or change --listen"
            )
        })?);
    }
    if roles.gateway {
        routes.add_service(gateway.service());
    }
    if roles.gateway && roles.join.is_some() {
        routes.add_service(gateway.scheduler_proxy(roles.relay));
    }
    let archive =
        roles.archive.take().map(|location| Archive::new(location, &scheduler)).transpose();
    let archive = archive.map_err(|why| Usage(format!("--archive: {why}")))?;
    if let Some(archive) = &archive {
        routes.add_service(archive.service());
    }
    if roles.relay {
        routes.add_service(gateway.disk_relay());
    }
    let rtsp_port = rtsp.as_ref().and_then(|listener| Some(listener.local_addr().ok()?.port()));
    let _server =
        serve(routes, if roles.gateway { gateway.pages(rtsp_port) } else { Default::default() });
    let _rtsp =
        rtsp.map(|listener| AbortOnDropHandle::new(tokio::spawn(gateway.serve_rtsp(listener))));

    let running = async {
        let (data, url, domain) = (data.clone(), url.clone(), roles.node.domain.clone());
        let applicant =
            Applicant { data, url, domain, scheduler: scheduler.clone(), keyring: keyring.clone() };

        let member =
            applicant.join(roles.scheduling.as_ref().is_some_and(|own| own.etcd.is_none())).await?;
        if let Some(disks) = &roles.disks {
            let memory_bytes = disks.memory.unwrap_or_else(machine_memory);
            let limits = Limits {
                memory_bytes,
                network: disks.network.unwrap_or_else(|| machine_network(bound.ip())),
                bus: disks.bus,
            };
            let access = if disks.io == Io::Auto { Access::Fastest } else { Access::Threads };
            manager.start(member.clone(), hardware(disks), access, limits).await?;
        }
        let _archivist = archive
            .map(|archive| AbortOnDropHandle::new(tokio::spawn(archive.run(member.clone()))));
        if roles.gateway {
            gateway.start(member.clone());
        }
        readiness.set(true);
        let invitation = (roles.gateway && (is_new || roles.demo)).then(|| gateway.invite());
        match roles.join {
            Some(_) => tracing::info!("joined cluster {} as {}", member.cluster(), member.node.url),
            None => welcome(&member.node.url, &member.data, site, roles.demo),
        }
        match invitation {
            Some(link) => say(format_args!(
                "Open the console. This link signs in for the next hour:\n\n    {link}\n"
            )),
            None if roles.gateway => say(format_args!("The console is at {}/", member.node.url)),
            None => {}
        }
        // With connections of its own, so that it holds up no recording.
        let repair =
            |_| Client::through(scheduler.unshared(), String::new()).repair(NodeId(member.node.id));
        let demo = roles.demo.then(|| demo::run(scheduler.links().clone(), own_url));
        tokio::join!(
            OptionFuture::from(roles.disks.as_ref().map(repair)),
            OptionFuture::from(demo)
        );
        std::future::pending::<Result<()>>().await
    };
    let outcome = stop.run_until_cancelled(running).await.unwrap_or(Ok(()));
    readiness.set(false);
    // In this order, each has somewhere to put what it holds.
    let is_whole = gateway.stop().await;
    manager.stop().await;
    OptionFuture::from(own_scheduler.map(Scheduler::stop)).await;
    ensure!(
        is_whole,
        "the last footage could not be stored; see `stagger status` and `stagger ls`"
    );
    outcome.inspect(|()| tracing::info!("stopped"))
}

async fn listen_for_rtsp(players: &Players, bound: SocketAddr) -> Result<Option<TcpListener>> {
    let next = SocketAddr::new(bound.ip(), bound.port().wrapping_add(1)).to_string();
    let address = players.rtsp_listen.as_ref().unwrap_or(&next);
    if address == "off" {
        return Ok(None);
    }
    TcpListener::bind(address).await.map(Some).map_err(|error| anyhow!("cannot listen for RTSP on {address}: {error}; stop what is using it, or give --rtsp-listen another HOST:PORT, or off"))
}

fn hardware(Disks { disk, banks, .. }: &Disks) -> Hardware {
    let settings = BankSettings {
        cache: banks.bank_cache,
        layout: banks.bank_layout,
        sharing: banks.bank_sharing,
        is_emulated: banks.bank_as_mems,
    };
    Hardware { disks: disk.clone(), banks: banks.bank.clone(), settings }
}

fn prepare_process(node: &Node) {
    let filter = EnvFilter::new(format!("warn,stagger={}", node.log));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    let logs = logs.with_writer(std::io::stderr);
    match node.log_json {
        true => logs.json().flatten_event(true).init(),
        false => logs.with_ansi(std::io::stderr().is_terminal()).init(),
    }
    // Each camera and each viewer is a socket, and the usual soft limit is 1,024.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    if let Err(error) =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
    {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Makes the data directory, and keeps other processes out of it while the file is open.
pub fn claim(data: &Path) -> Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(data);
    let lock = made.and_then(|()| File::create(data.join("lock")));
    let lock =
        lock.with_context(|| format!("cannot use {}, so give another --data", data.display()))?;
    lock.try_lock().map_err(|_| {
        anyhow!("another Stagger is running in {}; stop it, or give another --data", data.display())
    })?;
    Ok(lock)
}

/// The URL at which others reach this node, and the one at which it reaches itself.
fn urls(node: &Node, bound: SocketAddr) -> Result<(String, String)> {
    let port = bound.port();
    let (public, own) = match bound {
        _ if !bound.ip().is_unspecified() => (bound.to_string(), bound.to_string()),
        _ => {
            let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
            (
                format!("{host}:{port}"),
                format!("{}:{port}", if bound.is_ipv4() { "127.0.0.1" } else { "[::1]" }),
            )
        }
    };
    let public = node_url(node.advertise.as_ref().unwrap_or(&public));
    Ok((public.map_err(|why| Usage(format!("--advertise: {why}")))?, node_url(&own)?))
}

fn welcome(url: &str, data: &Path, site: &Site, demo: bool) {
    // As it was typed, since a binary that cargo has just built is not on the PATH.
    let stagger = quoted(&std::env::args_os().next().unwrap_or_default().to_string_lossy());
    let mut steps = Vec::new();
    if url != "http://127.0.0.1:7400" {
        steps.push(format!("export STAGGER_URL={url}"));
    }
    if site.token.is_some() {
        steps.push("export STAGGER_TOKEN=...   # as here".into());
    } else if site.data.is_some() {
        steps.push(format!("export STAGGER_DATA={}", quoted(&data.to_string_lossy())));
    }
    steps.push(format!("{stagger} status"));
    if demo {
        steps.push(format!("{stagger} ls demo"));
        steps.push(format!("{stagger} export demo --from -10s -o demo.mp4"));
        steps.push(format!("{stagger} play demo | ffplay -"));
    }
    steps.push(format!("{stagger} camera add door rtsp://USER:PASSWORD@CAMERA/PATH"));
    let doing = if demo { "recording the camera \"demo\"" } else { "running" };
    say(format_args!("Stagger is {doing} at {url}, with its data in {}.", data.display()));
    say(format_args!(
        "Ctrl-C stops it. In another terminal, try:\n\n    {}\n",
        steps.join("\n    ")
    ));
}
