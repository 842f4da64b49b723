//! Runs roles. Together in one process or apart, they reach each other through the same services.

mod listeners;
mod process;
mod scheduler;
mod welcome;

use anyhow::{Result, ensure};
use futures::future::OptionFuture;
use stagger_analytics::Analytics;
use stagger_archive::{Archive, Location};
use stagger_device_manager::{
    Access, BankSettings, DeviceManager, DiskKey, DiskSpec, Hardware, known_disks, machine_memory,
    machine_network,
};
use stagger_gateway::{Gateway, demo};
use stagger_model::NodeId;
use stagger_model::admission::Limits;
use stagger_model::types::units::GIB;
use stagger_node::join::Applicant;
use stagger_node::keyring::Bearer;
use stagger_node::server::{Entrance, PROTOCOLS, Pages};
use stagger_node::{diagnostics, metrics};
use stagger_presentation_client::Client;
use stagger_rpc::channel::Links;
use stagger_rpc::env::Listener;
use stagger_rpc::scheduler_client::{HEARTBEAT, SchedulerLink};
use stagger_scheduler::Scheduler;
use tokio_util::task::AbortOnDropHandle;
use tonic::server::NamedService;
use tonic::service::RoutesBuilder;

use self::listeners::Listeners;
pub use self::listeners::host_name;
pub use self::process::claim;
use self::scheduler::{own_disks, start_scheduler, webhooks};
use super::site::{data_directory, find_token, no_token};
use crate::input::Usage;
use crate::input::args::{Command, Disks, Hooks, Io, Keyed, Node, Players, Scheduling, Site};
use crate::output::say;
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
    analytics: Option<Hooks>,
    keyed: Keyed,
}

impl Roles {
    /// Whether blocks pass through it.
    pub fn has_footage(&self) -> bool {
        self.disks.is_some() || self.gateway || self.analytics.is_some()
    }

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
            analytics: None,
            keyed: Keyed { disk_key: None },
        };
        Ok(match command {
            Command::Serve {
                node,
                disks,
                scheduling,
                demo,
                archiving,
                players,
                no_analytics,
            } => Self {
                players,
                analytics: (!no_analytics).then(|| scheduling.hooks.clone()),
                archive: archiving.archive,
                scheduling: Some(scheduling),
                keyed: disks.keyed.clone(),
                disks: Some(disks),
                gateway: true,
                demo,
                ..none(node)
            },
            Command::Scheduler { node, scheduling } => Self {
                scheduling: Some(scheduling),
                ..none(node)
            },
            Command::DeviceManager { node, join, disks } => Self {
                join: Some(join.join),
                keyed: disks.keyed.clone(),
                disks: Some(disks),
                ..none(node)
            },
            Command::Gateway {
                node,
                join,
                demo,
                relay,
                archiving,
                players,
                keyed,
            } => Self {
                keyed,
                players,
                join: Some(join.join),
                gateway: true,
                demo,
                relay,
                archive: archiving.archive,
                ..none(node)
            },
            Command::Analytics {
                node,
                join,
                hooks,
                keyed,
            } => Self {
                join: Some(join.join),
                analytics: Some(hooks),
                keyed,
                ..none(node)
            },
            other => return Err(other.into()),
        })
    }
}

