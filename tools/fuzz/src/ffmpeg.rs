//! Small real media, for seeds.

use std::net::UdpSocket;
use std::process::{Command, Stdio};

pub const H264: &str = "-c:v libx264 -g 4 -bsf:v filter_units=remove_types=6";
pub const H265: &str = "-c:v libx265 -g 4 -x265-params log-level=none:info=0";

/// Runs ffmpeg on a test pattern and a tone, and returns its standard output.
fn run(options: &str) -> Vec<u8> {
    let sources =
        "-v error -y -f lavfi -i testsrc2=s=32x32:r=25:d=0.28 -f lavfi -i sine=r=48000:d=0.1";
    let mut command = Command::new("ffmpeg");
    command.args(format!("{sources} -fflags +bitexact -strict -2 {options}").split_whitespace());
    let output = command
        .stdin(Stdio::null())
        .output()
        .expect("this needs ffmpeg; run scripts/test");
    assert!(
        output.status.success(),
        "{options}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

/// The contents of a file that ffmpeg writes with `options`.
pub fn file(options: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    run(&format!("{options} {}", file.path().display()));
    std::fs::read(file).unwrap()
}

/// The SDP and the packets of one track.
pub fn rtp(options: &str) -> (String, Vec<Vec<u8>>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    let sdp = run(&format!(
        "{options} -ssrc 1 -seq 1 -f rtp rtp://127.0.0.1:{port}?rtcpport={port}&pkt_size=300"
    ));
    socket.set_nonblocking(true).unwrap();
    let mut buffer = [0; 2048];
    let packets = std::iter::from_fn(|| {
        socket
            .recv(&mut buffer)
            .ok()
            .map(|length| buffer[..length].to_vec())
    });
    let sdp = String::from_utf8(sdp).unwrap();
    (
        sdp[sdp.find("m=").unwrap()..].replace(&port.to_string(), "0"),
        packets.collect(),
    )
}
