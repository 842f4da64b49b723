//! WS-Discovery: one question to all on the local network. Those who answer are only listed.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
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

const GROUP: (Ipv4Addr, u16) = (Ipv4Addr::new(239, 255, 255, 250), 3702);
const DISCOVERY: &str = "http://schemas.xmlsoap.org/ws/2005/04/discovery";
/// Datagrams get lost, so the question is asked this often, and each has this long.
const ROUNDS: (u32, Duration) = (3, Duration::from_secs(1));
const MAX_DEVICES: usize = 4096;

/// What it does not say is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub address: SocketAddr,
    /// Of its ONVIF service.
    pub path: String,
    pub name: String,
    pub model: String,
}

impl Device {
    /// From an answer that came from `sender`, which is a better guide than what that calls itself.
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

/// Asks on the named interface, or on all that have an IPv4 address.
pub async fn discover(interface: Option<&str>) -> io::Result<Vec<Device>> {
    let mut own = Vec::new();
    for found in if_addrs::get_if_addrs()? {
        if let IpAddr::V4(address) = found.ip() {
            own.push((found.name, address));
        }
    }
    let chosen = own.iter().filter(|(name, address)| {
        interface.is_none_or(|wanted| wanted == name || wanted == address.to_string())
    });
    let (mut devices, mut failure, mut has_asked) = (BTreeMap::new(), None, false);
    for outcome in join_all(chosen.map(|&(_, address)| ask(address))).await {
        has_asked |= outcome.is_ok();
        outcome.map_or_else(|error| failure = Some(error), |found| devices.extend(found));
    }
    if has_asked {
        return Ok(devices.into_values().collect());
    }
    let names: Vec<_> = own.into_iter().map(|(name, _)| name).collect();
    Err(failure.unwrap_or_else(|| {
        io::Error::other(format!(
            "no such interface has an IPv4 address; these do: {}",
            names.join(", ")
        ))
    }))
}

async fn ask(own: Ipv4Addr) -> io::Result<BTreeMap<SocketAddr, Device>> {
    let socket = UdpSocket::bind((own, 0)).await?;
    SockRef::from(&socket).set_multicast_if_v4(&own)?;
    let (mut devices, mut buffer) = (BTreeMap::new(), vec![0; 1 << 16]);
    for _ in 0..ROUNDS.0 {
        // Older cameras know only the first type, and some newer ones only the second.
        for kind in ["n:NetworkVideoTransmitter", "t:Device"] {
            socket.send_to(probe(kind).as_bytes(), GROUP).await?;
        }
        let end = Instant::now() + ROUNDS.1;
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

fn probe(kind: &str) -> String {
    let id = hex::encode(super::soap::nonce());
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
