//! Carries packets to a client: within its connection, or over UDP to the address that is from.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rtsp_types::StatusCode;
use stagger_camera::rtsp::message::field;
use stagger_open_files::{self, Permit, Purpose};
use stagger_rpc::tls::Socket;
use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio::net::UdpSocket;
use tokio::time::{sleep, timeout};

use super::{Refusal, TIMEOUT};

/// After so many datagrams it waits a millisecond, or a key frame would overflow a player's socket.
const BURST: usize = 16;

/// Each has a way for RTP, and one for RTCP.
#[derive(Debug)]
pub enum Transport {
    Interleaved([u8; 2]),
    Udp {
        ways: [(UdpSocket, SocketAddr); 2],
        _files: Permit,
    },
}

impl Transport {
    /// Takes the reports that have come over UDP, and returns whether there were any.
    pub fn has_heard(&self) -> bool {
        let Self::Udp {
            ways: [_, (socket, peer)],
            ..
        } = self
        else {
            return false;
        };
        let senders = std::iter::from_fn(|| Some(socket.try_recv_from(&mut [0; 4]).ok()?.1));
        senders
            .take(1024)
            .filter(|sender| sender.ip() == peer.ip())
            .count()
            > 0
    }
}

impl std::fmt::Display for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Interleaved([data, control]) => {
                write!(f, "RTP/AVP/TCP;unicast;interleaved={data}-{control}")
            }
            Self::Udp { ways, .. } => {
                let [data, control] = ways
                    .each_ref()
                    .map(|way| way.0.local_addr().map_or(0, |own| own.port()));
                write!(
                    f,
                    "RTP/AVP;unicast;client_port={}-{};server_port={data}-{control}",
                    ways[0].1.port(),
                    ways[1].1.port()
                )
            }
        }
    }
}

pub struct Wire {
    writer: WriteHalf<Socket>,
    /// Then nothing goes over UDP, which would not be.
    is_encrypted: bool,
    own: SocketAddr,
    peer: SocketAddr,
    /// For a client that leaves the channels to the server.
    next_channel: u8,
    datagrams: usize,
}

/// Two numbers, of which the second may be left out.
fn pair<T: TryFrom<u32>>(text: &str) -> Option<[T; 2]> {
    let mut numbers = text
        .split('-')
        .map(|number| number.trim().parse::<u16>().ok().map(u32::from));
    let first = numbers.next()??;
    Some([
        first.try_into().ok()?,
        numbers.next().unwrap_or(Some(first + 1))?.try_into().ok()?,
    ])
}

impl Wire {
    pub fn new(
        writer: WriteHalf<Socket>,
        (own, peer): (SocketAddr, SocketAddr),
        is_encrypted: bool,
    ) -> Self {
        Self {
            writer,
            own,
            peer,
            is_encrypted,
            next_channel: 0,
            datagrams: 0,
        }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        timeout(TIMEOUT * 2, async {
            self.writer
                .write_all(bytes)
                .await
                .and(self.writer.flush().await)
        })
        .await?
    }

    /// The first that a `Transport` header offers and that can be had. A `destination` is never
    /// followed, or anyone with a link could aim video at any address.
    pub async fn set_up(&mut self, offers: &str) -> Result<Transport, Refusal> {
        for offer in offers
            .split(',')
            .filter(|offer| !offer.contains("multicast"))
        {
            match &*offer
                .split(';')
                .next()
                .unwrap_or_default()
                .trim()
                .to_ascii_uppercase()
            {
                "RTP/AVP/TCP" => {
                    let own = [self.next_channel, self.next_channel | 1];
                    self.next_channel = self.next_channel.wrapping_add(2);
                    return Ok(Transport::Interleaved(
                        field(offer, "interleaved").and_then(pair).unwrap_or(own),
                    ));
                }
                "RTP/AVP" | "RTP/AVP/UDP" if !self.is_encrypted => {
                    if let Some(ports) = field(offer, "client_port").and_then(pair)
                        && let Some(transport) = self.bind(ports).await
                    {
                        return Ok(transport);
                    }
                }
                _ => {}
            }
        }
        Err(Refusal(
            StatusCode::UnsupportedTransport,
            "ask for RTP/AVP/TCP, or without TLS for unicast RTP/AVP with a client_port".into(),
        ))
    }

    /// An even port and the next, as RTP has it.
    async fn bind(&self, ports: [u16; 2]) -> Option<Transport> {
        let with_port = |mut address: SocketAddr, port| {
            address.set_port(port);
            address
        };
        let files = stagger_open_files::reserve(Purpose::Viewer, 2).ok()?;
        for _ in 0..64 {
            let data = UdpSocket::bind(with_port(self.own, 0)).await.ok()?;
            let port = data.local_addr().ok()?.port();
            if port % 2 == 0
                && let Ok(control) = UdpSocket::bind(with_port(self.own, port + 1)).await
            {
                let ways = [
                    (data, with_port(self.peer, ports[0])),
                    (control, with_port(self.peer, ports[1])),
                ];
                return Some(Transport::Udp {
                    ways,
                    _files: files,
                });
            }
        }
        None
    }

    pub async fn send(
        &mut self,
        transport: &Transport,
        is_control: bool,
        packets: &[Vec<u8>],
    ) -> io::Result<()> {
        match transport {
            Transport::Interleaved(channels) => {
                let mut bytes =
                    Vec::with_capacity(packets.iter().map(|packet| 4 + packet.len()).sum());
                for packet in packets {
                    bytes.extend([b'$', channels[usize::from(is_control)]]);
                    bytes.extend((packet.len() as u16).to_be_bytes());
                    bytes.extend(packet);
                }
                self.write(&bytes).await
            }
            Transport::Udp { ways, .. } => {
                let (socket, peer) = &ways[usize::from(is_control)];
                for packet in packets {
                    socket.send_to(packet, peer).await?;
                    self.datagrams += 1;
                    if self.datagrams.is_multiple_of(BURST) {
                        sleep(Duration::from_millis(1)).await;
                    }
                }
                Ok(())
            }
        }
    }
}
