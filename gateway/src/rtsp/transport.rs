//! Carries RTP and RTCP to a client: interleaved in its connection, or over UDP to its address.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use rtsp_types::StatusCode;
use stagger_camera::rtsp::message::field;
use stagger_open_files::{Permit, Purpose};
use stagger_rpc::tls::Socket;
use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio::net::UdpSocket;
use tokio::time::{sleep, timeout};

use super::IDLE_TIMEOUT;
use super::error::RtspError;

/// Datagrams sent between pauses of a millisecond. Without the pauses, a key frame would overflow
/// a player's socket buffer.
const BURST_DATAGRAMS: usize = 16;
/// Maximum number of datagrams read from an RTCP socket at a time, so that a flood cannot hold the
/// task.
const MAX_REPORTS_READ: usize = 1024;
/// Attempts to bind two adjacent UDP ports.
const BIND_ATTEMPTS: usize = 64;

/// The two kinds of packet that each track has.
#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Rtp,
    Rtcp,
}

/// One value for RTP, and one for RTCP.
#[derive(Debug)]
pub struct Pair<T> {
    rtp: T,
    rtcp: T,
}

impl<T> Pair<T> {
    fn get(&self, protocol: Protocol) -> &T {
        match protocol {
            Protocol::Rtp => &self.rtp,
            Protocol::Rtcp => &self.rtcp,
        }
    }
}

/// Parses the `RTP-RTCP` numbers of a `Transport` header. The second defaults to the first plus 1.
fn parse_pair<T: TryFrom<u32>>(text: &str) -> Option<Pair<T>> {
    let mut numbers = text
        .split('-')
        .map(|number| number.trim().parse::<u16>().ok().map(u32::from));
    let rtp = numbers.next()??;
    let rtcp = numbers.next().unwrap_or(Some(rtp + 1))?;
    Some(Pair {
        rtp: rtp.try_into().ok()?,
        rtcp: rtcp.try_into().ok()?,
    })
}

/// A UDP socket, and the client's address that it sends to.
#[derive(Debug)]
pub struct UdpFlow {
    socket: UdpSocket,
    peer: SocketAddr,
}

impl UdpFlow {
    fn local_port(&self) -> u16 {
        self.socket.local_addr().map_or(0, |address| address.port())
    }
}

/// How one track's packets reach the client. It displays as the value of a `Transport` header.
#[derive(Debug)]
pub enum Transport {
    /// In the RTSP connection, on these channels.
    Interleaved(Pair<u8>),
    Udp {
        flows: Pair<UdpFlow>,
        _files: Permit,
    },
}

impl Transport {
    /// Discards the RTCP reports that have arrived over UDP, and returns whether any was the
    /// client's.
    pub fn take_reports(&self) -> bool {
        let Self::Udp { flows, .. } = self else {
            return false;
        };
        let mut has_reported = false;
        for _ in 0..MAX_REPORTS_READ {
            let Ok((_, sender)) = flows.rtcp.socket.try_recv_from(&mut [0; 4]) else {
                break;
            };
            has_reported |= sender.ip() == flows.rtcp.peer.ip();
        }
        has_reported
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interleaved(Pair { rtp, rtcp }) => {
                write!(f, "RTP/AVP/TCP;unicast;interleaved={rtp}-{rtcp}")
            }
            Self::Udp {
                flows: Pair { rtp, rtcp },
                ..
            } => write!(
                f,
                "RTP/AVP;unicast;client_port={}-{};server_port={}-{}",
                rtp.peer.port(),
                rtcp.peer.port(),
                rtp.local_port(),
                rtcp.local_port()
            ),
        }
    }
}

/// Sends everything to one client: replies, and the packets of each of its transports.
pub struct Writer {
    connection: WriteHalf<Socket>,
    /// Whether the connection has TLS. UDP is then refused, because it would not be encrypted.
    is_encrypted: bool,
    local: SocketAddr,
    peer: SocketAddr,
    /// The next free channel, for a client that leaves the choice to the server.
    next_channel: u8,
    datagrams_sent: usize,
}

