//! The pair of UDP ports on which one track arrives: RTP on an even port, RTCP on the next.
//!
//! The session owns the pair. Errors in sending and receiving are ignored; the watchdog notices if
//! nothing comes.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};

use bytes::Bytes;
use socket2::SockRef;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::message::{field, number};

/// The receive buffer to ask for, as a key frame comes in one burst. The kernel grants no more than
/// `net.core.rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;
/// A receiver report with nothing in it, which opens the way through a firewall.
const EMPTY_REPORT: [u8; 8] = [0x80, 201, 0, 1, b'S', b't', b'a', b'g'];
/// An RTP packet with no payload, which opens the way through a firewall.
const EMPTY_PACKET: [u8; 12] = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// The UDP sockets of one track.
pub struct UdpPair {
    /// The RTP socket and the RTCP socket.
    sockets: [UdpSocket; 2],
    /// The camera's address on the control connection.
    camera: IpAddr,
    /// The address that the camera sends from. Datagrams from any but these two are ignored.
    source: IpAddr,
    has_received: bool,
    /// The camera's RTP and RTCP ports, if it has named them.
    camera_ports: Option<[u16; 2]>,
}

impl UdpPair {
    /// Binds two adjacent free ports on `local`, of which the first is even.
    pub async fn bind(local: IpAddr, camera: IpAddr) -> io::Result<Self> {
        for _ in 0..64 {
            let first = UdpSocket::bind((local, 0)).await?;
            let port = first.local_addr()?.port();
            if let Ok(second) = UdpSocket::bind((local, port ^ 1)).await {
                let sockets = if port % 2 == 0 {
                    [first, second]
                } else {
                    [second, first]
                };
                SockRef::from(&sockets[0]).set_recv_buffer_size(BUFFER_BYTES)?;
                return Ok(Self {
                    sockets,
                    camera,
                    source: camera,
                    has_received: false,
                    camera_ports: None,
                });
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    /// The local RTP port.
    pub fn port(&self) -> io::Result<u16> {
        Ok(self.sockets[0].local_addr()?.port())
    }

    /// Takes in the camera's `Transport` header, and opens the way through any firewall.
    pub async fn accept_transport(&mut self, transport: &str) {
        self.source = field(transport, "source")
            .and_then(|source| source.parse().ok())
            .unwrap_or(self.camera);
        let mut ports = field(transport, "server_port")
            .unwrap_or_default()
            .split('-')
            .filter_map(number::<u16>);
        self.camera_ports = ports
            .next()
            .map(|first| [first, ports.next().unwrap_or(first.wrapping_add(1))]);
        let packets: [&[u8]; 2] = [&EMPTY_PACKET, &EMPTY_REPORT];
        for (index, port) in self.camera_ports.into_iter().flatten().enumerate() {
            let _ = self.sockets[index]
                .send_to(packets[index], (self.camera, port))
                .await;
        }
    }

    pub fn send_report(&self, report: &[u8]) {
        if let Some([_, port]) = self.camera_ports {
            let _ = self.sockets[1].try_send_to(report, SocketAddr::new(self.camera, port));
        }
    }

    /// The next datagram on either port. `scratch` must have room for any.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>, scratch: &mut [u8]) -> Poll<Bytes> {
        for socket in &self.sockets {
            let mut buffer = ReadBuf::new(scratch);
            while let Poll::Ready(received) = socket.poll_recv_from(cx, &mut buffer) {
                // A server with several addresses may send from another, but from the port that it
                // named.
                if let Ok(sender) = received
                    && !self.has_received
                    && self
                        .camera_ports
                        .is_some_and(|ports| ports.contains(&sender.port()))
                {
                    self.source = sender.ip();
                }
                if received.is_ok_and(|sender| [self.camera, self.source].contains(&sender.ip())) {
                    self.has_received = true;
                    return Poll::Ready(Bytes::copy_from_slice(buffer.filled()));
                }
                buffer.clear();
            }
        }
        Poll::Pending
    }
}
