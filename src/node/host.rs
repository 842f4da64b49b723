//! A node's sockets, and its addresses. Nothing beyond loopback is without TLS unless that was asked for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Result, anyhow};
use stagger_device_manager::IoMode;
use stagger_node::quic_server;
use stagger_rpc::env::Listener;
use stagger_rpc::tls::{Acceptor, Tls};
use stagger_rpc::url::node_url;
use tokio::net::TcpListener;

use super::super::site::tls_files;
use super::roles::Roles;
use crate::cli::Usage;
use crate::cli::args::Site;

/// What a node takes from the machine that it runs on: its sockets, and the way to its disks.
pub struct Host {
    pub(super) tls: Tls,
    /// The listener for gRPC and HTTP.
    pub(super) listener: Listener,
    pub(super) address: IpAddr,
    pub(super) udp: Option<quic_server::Server>,
    pub(super) rtsp: Option<(TcpListener, Acceptor)>,
    /// The URL at which other nodes reach this one.
    pub(super) url: String,
    /// The URL at which the node reaches itself.
    pub(super) own_url: String,
    /// How disks are reached, if that is not for `--io` to say.
    pub(super) disk_access: Option<IoMode>,
}

pub fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

/// Refuses to listen beyond loopback with no TLS, unless the `flag` that allows that `is_given`.
fn check_exposure(bound: SocketAddr, tls: &Tls, flag: &str, is_given: bool) -> Result<(), Usage> {
    if bound.ip().is_loopback() || tls.has_certificate() || is_given {
        return Ok(());
    }
    Err(Usage(format!(
        "{bound} is beyond loopback, and this node has no certificate, so tokens and video would \
         cross the network in the clear; run `stagger tls issue` with its --data, give --tls-cert \
         and --tls-key, or allow it with {flag}"
    )))
}

impl Host {
    /// A host that has only `listener`, which others reach at `url` with no TLS.
    pub fn new(listener: Listener, url: String, disk_access: IoMode) -> Self {
        Self {
            tls: Tls::default(),
            listener,
            address: Ipv4Addr::LOCALHOST.into(),
            udp: None,
            rtsp: None,
            own_url: url.clone(),
            url,
            disk_access: Some(disk_access),
        }
    }

    /// Opens the sockets that `roles` need on this machine.
    pub(super) async fn bind(roles: &Roles, site: &Site) -> Result<Self> {
        // The system picks a port that is free for TCP. Its UDP twin, or the next one up, may not be.
        let further_tries = if roles.node.listen.ends_with(":0") {
            20
        } else {
            0
        };
        for _ in 0..further_tries {
            if let Ok(listeners) = Self::bind_once(roles, site).await {
                return Ok(listeners);
            }
        }
        Self::bind_once(roles, site).await
    }

    async fn bind_once(roles: &Roles, site: &Site) -> Result<Self> {
        let node = &roles.node;
        let files = tls_files(site);
        if files.certificate.is_some() && files.key.is_none() {
            return Err(Usage("a node's certificate needs its key; give --tls-key".into()).into());
        }
        let tls = Tls::load(&files)
            .map_err(|why| Usage(why.0))?
            .with_plaintext(site.plaintext);
        let listen = &node.listen;
        let main = TcpListener::bind(listen).await.map_err(|error| {
            anyhow!(
                "cannot listen on {listen}: {error}; stop what is using it, or give another \
                 HOST:PORT with --listen"
            )
        })?;
        let bound = main.local_addr()?;
        check_exposure(bound, &tls, "--plaintext", site.plaintext)?;
        let udp = roles
            .disks
            .as_ref()
            .map(|_| quic_server::Server::bind(bound, &tls, site.plaintext))
            .transpose();
        let udp = udp.map_err(|error| {
            anyhow!(
                "cannot listen on UDP {bound}: {error}; stop what is using it, or change --listen"
            )
        })?;
        let rtsp = if roles.gateway {
            bind_rtsp(roles, site, bound, &tls).await?
        } else {
            None
        };

        let scheme = if tls.has_certificate() {
            "https"
        } else {
            "http"
        };
        let mut public = bound.to_string();
        let mut own = bound.to_string();
        if bound.ip().is_unspecified() {
            let loopback = if bound.is_ipv4() {
                "127.0.0.1"
            } else {
                "[::1]"
            };
            public = format!("{}:{}", host_name(), bound.port());
            own = format!("{loopback}:{}", bound.port());
        }
        let whole = |text: &str| {
            node_url(&if text.contains("://") {
                text.into()
            } else {
                format!("{scheme}://{}", text.trim())
            })
        };
        let url = whole(node.advertise.as_ref().unwrap_or(&public))
            .map_err(|why| Usage(format!("--advertise: {why}")))?;
        if tls.has_certificate() && !tls.certificate_covers(&url) {
            tracing::warn!(
                "its certificate is not for {url}, so others will refuse it; give --advertise a \
                 host that it has, or run `stagger tls issue HOST`"
            );
        }
        Ok(Self {
            own_url: whole(&own)?,
            tls,
            listener: Listener::Tcp(main),
            address: bound.ip(),
            disk_access: None,
            udp,
            rtsp,
            url,
        })
    }
}

/// Opens the RTSP port, which is the one after `bound` unless another is given.
async fn bind_rtsp(
    roles: &Roles,
    site: &Site,
    bound: SocketAddr,
    tls: &Tls,
) -> Result<Option<(TcpListener, Acceptor)>> {
    let next = SocketAddr::new(bound.ip(), bound.port().wrapping_add(1)).to_string();
    let address = roles.players.rtsp_listen.as_ref().unwrap_or(&next);
    if address == "off" {
        return Ok(None);
    }
    let listener = TcpListener::bind(address).await.map_err(|error| {
        anyhow!(
            "cannot listen for RTSP on {address}: {error}; stop what is using it, or give \
             --rtsp-listen another HOST:PORT, or off"
        )
    })?;
    let allows_plain = site.plaintext || roles.players.rtsp_plaintext;
    check_exposure(
        listener.local_addr()?,
        tls,
        "--rtsp-plaintext",
        allows_plain,
    )?;
    Ok(Some((listener, tls.acceptor(&[], allows_plain))))
}