impl Writer {
    pub fn new(
        connection: WriteHalf<Socket>,
        local: SocketAddr,
        peer: SocketAddr,
        is_encrypted: bool,
    ) -> Self {
        Self {
            connection,
            is_encrypted,
            local,
            peer,
            next_channel: 0,
            datagrams_sent: 0,
        }
    }

    /// Writes to the connection. Fails if the client does not read within [`IDLE_TIMEOUT`].
    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let write = async {
            self.connection.write_all(bytes).await?;
            self.connection.flush().await
        };
        timeout(IDLE_TIMEOUT, write).await?
    }

    /// Sets up the first usable transport among the `offers` of a `Transport` header. A
    /// `destination` is never followed, or anyone with a link could send video to any address.
    pub async fn negotiate(&mut self, offers: &str) -> Result<Transport, RtspError> {
        for offer in offers
            .split(',')
            .filter(|offer| !offer.contains("multicast"))
        {
            let profile = offer.split(';').next().unwrap_or_default();
            match &*profile.trim().to_ascii_uppercase() {
                "RTP/AVP/TCP" => {
                    let default = Pair {
                        rtp: self.next_channel,
                        rtcp: self.next_channel | 1,
                    };
                    self.next_channel = self.next_channel.wrapping_add(2);
                    let requested = field(offer, "interleaved").and_then(parse_pair);
                    return Ok(Transport::Interleaved(requested.unwrap_or(default)));
                }
                "RTP/AVP" | "RTP/AVP/UDP" if !self.is_encrypted => {
                    if let Some(ports) = field(offer, "client_port").and_then(parse_pair)
                        && let Some(transport) = self.bind_udp(ports).await
                    {
                        return Ok(transport);
                    }
                }
                _ => {}
            }
        }
        Err(RtspError::new(
            StatusCode::UnsupportedTransport,
            "ask for RTP/AVP/TCP, or without TLS for unicast RTP/AVP with a client_port",
        ))
    }

    /// Binds an even port for RTP and the next one for RTCP, as RFC 3550 asks.
    async fn bind_udp(&self, client_ports: Pair<u16>) -> Option<Transport> {
        let with_port = |mut address: SocketAddr, port| {
            address.set_port(port);
            address
        };
        let files = stagger_open_files::reserve(Purpose::Viewer, 2).ok()?;
        for _ in 0..BIND_ATTEMPTS {
            let rtp = UdpSocket::bind(with_port(self.local, 0)).await.ok()?;
            let port = rtp.local_addr().ok()?.port();
            if port % 2 == 0
                && let Ok(rtcp) = UdpSocket::bind(with_port(self.local, port + 1)).await
            {
                let flow = |socket, port| UdpFlow {
                    socket,
                    peer: with_port(self.peer, port),
                };
                let flows = Pair {
                    rtp: flow(rtp, client_ports.rtp),
                    rtcp: flow(rtcp, client_ports.rtcp),
                };
                return Some(Transport::Udp {
                    flows,
                    _files: files,
                });
            }
        }
        None
    }

    /// Sends one track's RTP or RTCP packets.
    pub async fn send(
        &mut self,
        transport: &Transport,
        protocol: Protocol,
        packets: &[Vec<u8>],
    ) -> io::Result<()> {
        match transport {
            Transport::Interleaved(channels) => {
                let mut bytes =
                    Vec::with_capacity(packets.iter().map(|packet| 4 + packet.len()).sum());
                for packet in packets {
                    bytes.extend([b'$', *channels.get(protocol)]);
                    bytes.extend((packet.len() as u16).to_be_bytes());
                    bytes.extend(packet);
                }
                self.write(&bytes).await
            }
            Transport::Udp { flows, .. } => {
                let flow = flows.get(protocol);
                for packet in packets {
                    flow.socket.send_to(packet, flow.peer).await?;
                    self.datagrams_sent += 1;
                    if self.datagrams_sent.is_multiple_of(BURST_DATAGRAMS) {
                        sleep(Duration::from_millis(1)).await;
                    }
                }
                Ok(())
            }
        }
    }
}
