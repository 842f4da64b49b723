//! A camera that follows a script: it answers requests, then sends its packets all at once.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::watch;

use super::super::message::{field, number};
use crate::CameraUrl;

pub const H264: &str = "m=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n";
pub const ULAW: &str = "m=audio 0 RTP/AVP 0\r\na=control:sound\r\n";

#[derive(Clone)]
pub struct Camera {
    /// The media sections of the SDP.
    pub media: String,
    /// Given a request, the status and headers to refuse it with.
    pub refuse: fn(&str) -> Option<&'static str>,
    /// Changes each answer on its way out.
    pub distort: fn(String) -> String,
    pub hangs_up: bool,
    /// Each with its channel. Over UDP, only those of the first are sent.
    pub packets: Vec<(u8, Vec<u8>)>,
    pub sequence: [u16; 2],
    /// The last packet that the client has sent over TCP, with its channel.
    pub reports: watch::Sender<(u8, Vec<u8>)>,
}

impl Camera {
    pub fn new(media: &[&str]) -> Self {
        let media = media.concat();
        Self {
            media,
            refuse: |_| None,
            distort: |answer| answer,
            hangs_up: true,
            packets: Vec::new(),
            sequence: [0; 2],
            reports: watch::Sender::default(),
        }
    }

    /// Adds the `number`th video frame at 25 a second.
    pub fn video_frame(&mut self, number: i32, units: &[&str]) {
        for (index, unit) in units.iter().enumerate() {
            self.rtp(
                0,
                number.wrapping_mul(3600),
                index + 1 == units.len(),
                &super::unhex(unit),
            );
        }
    }

    /// Adds the `number`th 40 ms of G.711.
    pub fn audio(&mut self, number: i32) {
        self.rtp(1, number * 320, false, &[0xff; 320]);
    }

    /// A sender report, which says that it is now `seconds` after 1900.
    pub fn report(&mut self, track: u8, seconds: u32) {
        let parts = [
            &[0x80, 200, 0, 6, 0, 0, 0, 1],
            &seconds.to_be_bytes()[..],
            &[0; 16],
        ];
        self.interleave(2 * track + 1, &parts.concat());
    }

    pub fn goodbye(&mut self) {
        self.interleave(
            1,
            &[0x80, 201, 0, 1, 0, 0, 0, 1, 0x81, 203, 0, 1, 0, 0, 0, 1],
        );
    }

    pub fn rtp(&mut self, track: u8, time: i32, last: bool, payload: &[u8]) {
        let sequence = &mut self.sequence[usize::from(track)];
        *sequence = sequence.wrapping_add(1);
        let head = [0x80, u8::from(last) << 7 | 96];
        let parts = [
            &head,
            &sequence.to_be_bytes()[..],
            &time.to_be_bytes(),
            &[0, 0, 0, 1],
            payload,
        ];
        self.interleave(2 * track, &parts.concat());
    }

    fn interleave(&mut self, channel: u8, packet: &[u8]) {
        self.packets.push((channel, packet.into()));
    }

    /// Listens until the test ends. `credentials` is empty or ends in `@`.
    pub async fn start(self, credentials: &str) -> CameraUrl {
        let (listener, url) = listen(credentials).await;
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(self.clone().serve(socket));
            }
        });
        url
    }

    async fn serve(self, socket: TcpStream) -> Option<()> {
        let mut socket = BufReader::new(socket);
        let mut udp_port = None::<u16>;
        loop {
            let mut request = String::new();
            while socket.fill_buf().await.ok()?.starts_with(b"$") {
                let [_, channel, high, low] = socket.read_u32().await.ok()?.to_be_bytes();
                let mut report = vec![0; u16::from_be_bytes([high, low]).into()];
                socket.read_exact(&mut report).await.ok()?;
                self.reports.send_replace((channel, report));
            }
            while !request.ends_with("\r\n\r\n") {
                socket
                    .read_line(&mut request)
                    .await
                    .ok()
                    .filter(|&length| length > 0)?;
            }
            socket
                .write_all((self.distort)(self.answer(&request)?).as_bytes())
                .await
                .ok()?;
            udp_port = udp_port.or(field(&request, "client_port").and_then(number));
            if request.starts_with("PLAY") && (self.refuse)(&request).is_none() {
                let udp = UdpSocket::bind("127.0.0.1:0").await.unwrap();
                for (channel, packet) in &self.packets {
                    let head = [[b'$', *channel], (packet.len() as u16).to_be_bytes()].concat();
                    match udp_port {
                        Some(port) => {
                            udp.send_to(packet, ("127.0.0.1", port)).await.unwrap();
                        }
                        None => socket
                            .write_all(&[&head, &packet[..]].concat())
                            .await
                            .ok()?,
                    }
                }
                if self.hangs_up {
                    return None;
                }
            }
        }
    }

    fn answer(&self, request: &str) -> Option<String> {
        let header = |name| request.lines().find(|line| line.starts_with(name));
        let status = (self.refuse)(request).unwrap_or("200 OK");
        let (extra, body) = if request.starts_with("DESCRIBE") {
            let sdp = format!(
                "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\n{}",
                self.media
            );
            ("Content-Type: application/sdp", sdp)
        } else {
            (
                header("Transport").unwrap_or("Server: script"),
                String::new(),
            )
        };
        let sequence = header("CSeq")?;
        let length = body.len();
        Some(format!(
            "RTSP/1.0 {status}\r\n{sequence}\r\nSession: 1\r\n{extra}\r\n\
             Content-Length: {length}\r\n\r\n{body}"
        ))
    }
}

pub async fn listen(credentials: &str) -> (TcpListener, CameraUrl) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!(
        "rtsp://{credentials}{}/live",
        listener.local_addr().unwrap()
    );
    (listener, CameraUrl::parse(&url).unwrap())
}
