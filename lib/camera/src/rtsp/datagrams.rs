//! The pair of UDP ports on which one track arrives: media on an even one, reports on the next.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};

use bytes::Bytes;
use socket2::SockRef;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::message::{field, number};

/// A key frame comes in one burst. The kernel grants no more than `net.core.rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;
/// A receiver report with nothing in it, which tells a server that its client is still there.
const EMPTY_REPORT: [u8; 8] = [0x80, 201, 0, 1, b'S', b't', b'a', b'g'];
const EMPTY_PACKET: [u8; 12] = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub struct Datagrams {
    sockets: [UdpSocket; 2],
    /// The camera, and the address that it sends from. Anyone else is ignored.
    senders: [IpAddr; 2],
    has_heard: bool,
    camera_ports: Option<[u16; 2]>,
}

impl Datagrams {
    pub async fn bind(own: IpAddr, camera: IpAddr) -> io::Result<Self> {
        for _ in 0..64 {
            let first = UdpSocket::bind((own, 0)).await?;
            let port = first.local_addr()?.port();
            if let Ok(second) = UdpSocket::bind((own, port ^ 1)).await {
                let sockets = if port % 2 == 0 {
                    [first, second]
                } else {
                    [second, first]
                };
                SockRef::from(&sockets[0]).set_recv_buffer_size(BUFFER_BYTES)?;
                return Ok(Self {
                    sockets,
                    senders: [camera; 2],
                    has_heard: false,
                    camera_ports: None,
                });
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.sockets[0].local_addr()?.port())
    }

    /// Takes in the camera's `Transport` header, and opens the way through any firewall.
    pub async fn meet(&mut self, transport: &str) {
        self.senders[1] = field(transport, "source")
            .and_then(|source| source.parse().ok())
            .unwrap_or(self.senders[0]);
        let mut ports = field(transport, "server_port")
            .unwrap_or_default()
            .split('-')
            .filter_map(number::<u16>);
        self.camera_ports = ports
            .next()
            .map(|first| [first, ports.next().unwrap_or(first.wrapping_add(1))]);
        let packets: [&[u8]; 2] = [&EMPTY_PACKET, &EMPTY_REPORT];
        for ((socket, port), packet) in self
            .sockets
            .iter()
            .zip(self.camera_ports.into_iter().flatten())
            .zip(packets)
        {
            drop(socket.send_to(packet, (self.senders[0], port)).await);
        }
    }

    pub fn report(&self) {
        if let Some([_, port]) = self.camera_ports {
            drop(
                self.sockets[1].try_send_to(&EMPTY_REPORT, SocketAddr::new(self.senders[0], port)),
            );
        }
    }

    /// The next datagram on either port. `scratch` must have room for any.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>, scratch: &mut [u8]) -> Poll<Bytes> {
        for socket in &self.sockets {
            let mut buffer = ReadBuf::new(scratch);
            while let Poll::Ready(received) = socket.poll_recv_from(cx, &mut buffer) {
                // A server with several addresses may send from another, but from the port that it named.
                if let Ok(sender) = received
                    && !self.has_heard
                    && self
                        .camera_ports
                        .is_some_and(|ports| ports.contains(&sender.port()))
                {
                    self.senders[1] = sender.ip();
                }
                if received.is_ok_and(|sender| self.senders.contains(&sender.ip())) {
                    self.has_heard = true;
                    return Poll::Ready(Bytes::copy_from_slice(buffer.filled()));
                }
                buffer.clear();
            }
        }
        Poll::Pending
    }
}
