//! Puts a node together from its roles, runs it, and stops it.
//!
//! Each role has a builder of its own. Whether they share a process or not, roles reach each other
//! through the same gRPC services. A node answers calls before it has joined its cluster, and says
//! that it is ready only afterwards. If a role cannot start, the others are stopped in good order
//! and the error is returned.

mod analytics;
mod banner;
pub mod catalog;
mod context;
mod device_manager;
mod gateway;
mod host;
mod metrics;
pub mod process;
mod roles;
mod scheduler;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use futures::future::OptionFuture;
use stagger_analytics::Analytics;
use stagger_gateway::demo;
use stagger_model::NodeId;
use stagger_node::diagnostics;
use stagger_node::join::{JoinConfig, Member};
use stagger_node::server::{ALPN_PROTOCOLS, ServerContext};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use stagger_scheduler::Scheduler;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::context::{Context, Services};
use self::device_manager::{DeviceManagerRole, Machine};
use self::gateway::GatewayRole;
pub use self::host::{Host, host_name};
pub use self::process::claim;
pub use self::roles::Roles;
use crate::cli::args::Site;
use crate::cli::output::say;
use crate::cli::{Usage, signals};
use crate::site::{data_directory, find_token, no_token};

/// Runs a node that has the process to itself, until a signal stops it.
pub async fn run_as_process(mut roles: Roles, site: &Site) -> Result<()> {
    let data = absolute_data_directory(site)?;
    roles.add_default_disks(&data)?;
    process::prepare(&roles)?;
    process::await_files(&roles, site)?;
    let stop = signals::stop_requested()?;
    let lock = claim(&data)?;
    process::watch_for_late_mount(&data, &lock)?;
    let host = Host::bind(&roles, site).await?;
    run(roles, site, host, stop).await
}

/// Runs a node that shares its process, on the sockets and disks of `host`, until it is asked to stop.
pub async fn run_embedded(mut roles: Roles, site: &Site, host: Host) -> Result<()> {
    let data = absolute_data_directory(site)?;
    roles.add_default_disks(&data)?;
    let _lock = claim(&data)?;
    run(roles, site, host, signals::stop_requested()?).await
}

/// Runs a node on `host` until `stop` is cancelled.
async fn run(roles: Roles, site: &Site, host: Host, stop: CancellationToken) -> Result<()> {
    let mut node = Node::build(roles, site, host).await?;
    let outcome = stop.run_until_cancelled(node.run(site)).await;
    node.stop().await?;
    outcome.unwrap_or(Ok(()))?;
    tracing::info!("stopped");
    Ok(())
}

fn absolute_data_directory(site: &Site) -> Result<PathBuf> {
    Ok(std::path::absolute(data_directory(site)?)?)
}

/// A node whose roles are built, and whose server is answering.
struct Node {
    roles: Roles,
    context: Context,
    /// Whether the node had never joined a cluster when it was started.
    is_new: bool,
    is_ready: watch::Sender<bool>,
    scheduler: Option<Scheduler>,
    /// The client for the cluster's scheduler. A node that is only a scheduler has none.
    scheduler_client: Option<SchedulerChannel>,
    device_manager: Option<DeviceManagerRole>,
    gateway: Option<GatewayRole>,
    analytics: Option<Analytics>,
    _server: AbortOnDropHandle<Result<(), tonic::transport::Error>>,
}

impl Node {
    async fn build(roles: Roles, site: &Site, host: Host) -> Result<Self> {
        let mut server = ServerContext::new(host.tls.acceptor(&ALPN_PROTOCOLS, site.plaintext));
        let context = Context {
            data: absolute_data_directory(site)?,
            url: host.url,
            own_url: host.own_url,
            keyring: server.keyring.clone(),
            channels: ChannelPool::anonymous(host.tls),
            disk_key: roles.encryption.read()?,
        };
        server.in_process = Some((context.url.clone(), context.channels.in_process().clone()));
        let is_new = !context.data.join("node.json").exists();
        let mut services = Services::default();

        let machine = Machine {
            address: host.address,
            udp: host.udp,
            disk_access: host.disk_access,
        };
        let device_manager = roles
            .disks
            .as_ref()
            .map(|disks| DeviceManagerRole::build(&context, disks, machine, &mut services));
        let manager = device_manager.as_ref().map(|role| &role.manager);
        services.add(diagnostics::service(
            context.channels.clone(),
            manager.map(|manager| manager.storage_diagnostics()),
        ));

        let mut scheduler = None;
        if let Some(settings) = &roles.scheduling {
            let hardware = device_manager.as_ref().map(|role| role.hardware.clone());
            let started = scheduler::build(&context, site, settings, hardware).await?;
            services.add(started.service());
            scheduler = Some(started);
        }

        // The other roles need a token, which the scheduler may have just made.
        let mut scheduler_client = None;
        let mut gateway = None;
        let mut analytics = None;
        if roles.has_footage() {
            let client = connect_to_scheduler(&context, &roles, site)?;
            if roles.gateway {
                gateway = Some(GatewayRole::build(
                    &context,
                    &roles,
                    host.address,
                    &client,
                    host.rtsp,
                    &mut services,
                )?);
            }
            let gateway = gateway.as_ref().map(|role| &role.gateway);
            analytics = analytics::build(
                &context,
                roles.analytics.as_ref(),
                &client,
                gateway,
                &mut services,
            )?;
            scheduler_client = Some(client);
        }

        let metered_gateway = gateway.as_ref().map(|role| role.gateway.clone());
        let mut pages = metrics::route(&context, &roles, &server, manager, metered_gateway)?;
        if let Some(role) = &gateway {
            pages = pages.merge(role.pages.clone());
        }
        let is_ready = server.is_ready.clone();
        let serving = server.serve(
            host.listener,
            services.routes.routes(),
            services.names,
            pages,
        );
        Ok(Self {
            roles,
            context,
            is_new,
            is_ready,
            scheduler,
            scheduler_client,
            device_manager,
            gateway,
            analytics,
            _server: AbortOnDropHandle::new(tokio::spawn(serving)),
        })
    }

