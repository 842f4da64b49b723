//! All that a camera sends: RTSP, SDP, RTP and ONVIF.

use std::net::Ipv4Addr;

use bytes::BytesMut;
use stagger_camera::challenge::Challenge;
use stagger_camera::onvif;
use stagger_camera::onvif::Device;
use stagger_camera::onvif::xml::Element;
use stagger_camera::rtsp::assemble::Assembler;
use stagger_camera::rtsp::message::{Framer, Message};
use stagger_camera::rtsp::receiver::Receiver;
use stagger_camera::rtsp::sdp::{Sdp, resolve};
use stagger_media::rtp::{self, Packet};

use crate::ffmpeg::{self, H264, H265};
use crate::footage::store_and_export;

/// Takes a camera's side of a connection. Its first byte says how it is cut up, and if it is UDP.
pub fn rtsp(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else {
        return false;
    };
    let mut framer = Framer::default();
    let mut buffer = BytesMut::new();
    let mut messages = Vec::new();
    for chunk in input.chunks(64 + 16 * usize::from(mode)) {
        buffer.extend_from_slice(chunk);
        messages.extend(std::iter::from_fn(|| framer.decode(&mut buffer).ok()?));
    }
    messages.extend(Framer::salvage(&mut buffer).map(Message::Reply));

    let mut receivers = Vec::<Receiver>::new();
    let mut assembler = Assembler::default();
    let mut now = 0;
    for message in messages {
        match message {
            Message::Reply(reply) if receivers.is_empty() => {
                reply.session();
                for header in reply.challenges().chain([&reply.body[..]]) {
                    Challenge::parse_all(header);
                }
                for media in Sdp::parse(&reply.body).media {
                    let url = resolve(
                        reply.header("content-base").unwrap_or("host"),
                        media.control.as_deref(),
                    );
                    assert!(!url.contains(['\r', '\n', ' ']));
                    let Some(mut receiver) = media.formats.iter().find_map(Receiver::new) else {
                        continue;
                    };
                    receiver.begin(reply.first_timestamp(&url), mode % 2 == 1, None);
                    if receivers
                        .iter()
                        .all(|other| other.is_video() != receiver.is_video())
                    {
                        receivers.push(receiver);
                    }
                }
                assembler = Assembler::new(receivers.iter().any(Receiver::is_video));
            }
            Message::Media { channel, data } => {
                rtp::is_bye(&data);
                let Some(mut packet) = Packet::parse(data, now) else {
                    continue;
                };
                // The top byte of the SSRC stands for how long the packet was held up.
                now += 10_000_000 + i64::from(packet.ssrc >> 24) * 100_000_000;
                packet.arrival = now;
                if let Some(receiver) = receivers.get_mut(usize::from(channel / 2)) {
                    receiver.push(packet, &mut assembler);
                    assert_eq!(receiver.reception.report(1, now).len() % 4, 0);
                }
            }
            _ => {}
        }
    }
    for receiver in &mut receivers {
        receiver.finish(&mut assembler);
    }
    store_and_export(std::iter::from_fn(|| assembler.pop()).collect())
}

/// Transcripts of cameras with several codecs, made with ffmpeg.
pub fn rtsp_seeds() -> Vec<Vec<u8>> {
    let transcript = |(number, tracks): (u8, &[&str])| {
        let mut sdp = String::from("v=0\r\n");
        let mut packets = Vec::new();
        for (channel, options) in [0, 2].into_iter().zip(tracks) {
            let (media, sent) = ffmpeg::rtp(options);
            sdp += &format!("{}\r\na=control:track{channel}\r\n", media.trim_end());
            let framed = |packet: &Vec<u8>| {
                [
                    &[b'$', channel],
                    &(packet.len() as u16).to_be_bytes(),
                    &packet[..],
                ]
                .concat()
            };
            packets.extend(sent.iter().map(framed).enumerate());
        }
        packets.sort_by_key(|&(index, _)| index);
        let head = format!(
            "RTSP/1.0 200 OK\r\nCSeq: 1\r\nSession: 1;timeout=60\r\nContent-Base: rtsp://host/\r\n\
             RTP-Info: url=track9;rtptime=1\r\nContent-Length: {}\r\n\r\n{sdp}",
            sdp.len()
        );
        let request = b"OPTIONS * RTSP/1.0\r\nCSeq: 2\r\n\r\n";
        let media = packets.into_iter().flat_map(|(_, packet)| packet);
        [number]
            .into_iter()
            .chain(head.into_bytes())
            .chain(media)
            .chain(*request)
            .collect()
    };
    let cameras: [&[&str]; 8] = [
        &[&format!("-an {H264}"), "-vn -c:a aac"],
        &[&format!("-an {H265}"), "-vn -c:a pcm_mulaw -ar 8000"],
        &[
            "-an -c:v mjpeg -huffman default -pix_fmt yuvj420p",
            "-vn -c:a libopus -b:a 16k",
        ],
        &["-an -c:v mpeg4", "-vn -c:a pcm_s16be -ar 8000"],
        &["-vn -c:a aac -rtpflags latm"],
        &["-vn -c:a aac"],
        &["-vn -c:a mp2 -b:a 32k"],
        &["-vn -c:a libopus -b:a 16k"],
    ];
    (100..).zip(cameras).map(transcript).collect()
}

/// Takes an ONVIF reply, or an answer to a discovery probe.
pub fn onvif(input: &[u8]) -> bool {
    let has_profiles =
        Element::parse(input).is_some_and(|reply| !onvif::profiles(&reply).is_empty());
    Device::read(input, Ipv4Addr::LOCALHOST.into()).is_some() || has_profiles
}

pub fn onvif_seeds() -> Vec<Vec<u8>> {
    let found = "<d:ProbeMatch><d:Scopes>onvif://www.onvif.org/name/a%20b</d:Scopes>\
                 <d:XAddrs>http://[::1]:81/a?b&amp;c https://b/</d:XAddrs></d:ProbeMatch>";
    let profile = "<Profiles token='a&#33;'><Name><![CDATA[b]]></Name><VideoEncoder><Encoding>H264</Encoding>\
                   <Resolution><Width>1</Width><Height/></Resolution><FrameRateLimit>2.5</FrameRateLimit></VideoEncoder></Profiles>";
    [found, profile]
        .map(|body| {
            format!("<?xml version='1.0'?><s:Envelope><s:Body>{body}</s:Body></s:Envelope>").into()
        })
        .into()
}
