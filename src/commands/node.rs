//! Runs roles. Together in one process or apart, they reach each other through the same services.

use std::fs::{DirBuilder, File};
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Resource, Rlimit};
use stagger_device_manager::{DeviceManager, DiskSpec, machine_memory, machine_network};
use stagger_gateway::{Gateway, demo};
use stagger_model::admission::{Limits, Policy};
use stagger_model::units::GIB;
use stagger_proto::auth::{Keyring, Token};
use stagger_proto::link::{self, SchedulerLink, node_url};
use stagger_proto::node::Applicant;
use stagger_proto::state_file;
use stagger_scheduler::catalog::Embedded;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::RoutesBuilder;
use tonic::transport::server::TcpIncoming;
use tracing_subscriber::EnvFilter;

use super::site::{data_directory, find_token, no_token, token_file};
use crate::input::Usage;
use crate::input::args::{Command, Disks, Io, Node, Site};
use crate::output::{quoted, say};
use crate::signals;

/// The disk that `serve` makes when it is given none.
const SMALL_DISK: u64 = GIB;

pub struct Roles {
    node: Node,
    /// The scheduler to join. Without one, this node is the scheduler.
    join: Option<String>,
    disks: Option<Disks>,
    gateway: bool,
    demo: bool,
    admission: Policy,
}

impl Roles {
    /// Gives the command back if it is not one that runs a node.
    pub fn of(command: Command) -> Result<Self, Box<Command>> {
        let admission = match &command {
            Command::Serve { admission, .. } | Command::Scheduler { admission, .. } => {
                admission.admission
            }
            _ => Policy::default(),
        };
        let (node, join, disks, demo) = match command {
            Command::Serve { node, disks, demo, .. } => (node, None, Some(disks), Some(demo)),
            Command::Scheduler { node, .. } => (node, None, None, None),
            Command::DeviceManager { node, join, disks } => {
                (node, Some(join.join), Some(disks), None)
            }
            Command::Gateway { node, join, demo } => (node, Some(join.join), None, Some(demo)),
            other => return Err(other.into()),
        };
        Ok(Self { node, join, disks, gateway: demo.is_some(), demo: demo == Some(true), admission })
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
    let listen = &roles.node.listen;
    let listener = TcpListener::bind(listen).await.map_err(|error| {
        anyhow!("cannot listen on {listen}: {error}; stop what is using it, or give another HOST:PORT with --listen")
    })?;
    let bound = listener.local_addr()?;
    let (url, own_url) = urls(&roles.node, bound)?;

    let (keyring, mut routes, mut token) =
        (Keyring::default(), RoutesBuilder::default(), find_token(site)?);
    if roles.join.is_none() {
        let catalog = Box::new(Embedded::open(&data.join("catalog.redb"))?);
        let admin = || {
            token
                .clone()
                .map_or_else(|| new_token(&data).inspect(|new| token = Some(new.clone())), Ok)
        };
        routes.add_service(
            stagger_scheduler::start(catalog, url.clone(), roles.admission, &keyring, admin)
                .await?,
        );
    }
    let serve = |routes: RoutesBuilder| {
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let server = link::server().layer(keyring.layer()).add_routes(routes.routes());
        AbortOnDropHandle::new(tokio::spawn(server.serve_with_incoming(incoming)))
    };
    if roles.disks.is_none() && !roles.gateway {
        let _server = serve(routes);
        tracing::info!("the scheduler is ready at {url}");
        stop.cancelled().await;
        return Ok(());
    }

    let scheduler =
        SchedulerLink::new(roles.join.as_ref().unwrap_or(&own_url), token.ok_or_else(no_token)?);
    let scheduler = scheduler.map_err(|why| Usage(format!("--join: {why}")))?;
    let (mut manager, gateway) =
        (DeviceManager::default(), Gateway::new(scheduler.clone(), url.clone()));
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
        routes.add_service(gateway.scheduler_proxy());
    }
    let _server = serve(routes);

    let running = async {
        let (data, url, domain) = (data.clone(), url.clone(), roles.node.domain.clone());
        let applicant = Applicant { data, url, domain, scheduler: scheduler.clone(), keyring };
        let member = applicant.join(roles.join.is_none()).await?;
        if let Some(disks) = &roles.disks {
            let memory_bytes = disks.memory.unwrap_or_else(machine_memory);
            let limits = Limits {
                memory_bytes,
                network: disks.network.unwrap_or_else(|| machine_network(bound.ip())),
            };
            manager.start(member.clone(), disks.disk.clone(), disks.io == Io::Auto, limits).await?;
        }
        if roles.gateway {
            gateway.start(member.clone());
        }
        match roles.join {
            Some(_) => tracing::info!("joined cluster {} as {}", member.cluster(), member.node.url),
            None => welcome(&member.node.url, &member.data, site, roles.demo),
        }
        if roles.demo {
            demo::run(scheduler.links().clone(), own_url).await;
        }
        std::future::pending::<Result<()>>().await
    };
    let outcome = stop.run_until_cancelled(running).await.unwrap_or(Ok(()));
    // In this order, each has somewhere to put what it holds.
    let is_whole = gateway.stop().await;
    manager.stop().await;
    ensure!(
        is_whole,
        "the last footage could not be stored; see `stagger status` and `stagger ls`"
    );
    outcome.inspect(|()| tracing::info!("stopped"))
}

fn prepare_process(node: &Node) {
    // retina's lines may quote a camera's URL, and with it a password.
    let filter = EnvFilter::new(format!("warn,stagger={},retina=off", node.log));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    logs.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();
    // Each camera and each viewer is a socket, and the usual soft limit is 1,024.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    if let Err(error) =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
    {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Makes the data directory, and keeps other processes out of it while the file is open.
fn claim(data: &Path) -> Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(data);
    let lock = made.and_then(|()| File::create(data.join("lock")));
    let lock =
        lock.with_context(|| format!("cannot use {}, so give another --data", data.display()))?;
    lock.try_lock().map_err(|_| {
        anyhow!("another Stagger is running in {}; stop it, or give another --data", data.display())
    })?;
    Ok(lock)
}

fn new_token(data: &Path) -> std::io::Result<Token> {
    let token = Token::generate();
    state_file::replace(&token_file(data), format!("{}\n", token.reveal()).as_bytes())?;
    Ok(token)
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