    /// Joins the cluster and starts each role. Returns only if that fails.
    async fn run(&mut self, site: &Site) -> Result<()> {
        let Some(scheduler) = self.scheduler_client.clone() else {
            while self.context.keyring.auth_config().is_err() {
                tokio::time::sleep(HEARTBEAT_INTERVAL / 10).await;
            }
            self.is_ready.send_replace(true);
            tracing::info!("the scheduler is ready at {}", self.context.url);
            return std::future::pending().await;
        };

        let member = self.join(&scheduler).await?;
        if let Some(role) = &mut self.device_manager {
            role.start(member.clone()).await?;
        }
        let _uploader = self.gateway.as_mut().and_then(|role| role.start(&member));
        let _analysis = match &self.analytics {
            Some(analytics) => Some(analytics.start(member.clone()).await),
            None => None,
        };
        self.is_ready.send_replace(true);
        self.announce(&member, site);

        // Repair has connections of its own, so that it holds up no recording.
        let repair = self
            .device_manager
            .is_some()
            .then(|| stagger_device_manager::repair(scheduler.unshared(), NodeId(member.node.id)));
        let demo = self
            .roles
            .demo
            .then(|| demo::run(scheduler.pool().clone(), self.context.own_url.clone()));
        tokio::join!(OptionFuture::from(repair), OptionFuture::from(demo));
        std::future::pending().await
    }

    async fn join(&self, scheduler: &SchedulerChannel) -> Result<Member> {
        let config = JoinConfig {
            data_dir: self.context.data.clone(),
            url: self.context.url.clone(),
            domain: self.roles.node.domain.clone(),
            scheduler: scheduler.clone(),
            keyring: self.context.keyring.clone(),
        };
        let settings = self.roles.scheduling.as_ref();
        let has_embedded_catalog = settings.is_some_and(|settings| settings.etcd.is_none());
        Ok(config.join(has_embedded_catalog).await?)
    }

    /// Tells the person who started the node that it is running, and where its console is.
    fn announce(&self, member: &Member, site: &Site) {
        let url = &member.node.url;
        if self.roles.join.is_some() {
            tracing::info!("joined cluster {} as {url}", member.cluster());
        } else {
            banner::welcome(
                url,
                &self.context.own_url,
                &member.data_dir,
                site,
                self.roles.demo,
            );
        }
        let Some(role) = &self.gateway else {
            return;
        };
        let invites = self.is_new || self.roles.demo;
        match invites.then(|| role.gateway.invite()).flatten() {
            Some(link) => say(format_args!(
                "Open the console. This link signs in once, within the next hour:\n\n    {link}\n"
            )),
            None => say(format_args!("The console is at {url}/")),
        }
    }

    /// Stops the roles in an order in which each has somewhere to put what it holds.
    async fn stop(self) -> Result<()> {
        self.is_ready.send_replace(false);
        if let Some(analytics) = &self.analytics {
            analytics.stop().await;
        }
        let is_all_stored = match &self.gateway {
            Some(role) => role.gateway.stop().await,
            None => true,
        };
        if let Some(role) = self.device_manager {
            if let Some(scheduler) = &self.scheduler {
                scheduler.flush_copies().await;
            }
            role.manager.stop().await;
        }
        if let Some(scheduler) = self.scheduler {
            scheduler.stop().await;
        }
        ensure!(
            is_all_stored,
            "the last footage could not be stored; see `stagger status` and `stagger ls`"
        );
        Ok(())
    }
}

/// Makes the client through which a node's roles call the scheduler, with the node's token.
fn connect_to_scheduler(context: &Context, roles: &Roles, site: &Site) -> Result<SchedulerChannel> {
    let token = find_token(site)?.ok_or_else(no_token)?;
    let urls = roles.join.as_ref().unwrap_or(&context.own_url);
    let channels = context.channels.unshared().with_token(token);
    Ok(SchedulerChannel::new(urls, channels).map_err(|why| Usage(format!("--join: {why}")))?)
}
