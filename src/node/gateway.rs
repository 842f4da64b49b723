//! Builds the gateway's role, which includes the archive.

use std::net::IpAddr;

use anyhow::Result;
use stagger_archive::Archive;
use stagger_device_manager::{machine_memory, machine_network};
use stagger_gateway::Gateway;
use stagger_model::admission::NodeLimits;
use stagger_node::join::Member;
use stagger_node::server::HttpRoutes;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::tls::Acceptor;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::context::{Context, Services};
use super::roles::Roles;
use crate::cli::Usage;

/// A gateway. It serves players from the start, and records cameras once it has joined.
pub struct GatewayRole {
    pub gateway: Gateway,
    /// The HTTP routes: the console, the JSON API and video.
    pub pages: HttpRoutes,
    /// What the gateway has for cameras and viewers together.
    limits: NodeLimits,
    /// The archive, until its uploader is started.
    archive: Option<Archive>,
    /// The RTSP server's task, which ends with the role.
    _rtsp_server: Option<AbortOnDropHandle<()>>,
}

impl GatewayRole {
    pub fn build(
        context: &Context,
        roles: &Roles,
        address: IpAddr,
        scheduler: &SchedulerChannel,
        rtsp: Option<(TcpListener, Acceptor)>,
        services: &mut Services,
    ) -> Result<Self> {
        let node_memory = roles.disks.as_ref().and_then(|disks| disks.memory);
        let viewer_memory = roles
            .players
            .viewer_memory
            .or(node_memory)
            .unwrap_or_else(|| machine_memory() / 2);
        let node_network = roles.disks.as_ref().and_then(|disks| disks.network);
        let limits = NodeLimits {
            memory_bytes: roles.players.gateway_memory.unwrap_or_else(machine_memory),
            network: roles
                .players
                .gateway_network
                .or(node_network)
                .unwrap_or_else(|| machine_network(address)),
            bus: None,
        };
        let gateway = Gateway::new(
            scheduler.clone(),
            context.keyring.clone(),
            context.url.clone(),
            viewer_memory,
        );
        services.add(gateway.service());
        if roles.join.is_some() {
            services.add(gateway.scheduler_proxy(roles.relay));
        }
        if roles.relay {
            services.add(gateway.disk_relay());
        }

        let mut archive = None;
        if let Some(location) = roles.archive.clone() {
            let opened = Archive::new(location, context.sealing_key("archive"), scheduler)
                .map_err(|why| Usage(format!("--archive: {why}")))?;
            services.add(opened.service());
            archive = Some(opened);
        }

        let mut rtsp_server = None;
        let mut rtsp_port = None;
        if let Some((listener, acceptor)) = rtsp {
            rtsp_port = Some(listener.local_addr()?.port());
            let server = gateway.serve_rtsp(listener, acceptor);
            rtsp_server = Some(AbortOnDropHandle::new(tokio::spawn(server)));
        }
        Ok(Self {
            pages: gateway.http_router(rtsp_port),
            gateway,
            limits,
            archive,
            _rtsp_server: rtsp_server,
        })
    }

    /// Begins to record the cameras that the scheduler assigns. Returns the archive's uploader, if
    /// there is an archive, which runs until it is dropped.
    pub fn start(&mut self, member: &Member) -> Option<AbortOnDropHandle<()>> {
        let uploader = self
            .archive
            .take()
            .map(|archive| AbortOnDropHandle::new(tokio::spawn(archive.run(member.clone()))));
        self.gateway.start(member.clone(), self.limits);
        uploader
    }
}
