//! Converts audio that HLS players cannot decode to FLAC, which is lossless.
//!
//! G.711, which most cameras send, is decoded here. Any other such codec is decoded by ffmpeg, if
//! the machine has it. Otherwise the audio is left out, and the playlist says so.

use std::process::Stdio;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use stagger_media::audio::flac;
use stagger_media::container::movie::{Movie, web_codec};
use stagger_media::container::{self, Format};
use stagger_media::splice::Splicer;
use stagger_media::{Codec, Frame, Track};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::Semaphore;

use super::write_log::WriteLog;

/// Samples of each channel in one FLAC packet.
const PACKET_SAMPLES: usize = 4096;
/// Number of earlier packets that a decoder is given first. Without them it starts with a click.
const PRIMING_PACKETS: usize = 3;
/// How long one run of ffmpeg may take.
const DECODE_TIMEOUT: Duration = Duration::from_secs(10);

/// Limits the ffmpeg processes that run at once, so that viewers cannot starve recording of CPU.
static DECODERS: Semaphore = Semaphore::const_new(4);
static HAS_FFMPEG: LazyLock<bool> = LazyLock::new(|| {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join("ffmpeg").is_file())
});

/// Whether `track` is sent as it is.
fn is_playable(track: &Track) -> bool {
    track.codec.is_video() || web_codec(track).is_some()
}

fn is_g711(track: &Track) -> bool {
    matches!(track.codec, Codec::Alaw | Codec::Ulaw)
}

/// The track that a player gets in place of `track`; `None` if it is left out.
fn output_track(track: &Arc<Track>) -> Option<Arc<Track>> {
    if is_playable(track) {
        Some(track.clone())
    } else {
        flac::track_for(track).filter(|_| is_g711(track) || *HAS_FFMPEG)
    }
}

/// The MP4 tracks that a player gets for a stream with frames like `examples`.
pub fn output_movie<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> Movie {
    let convert = |frame: &Frame| {
        Some(Frame {
            track: output_track(&frame.track)?,
            ..frame.clone()
        })
    };
    Movie::new(&Vec::from_iter(examples.into_iter().filter_map(convert)))
}

/// Whether frames like `examples` are converted or left out, so that a segment's size is not the
/// one in the index.
pub fn needs_conversion<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> bool {
    examples.into_iter().any(|frame| !is_playable(&frame.track))
}

/// A playlist's comment line on the audio that is left out; empty if none is.
pub fn playlist_comment<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> String {
    let left_out = examples
        .into_iter()
        .find(|frame| output_track(&frame.track).is_none());
    left_out.map_or(String::new(), |frame| {
        format!(
            "# The sound ({}) is left out. Install ffmpeg on the gateway to convert it, or play \
             video.mp4.\n",
            frame.track.codec
        )
    })
}

/// Converts the audio of one HLS session, a few seconds at a time.
#[derive(Debug, Default)]
pub struct AudioConverter {
    /// The last packets that ffmpeg decoded, which prime its next run.
    priming: Vec<Frame>,
}

impl AudioConverter {
    /// Converts `frames` to the tracks of [`output_movie`]. Audio that cannot be decoded is logged
    /// and left out. `shift` is the nanoseconds that their fragment will add to their timestamps.
    pub async fn convert(&mut self, frames: Vec<Frame>, shift: i64) -> Vec<Frame> {
        let (mut converted, mut unplayable): (Vec<_>, Vec<_>) = frames
            .into_iter()
            .partition(|frame| is_playable(&frame.track));
        converted.extend(
            unplayable
                .iter()
                .filter_map(|frame| flac::from_g711(frame, shift)),
        );
        unplayable.retain(|frame| !is_g711(&frame.track));
        unplayable.sort_by_key(|frame| frame.track.id);
        for packets in unplayable.chunk_by(|one, other| one.track == other.track) {
            let Some(track) = output_track(&packets[0].track) else {
                continue;
            };
            match self.decode(packets).await {
                Ok(samples) => converted.extend(to_flac(&track, packets[0].pts, shift, &samples)),
                Err(why) => tracing::warn!("HLS leaves out some {}: {why}", packets[0].track.codec),
            }
        }
        converted
    }

    /// Decodes `packets`, which are all of one track, to interleaved samples.
    async fn decode(&mut self, packets: &[Frame]) -> std::io::Result<Vec<i16>> {
        let Frame {
            track, pts: start, ..
        } = &packets[0];
        let is_just_before = |frame: &Frame| {
            frame.track == *track && (1..track.ticks(1_000_000_000)).contains(&(start - frame.pts))
        };
        let kept = packets[packets.len().saturating_sub(PRIMING_PACKETS)..].to_vec();
        let mut input = std::mem::replace(&mut self.priming, kept);
        input.retain(is_just_before);
        let priming_nanos = input
            .first()
            .map_or(0, |first| track.nanos(start - first.pts));
        input.extend_from_slice(packets);

        let _permit = DECODERS.acquire().await;
        let decoded = tokio::time::timeout(DECODE_TIMEOUT, run_ffmpeg(track, input)).await??;
        let scaled = i128::from(priming_nanos) * i128::from(track.sample_rate);
        let priming_samples = (scaled + 500_000_000) / 1_000_000_000;
        let (pairs, _) = decoded.as_chunks();
        let samples = pairs.iter().map(|&bytes| i16::from_le_bytes(bytes));
        Ok(samples
            .skip(priming_samples as usize * usize::from(track.channels))
            .collect())
    }
}

/// Encodes interleaved `samples` as FLAC packets, the first of which has the timestamp `start`.
fn to_flac(track: &Arc<Track>, start: i64, shift: i64, samples: &[i16]) -> Vec<Frame> {
    let packet = |(number, samples): (i64, &[i16])| {
        let nanos = number * PACKET_SAMPLES as i64 * 1_000_000_000 / i64::from(track.sample_rate);
        flac::packet(track, start + track.ticks(nanos), shift, samples)
    };
    (0..)
        .zip(samples.chunks(PACKET_SAMPLES * usize::from(track.channels)))
        .filter_map(packet)
        .collect()
}

/// Pipes `packets` through ffmpeg, and returns their samples as 16-bit little-endian PCM.
async fn run_ffmpeg(track: &Track, packets: Vec<Frame>) -> std::io::Result<Vec<u8>> {
    let output = WriteLog::default();
    let mut muxer = container::create(Format::Matroska, output.clone());
    let mut splicer = Splicer::default();
    for packet in packets {
        muxer
            .write(&splicer.splice(packet))
            .map_err(std::io::Error::other)?;
    }
    muxer.finish().map_err(std::io::Error::other)?;

    let mut ffmpeg = Command::new("ffmpeg")
        .args(["-v", "quiet", "-f", "matroska", "-i", "-"])
        .args(["-af", "aresample=first_pts=0"])
        .args(["-ar", &track.sample_rate.to_string()])
        .args(["-ac", &track.channels.to_string()])
        .args(["-f", "s16le", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    let mut pipe = ffmpeg.stdin.take().expect("it is piped");
    let feed = async move { pipe.write_all(&output.take_file()).await };
    let ((), decoded) = tokio::try_join!(feed, ffmpeg.wait_with_output())?;
    if decoded.status.success() {
        Ok(decoded.stdout)
    } else {
        Err(std::io::Error::other("ffmpeg cannot decode it"))
    }
}
