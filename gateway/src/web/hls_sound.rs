//! Converts sound that no player of HLS decodes to FLAC, which loses nothing.
//!
//! G.711, which most cameras send, needs no help. Any other is decoded by ffmpeg if the machine has
//! that. Otherwise it is left out, and the playlist says so.

use std::process::Stdio;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use stagger_media::container::movie::{Movie, web_codec};
use stagger_media::container::{self, Format};
use stagger_media::sound::flac;
use stagger_media::splice::Splicer;
use stagger_media::{Codec, Frame, Track};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::Semaphore;

/// The instants in one packet of FLAC.
const PACKET_INSTANTS: usize = 4096;
/// A decoder is given so many packets from before, or it would click as it begins.
const PRIMING_PACKETS: usize = 3;
const DECODE_TIMEOUT: Duration = Duration::from_secs(10);

/// The decoders that may run at once, so that viewers cannot starve recording of the processor.
static DECODERS: Semaphore = Semaphore::const_new(4);
static HAS_FFMPEG: LazyLock<bool> = LazyLock::new(|| {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join("ffmpeg").is_file())
});

fn is_playable(track: &Track) -> bool {
    track.codec.is_video() || web_codec(track).is_some()
}

fn is_g711(track: &Track) -> bool {
    matches!(track.codec, Codec::Alaw | Codec::Ulaw)
}

/// The track that a player gets for `track`. `None` if it is left out.
fn played_as(track: &Arc<Track>) -> Option<Arc<Track>> {
    match is_playable(track) {
        true => Some(track.clone()),
        false => flac::track_for(track).filter(|_| is_g711(track) || *HAS_FFMPEG),
    }
}

/// The tracks that a player gets for a stream that has frames like these `examples`.
pub fn playable<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> Movie {
    let convert = |frame: &Frame| {
        Some(Frame {
            track: played_as(&frame.track)?,
            ..frame.clone()
        })
    };
    Movie::new(&Vec::from_iter(examples.into_iter().filter_map(convert)))
}

/// Whether a segment with frames like these `examples` has other bytes than an MP4 file would.
pub fn is_changed<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> bool {
    examples.into_iter().any(|frame| !is_playable(&frame.track))
}

/// A playlist's comment on the sound that is left out, or nothing.
pub fn remark<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> String {
    let left_out = examples
        .into_iter()
        .find(|frame| played_as(&frame.track).is_none());
    left_out.map_or(String::new(), |frame| {
        format!(
            "# The sound ({}) is left out. Install ffmpeg on the gateway to convert it, or play video.mp4.\n",
            frame.track.codec
        )
    })
}

/// Converts the frames of one viewer, a few seconds at a time.
#[derive(Debug, Default)]
pub struct Converter {
    /// The last packets that ffmpeg has decoded.
    recent: Vec<Frame>,
}

impl Converter {
    /// `frames`, with each track as [`playable`] has it. Sound that cannot be decoded is logged and left out.
    /// Their fragment will have them `shift` nanoseconds later.
    pub async fn convert(&mut self, frames: Vec<Frame>, shift: i64) -> Vec<Frame> {
        let (mut converted, mut foreign): (Vec<_>, Vec<_>) = frames
            .into_iter()
            .partition(|frame| is_playable(&frame.track));
        converted.extend(
            foreign
                .iter()
                .filter_map(|frame| flac::from_g711(frame, shift)),
        );
        foreign.retain(|frame| !is_g711(&frame.track));
        foreign.sort_by_key(|frame| frame.track.id);
        for packets in foreign.chunk_by(|one, other| one.track == other.track) {
            let Some(track) = played_as(&packets[0].track) else {
                continue;
            };
            match self.decode(packets).await {
                Ok(values) => converted.extend(to_flac(&track, packets[0].pts, shift, &values)),
                Err(why) => tracing::warn!("HLS leaves out some {}: {why}", packets[0].track.codec),
            }
        }
        converted
    }

    /// The values of `packets`, which are of one track, with each channel in turn.
    async fn decode(&mut self, packets: &[Frame]) -> std::io::Result<Vec<i16>> {
        let Frame {
            track, pts: start, ..
        } = &packets[0];
        let is_just_before = |frame: &Frame| {
            frame.track == *track && (1..track.ticks(1_000_000_000)).contains(&(start - frame.pts))
        };
        let kept = packets[packets.len().saturating_sub(PRIMING_PACKETS)..].to_vec();
        let mut input = std::mem::replace(&mut self.recent, kept);
        input.retain(is_just_before);
        let primed = input
            .first()
            .map_or(0, |first| track.nanos(start - first.pts));
        input.extend_from_slice(packets);

        let _turn = DECODERS.acquire().await;
        let decoded = tokio::time::timeout(DECODE_TIMEOUT, run_ffmpeg(track, input)).await??;
        let primed_instants =
            (i128::from(primed) * i128::from(track.sample_rate) + 500_000_000) / 1_000_000_000;
        let values = decoded
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| i16::from_le_bytes(bytes));
        Ok(values
            .skip(primed_instants as usize * usize::from(track.channels))
            .collect())
    }
}

fn to_flac(track: &Arc<Track>, start: i64, shift: i64, values: &[i16]) -> Vec<Frame> {
    let packet = |(number, values): (i64, &[i16])| {
        let nanos = number * PACKET_INSTANTS as i64 * 1_000_000_000 / i64::from(track.sample_rate);
        flac::packet(track, start + track.ticks(nanos), shift, values)
    };
    (0..)
        .zip(values.chunks(PACKET_INSTANTS * usize::from(track.channels)))
        .filter_map(packet)
        .collect()
}

async fn run_ffmpeg(track: &Track, packets: Vec<Frame>) -> std::io::Result<Vec<u8>> {
    let output = crate::sink::Sink::default();
    let mut muxer = container::create(Format::Matroska, output.clone());
    let mut splicer = Splicer::default();
    for packet in packets {
        muxer
            .write(&splicer.splice(packet))
            .map_err(std::io::Error::other)?;
    }
    muxer.finish().map_err(std::io::Error::other)?;

    let mut ffmpeg = Command::new("ffmpeg")
        .args([
            "-v",
            "quiet",
            "-f",
            "matroska",
            "-i",
            "-",
            "-af",
            "aresample=first_pts=0",
        ])
        .args([
            "-ar",
            &track.sample_rate.to_string(),
            "-ac",
            &track.channels.to_string(),
        ])
        .args(["-f", "s16le", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    let mut pipe = ffmpeg.stdin.take().expect("it is piped");
    let feed = async move { pipe.write_all(&output.take_whole()).await };
    let ((), decoded) = tokio::try_join!(feed, ffmpeg.wait_with_output())?;
    match decoded.status.success() {
        true => Ok(decoded.stdout),
        false => Err(std::io::Error::other("ffmpeg cannot decode it")),
    }
}
