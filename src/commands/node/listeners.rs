//! A node's sockets, and its addresses. Nothing beyond loopback is without TLS unless that was asked for.

use std::net::SocketAddr;

use anyhow::{Result, anyhow};
use stagger_rpc::channel::node_url;
use stagger_rpc::tls::{Acceptor, Tls};
use tokio::net::TcpListener;

use super::super::site::tls_files;
use super::Roles;
use crate::input::Usage;
use crate::input::args::Site;

pub struct Listeners {
    pub tls: Tls,
    pub main: TcpListener,
    pub udp: Option<stagger_node::quic_server::Server>,
    pub rtsp: Option<(TcpListener, Acceptor)>,
    /// Where others reach the node, and where it reaches itself.
    pub url: String,
    pub own_url: String,
}

pub fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

fn check_exposure(bound: SocketAddr, tls: &Tls, flag: &str, is_given: bool) -> Result<(), Usage> {
    (bound.ip().is_loopback() || tls.has_certificate() || is_given).then_some(()).ok_or_else(|| {
        Usage(format!(
            "{bound} is beyond loopback, and this node has no certificate, so tokens and video would \
             cross the network in the clear; run `stagger tls issue` with its --data, give --tls-cert and --tls-key, or allow it with {flag}"
        ))
    })
}

impl Listeners {
    pub async fn bind(roles: &Roles, site: &Site) -> Result<Self> {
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
        let (node, files) = (&roles.node, tls_files(site));
        if files.certificate.is_some() && files.key.is_none() {
            return Err(Usage("a node's certificate needs its key; give --tls-key".into()).into());
        }
        let tls = Tls::load(&files)
            .map_err(|why| Usage(why.0))?
            .with_plaintext(site.plaintext);
        let listen = &node.listen;
        let main = TcpListener::bind(listen).await.map_err(|error| {
            anyhow!("cannot listen on {listen}: {error}; stop what is using it, or give another HOST:PORT with --listen")
        })?;
        let bound = main.local_addr()?;
        check_exposure(bound, &tls, "--plaintext", site.plaintext)?;
        let udp = roles
            .disks
            .as_ref()
            .map(|_| stagger_node::quic_server::Server::bind(bound, &tls, site.plaintext))
            .transpose();
        let udp = udp.map_err(|error| {
            anyhow!(
                "cannot listen on UDP {bound}: {error}; stop what is using it, or change --listen"
            )
        })?;
        let rtsp = if roles.gateway {
            rtsp(roles, site, bound, &tls).await?
        } else {
            None
        };

        let (port, scheme) = (
            bound.port(),
            if tls.has_certificate() {
                "https"
            } else {
                "http"
            },
        );
        let (public, own) = match bound.ip().is_unspecified() {
            true => (
                format!("{}:{port}", host_name()),
                format!(
                    "{}:{port}",
                    if bound.is_ipv4() {
                        "127.0.0.1"
                    } else {
                        "[::1]"
                    }
                ),
            ),
            false => (bound.to_string(), bound.to_string()),
        };
        let whole = |text: &str| {
            node_url(&if text.contains("://") {
                text.into()
            } else {
                format!("{scheme}://{}", text.trim())
            })
        };
        let url = whole(node.advertise.as_ref().unwrap_or(&public))
            .map_err(|why| Usage(format!("--advertise: {why}")))?;
        if tls.has_certificate() && !tls.is_for(&url) {
            tracing::warn!(
                "its certificate is not for {url}, so others will refuse it; give --advertise a host that it has, or run `stagger tls issue HOST`"
            );
        }
        Ok(Self {
            own_url: whole(&own)?,
            tls,
            main,
            udp,
            rtsp,
            url,
        })
    }
}

async fn rtsp(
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
        anyhow!("cannot listen for RTSP on {address}: {error}; stop what is using it, or give --rtsp-listen another HOST:PORT, or off")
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