pub async fn run(mut roles: Roles, site: &Site) -> Result<()> {
    let data = std::path::absolute(data_directory(site)?)?;
    if let Some(disks) = roles.disks.as_mut().filter(|disks| disks.disk.is_empty()) {
        disks.disk = default_disks(&data, roles.join.is_none())?;
    }
    process::prepare(&roles)?;
    process::await_files(&roles, site)?;
    let disk_key = roles.keyed.read()?;
    let hardware = roles
        .disks
        .as_ref()
        .map(|disks| hardware(disks, disk_key.clone()));
    let key_for = |purpose| disk_key.as_ref().map(|key| key.sealing_key(purpose));
    let stop = signals::stop_requested()?;
    let lock = claim(&data)?;
    process::watch_for_late_mount(&data, &lock)?;
    let is_new = !data.join("node.json").exists();
    let Listeners {
        tls,
        main: listener,
        udp,
        rtsp,
        url,
        own_url,
    } = Listeners::bind(&roles, site).await?;
    let (bound, mut entrance) = (
        listener.local_addr()?,
        Entrance::new(tls.acceptor(&PROTOCOLS, site.plaintext)),
    );
    let (keyring, readiness, links) = (
        entrance.keyring.clone(),
        entrance.is_ready.clone(),
        Links::anonymous(tls),
    );
    entrance.in_process = Some((url.clone(), links.in_process().clone()));

    let (mut routes, mut names, mut manager) = (
        RoutesBuilder::default(),
        Vec::new(),
        DeviceManager::default(),
    );
    let own_disks = hardware
        .clone()
        .map(|hardware| own_disks(data.clone(), hardware));
    let own_scheduler = match &roles.scheduling {
        Some(asked) => Some(
            start_scheduler(
                site,
                &data,
                url.clone(),
                asked,
                keyring.clone(),
                links.clone(),
                own_disks,
            )
            .await?,
        ),
        None => None,
    };
    if let Some(scheduler) = &own_scheduler {
        routes.add_service(named(&mut names, scheduler.service()));
    }
    routes.add_service(named(
        &mut names,
        diagnostics::service(links.clone(), udp.is_some().then(|| manager.examiner())),
    ));
    let own = own_scheduler
        .as_ref()
        .map(|_| SchedulerLink::new(&own_url, links.clone()))
        .transpose()?;
    let (own, meter) = (
        own.map(|link| (url.clone(), link)),
        udp.is_some().then(|| manager.meter()),
    );
    let has = [
        ("scheduler", own.is_some()),
        ("device-manager", udp.is_some()),
        ("gateway", roles.gateway),
        ("analytics", roles.analytics.is_some()),
    ];
    let serve = |routes: RoutesBuilder, names, gateway: Option<Gateway>, pages: Pages| {
        let add = move |mut sheet, Bearer { holder, token, .. }| {
            if holder.streams.is_empty() {
                process::meter(&mut sheet);
                meter.iter().for_each(|meter| meter(&mut sheet));
                gateway.iter().for_each(|gateway| gateway.meter(&mut sheet));
            }
            let own = own.clone();
            async move {
                match own {
                    Some((url, own)) => {
                        stagger_scheduler::metrics::add(sheet, &url, own.with_token(token)).await
                    }
                    None => sheet,
                }
            }
        };
        let metrics = metrics::route(
            entrance.clone(),
            has.into_iter()
                .filter_map(|(name, has)| has.then_some(name))
                .collect(),
            add,
        );
        AbortOnDropHandle::new(tokio::spawn(entrance.serve(
            Listener::Tcp(listener),
            routes.routes(),
            names,
            metrics.merge(pages),
        )))
    };
    if roles.disks.is_none() && roles.join.is_none() {
        let _server = serve(routes, names, None, Pages::default());
        let running = async {
            while keyring.trust().is_err() {
                tokio::time::sleep(HEARTBEAT / 10).await;
            }
            readiness.send_replace(true);
            tracing::info!("the scheduler is ready at {url}");
            std::future::pending::<()>().await
        };
        stop.run_until_cancelled(running).await;
        OptionFuture::from(own_scheduler.map(Scheduler::stop)).await;
        return Ok(());
    }

    let token = find_token(site)?.ok_or_else(no_token)?;
    let scheduler = SchedulerLink::new(
        roles.join.as_ref().unwrap_or(&own_url),
        links.unshared().with_token(token),
    );
    let scheduler = scheduler.map_err(|why| Usage(format!("--join: {why}")))?;
    let memory = roles.disks.as_ref().and_then(|disks| disks.memory);
    let viewer_memory = roles
        .players
        .viewer_memory
        .or(memory)
        .unwrap_or_else(|| machine_memory() / 2);
    let gateway = Gateway::new(
        scheduler.clone(),
        keyring.clone(),
        url.clone(),
        viewer_memory,
    );
    if let Some(udp) = udp {
        routes.add_service(named(&mut names, manager.listen(udp, keyring.clone())));
        routes.add_service(named(&mut names, manager.blob_service()));
    }
    if roles.gateway {
        routes.add_service(named(&mut names, gateway.service()));
    }
    if roles.gateway && roles.join.is_some() {
        routes.add_service(named(&mut names, gateway.scheduler_proxy(roles.relay)));
    }
    let archive = roles
        .archive
        .take()
        .map(|location| Archive::new(location, key_for("archive"), &scheduler))
        .transpose();
    let archive = archive.map_err(|why| Usage(format!("--archive: {why}")))?;
    if let Some(archive) = &archive {
        routes.add_service(named(&mut names, archive.service()));
    }
    let open = |hooks| {
        let webhooks = webhooks(hooks, &data.join("webhooks/events"), key_for("webhooks"))?;
        Analytics::open(&data, key_for("analytics"), &scheduler, webhooks)
            .map_err(anyhow::Error::msg)
    };
    let analytics = match roles.analytics.as_ref().map(open).transpose() {
        // Recording goes on without them.
        Err(error) if roles.gateway => {
            tracing::error!("there are no analytics: {error}");
            None
        }
        opened => opened?,
    };
    match &analytics {
        Some(analytics) => _ = routes.add_service(named(&mut names, analytics.service())),
        None if roles.gateway => {
            _ = routes.add_service(named(&mut names, gateway.analytics_proxy()))
        }
        None => {}
    }
    if roles.relay {
        routes.add_service(named(&mut names, gateway.disk_relay()));
    }
    let rtsp_port = rtsp
        .as_ref()
        .and_then(|(listener, _)| Some(listener.local_addr().ok()?.port()));
    let pages = if roles.gateway {
        gateway.pages(rtsp_port)
    } else {
        Pages::default()
    };
    let _server = serve(routes, names, roles.gateway.then(|| gateway.clone()), pages);
    let _rtsp = rtsp.map(|(listener, acceptor)| {
        AbortOnDropHandle::new(tokio::spawn(gateway.serve_rtsp(listener, acceptor)))
    });

    let running = async {
        let (data, url, domain) = (data.clone(), url.clone(), roles.node.domain.clone());
        let applicant = Applicant {
            data,
            url,
            domain,
            scheduler: scheduler.clone(),
            keyring: keyring.clone(),
        };

        let member = applicant
            .join(
                roles
                    .scheduling
                    .as_ref()
                    .is_some_and(|own| own.etcd.is_none()),
            )
            .await?;
        if let Some((disks, hardware)) = roles.disks.as_ref().zip(hardware) {
            let memory_bytes = disks.memory.unwrap_or_else(machine_memory);
            let limits = Limits {
                memory_bytes,
                network: disks.network.unwrap_or_else(|| machine_network(bound.ip())),
                bus: disks.bus,
            };
            let access = if disks.io == Io::Auto {
                Access::Fastest
            } else {
                Access::Threads
            };
            manager
                .start(member.clone(), hardware, access, limits)
                .await?;
        }
        let _archivist = archive
            .map(|archive| AbortOnDropHandle::new(tokio::spawn(archive.run(member.clone()))));
        if roles.gateway {
            gateway.start(member.clone());
        }
        let _analysing = OptionFuture::from(
            analytics
                .as_ref()
                .map(|analytics| analytics.start(member.clone())),
        )
        .await;
        readiness.send_replace(true);
        let invitation = (roles.gateway && (is_new || roles.demo))
            .then(|| gateway.invite())
            .flatten();
        match roles.join {
            Some(_) => tracing::info!("joined cluster {} as {}", member.cluster(), member.node.url),
            None => welcome::welcome(&member.node.url, &own_url, &member.data, site, roles.demo),
        }
        match invitation {
            Some(link) => say(format_args!(
                "Open the console. This link signs in once, within the next hour:\n\n    {link}\n"
            )),
            None if roles.gateway => say(format_args!("The console is at {}/", member.node.url)),
            None => {}
        }
        // With connections of its own, so that it holds up no recording.
        let repair =
            |_| Client::through(scheduler.unshared(), String::new()).repair(NodeId(member.node.id));
        let demo = roles
            .demo
            .then(|| demo::run(scheduler.links().clone(), own_url));
        tokio::join!(
            OptionFuture::from(roles.disks.as_ref().map(repair)),
            OptionFuture::from(demo)
        );
        std::future::pending::<Result<()>>().await
    };
    let outcome = stop.run_until_cancelled(running).await.unwrap_or(Ok(()));
    readiness.send_replace(false);
    OptionFuture::from(analytics.as_ref().map(Analytics::stop)).await;
    // In this order, each has somewhere to put what it holds.
    let is_whole = gateway.stop().await;
    OptionFuture::from(own_scheduler.as_ref().map(Scheduler::flush_copies)).await;
    manager.stop().await;
    OptionFuture::from(own_scheduler.map(Scheduler::stop)).await;
    ensure!(
        is_whole,
        "the last footage could not be stored; see `stagger status` and `stagger ls`"
    );
    outcome.inspect(|()| tracing::info!("stopped"))
}

/// The disks of a node that is given none: those that it knows, or else a small one if it `is_serve`.
fn default_disks(data: &std::path::Path, is_serve: bool) -> Result<Vec<DiskSpec>> {
    let known = known_disks(data)?;
    if !known.is_empty() {
        Ok(known)
    } else if is_serve {
        Ok(vec![DiskSpec {
            path: data.join("disk"),
            size: Some(SMALL_DISK),
        }])
    } else {
        Err(Usage("a device manager needs a disk, as in --disk /srv/video:500GiB".into()).into())
    }
}

/// Notes the name of a service, for reflection and health.
fn named<S: NamedService>(names: &mut Vec<&str>, service: S) -> S {
    names.push(S::NAME);
    service
}

fn hardware(Disks { disk, banks, .. }: &Disks, key: Option<DiskKey>) -> Hardware {
    let settings = BankSettings {
        cache: banks.bank_cache,
        layout: banks.bank_layout,
        sharing: banks.bank_sharing,
        is_emulated: banks.bank_as_mems,
    };
    Hardware {
        disks: disk.clone(),
        banks: banks.bank.clone(),
        settings,
        key,
    }
}
