//! WS-Discovery: multicasts a probe on the local network, and lists the cameras that answer.
//! Nothing connects to them.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use futures::future::join_all;
use percent_encoding::percent_decode_str;
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::soap::ENVELOPE;
use super::xml::Element;
use crate::error::excerpt;

const MULTICAST_ADDRESS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 255, 250), 3702);
const DISCOVERY: &str = "http://schemas.xmlsoap.org/ws/2005/04/discovery";
/// How many times the probe is sent, as datagrams get lost.
const PROBE_ROUNDS: u32 = 3;
/// How long answers to each probe are collected.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_DEVICES: usize = 4096;

/// A camera that answered a probe. Text that it did not give is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The address that the answer came from, with the port of the ONVIF service.
    pub address: SocketAddr,
    /// Path of the camera's ONVIF device service.
    pub path: String,
    pub name: String,
    pub model: String,
}

impl Device {
    /// Parses an answer to a probe. `None` unless it is from a camera. The address of its `sender`
    /// is a better guide than the one that the camera names.
    pub fn read(answer: &[u8], sender: IpAddr) -> Option<Self> {
        let envelope = Element::parse(answer)?;
        let found = envelope.find(&["ProbeMatch"])?;
        let scopes = found.text_of(&["Scopes"]);
        let urls = found
            .text_of(&["XAddrs"])
            .split_whitespace()
            .filter_map(|url| Url::parse(url).ok());
        let url = urls.min_by_key(|url| {
            (
                url.scheme() != "http",
                url.host_str() != Some(&sender.to_string()),
            )
        })?;
        let scope = |kind: &str| {
            let prefix = format!("onvif://www.onvif.org/{kind}/");
            let value = scopes
                .split_whitespace()
                .find_map(|scope| scope.strip_prefix(&prefix));
            excerpt(&percent_decode_str(value.unwrap_or_default()).decode_utf8_lossy())
        };
        // Printers and Windows machines answer too.
        let is_camera = scopes.contains("onvif://")
            || found
                .text_of(&["Types"])
                .contains("NetworkVideoTransmitter");
        let address = SocketAddr::new(sender, url.port_or_known_default()?);
        is_camera.then(|| Self {
            address,
            path: excerpt(url.path()),
            name: scope("name"),
            model: scope("hardware"),
        })
    }
}

/// Lists the cameras that answer on `interface`, given by name or address, or on all that have an
/// IPv4 address. Fails only if no interface could be probed.
pub async fn discover(interface: Option<&str>) -> io::Result<Vec<Device>> {
    let mut local = Vec::new();
    for found in if_addrs::get_if_addrs()? {
        if let IpAddr::V4(address) = found.ip() {
            local.push((found.name, address));
        }
    }
    let chosen = local.iter().filter(|(name, address)| {
        interface.is_none_or(|wanted| wanted == name || wanted == address.to_string())
    });
    let mut devices = BTreeMap::new();
    let mut failure = None;
    let mut has_probed = false;
    for outcome in join_all(chosen.map(|&(_, address)| probe_from(address))).await {
        has_probed |= outcome.is_ok();
        match outcome {
            Ok(found) => devices.extend(found),
            Err(error) => failure = Some(error),
        }
    }
    if has_probed {
        return Ok(devices.into_values().collect());
    }
    let names: Vec<_> = local.into_iter().map(|(name, _)| name).collect();
    Err(failure.unwrap_or_else(|| {
        io::Error::other(format!(
            "no such interface has an IPv4 address; these do: {}",
            names.join(", ")
        ))
    }))
}

/// Probes from the interface that has the address `local`.
async fn probe_from(local: Ipv4Addr) -> io::Result<BTreeMap<SocketAddr, Device>> {
    let socket = UdpSocket::bind((local, 0)).await?;
    SockRef::from(&socket).set_multicast_if_v4(&local)?;
    let mut devices = BTreeMap::new();
    let mut buffer = vec![0; 1 << 16];
    for _ in 0..PROBE_ROUNDS {
        // Older cameras know only the first type, and some newer ones only the second.
        for kind in ["n:NetworkVideoTransmitter", "t:Device"] {
            socket
                .send_to(probe_message(kind).as_bytes(), MULTICAST_ADDRESS)
                .await?;
        }
        let end = Instant::now() + PROBE_TIMEOUT;
        while let Ok(received) = timeout_at(end, socket.recv_from(&mut buffer)).await
            && Instant::now() < end
        {
            let (length, sender) = received?;
            let device = Device::read(&buffer[..length], sender.ip())
                .filter(|_| devices.len() < MAX_DEVICES);
            devices.extend(device.map(|device| (device.address, device)));
        }
    }
    Ok(devices)
}

/// The SOAP message that asks for devices of the type `kind`.
fn probe_message(kind: &str) -> String {
    let id = hex::encode(crate::login::random_bytes());
    let id = [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-");
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
         <s:Envelope xmlns:s=\"{ENVELOPE}\" xmlns:a=\"http://schemas.xmlsoap.org/ws/2004/08/addressing\" \
         xmlns:d=\"{DISCOVERY}\" xmlns:n=\"http://www.onvif.org/ver10/network/wsdl\" xmlns:t=\"{}\">\
         <s:Header><a:MessageID>urn:uuid:{id}</a:MessageID>\
         <a:To>urn:schemas-xmlsoap-org:ws:2005:04:discovery</a:To>\
         <a:Action>{DISCOVERY}/Probe</a:Action></s:Header>\
         <s:Body><d:Probe><d:Types>{kind}</d:Types></d:Probe></s:Body></s:Envelope>",
        super::DEVICE
    )
}
