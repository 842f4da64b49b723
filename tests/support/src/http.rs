//! HTTP through curl, and RTSP by hand.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::{Site, TOKEN};

#[derive(Debug, Default)]
pub struct Reply {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: Vec<u8>,
}

impl Reply {
    fn read_head(input: &mut impl BufRead) -> Self {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(
                input.read_line(&mut head).unwrap() > 0,
                "the reply ends at {head:?}"
            );
        }
        Self {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head,
            body: Vec::new(),
        }
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let found = self
            .head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .find(|field| field.0.eq_ignore_ascii_case(name));
        found
            .unwrap_or_else(|| panic!("no {name} in {}", self.head))
            .1
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The reason must be in the status line, as that is all that players show.
    #[track_caller]
    pub fn is_refused(&self, status: u16, words: &str) {
        assert!(
            self.status == status && self.head.lines().next().unwrap().contains(words),
            "{}",
            self.head
        );
    }
}

impl Site {
    /// With the token as its password.
    pub fn video(&self, path: &str) -> String {
        format!(
            "http://viewer:{TOKEN}@{}:7400/api/v1/streams/{path}",
            self.host
        )
    }

    pub fn rtsp(&self, path: &str) -> String {
        format!("rtsp://viewer:{TOKEN}@{}:8400/{path}", self.host)
    }

    pub fn curl(&self, url: &str, flags: &[&str]) -> Reply {
        let output = self
            .program("/usr/bin/curl", "--silent --include --globoff")
            .args(flags)
            .arg(url)
            .output()
            .unwrap();
        assert!(output.status.success(), "curl {url}: {}", output.status);
        let mut rest = &output.stdout[..];
        let reply = Reply::read_head(&mut rest);
        Reply {
            body: rest.into(),
            ..reply
        }
    }
}

/// A client that takes its packets within its connection.
pub struct Rtsp {
    connection: BufReader<TcpStream>,
    url: String,
}

impl Rtsp {
    pub fn new(site: &Site, path: &str) -> Self {
        let connection = TcpStream::connect((&*site.host, 8400)).unwrap();
        connection
            .set_read_timeout(Some(super::WAIT_TIMEOUT))
            .unwrap();
        Self {
            connection: BufReader::new(connection),
            url: format!("rtsp://{}:8400/{path}", site.host),
        }
    }

    /// Describes and sets up its first track.
    pub fn ready(site: &Site, path: &str) -> Self {
        let mut client = Self::new(site, path);
        assert_eq!(client.ask("DESCRIBE", "").status, 200);
        assert_eq!(
            client
                .ask("SETUP", "Transport: RTP/AVP/TCP;interleaved=0-1")
                .status,
            200
        );
        client
    }

    pub fn send(&mut self, bytes: &[u8]) -> Reply {
        self.connection.get_mut().write_all(bytes).unwrap();
        while self.connection.fill_buf().unwrap().first() == Some(&b'$') {
            self.packet();
        }
        let mut reply = Reply::read_head(&mut self.connection);
        if reply.head.contains("Content-Length") {
            reply.body = vec![0; reply.header("content-length").parse().unwrap()];
            self.connection.read_exact(&mut reply.body).unwrap();
        }
        reply
    }

    pub fn ask(&mut self, method: &str, field: &str) -> Reply {
        let field = if field.is_empty() {
            String::new()
        } else {
            format!("{field}\r\n")
        };
        let request = format!(
            "{method} {} RTSP/1.0\r\nCSeq: 1\r\nAuthorization: Bearer {TOKEN}\r\n{field}\r\n",
            self.url
        );
        self.send(request.as_bytes())
    }

    /// Its channel, and its bytes.
    pub fn packet(&mut self) -> (u8, Vec<u8>) {
        let mut head = [0; 4];
        self.connection.read_exact(&mut head).unwrap();
        let mut packet = vec![0; u16::from_be_bytes([head[2], head[3]]).into()];
        self.connection.read_exact(&mut packet).unwrap();
        (head[1], packet)
    }

    /// The timestamps of so many further pictures.
    pub fn pictures(&mut self, count: usize) -> Vec<u32> {
        let last_packets = std::iter::repeat_with(|| self.packet())
            .filter(|(channel, packet)| *channel == 0 && packet[1] >> 7 == 1);
        last_packets
            .take(count)
            .map(|(_, packet)| u32::from_be_bytes(packet[4..8].try_into().unwrap()))
            .collect()
    }
}
