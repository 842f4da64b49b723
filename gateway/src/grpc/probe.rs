//! The `Probe` call: connects to a camera before it is added, to list its tracks and measure its
//! rate.

use std::time::Duration;

use stagger_camera::rtsp::{Connection, Description};
use stagger_camera::{CameraError, CameraUrl, rtsp};
use stagger_model::BytesPerSecond;
use stagger_proto::v1;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use crate::error::Error;

/// Measuring ends at the first key frame after this much video, to cover whole groups of pictures.
const MIN_MEASURE_TIME: Duration = Duration::from_secs(3);
/// Measuring ends after this time, key frame or not.
const MAX_MEASURE_TIME: Duration = Duration::from_secs(10);
/// How often a probe looks whether the first packet has come.
const WAKE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Limits the cameras that are probed at once.
static PROBES: Semaphore = Semaphore::const_new(256);

/// Probes a camera. The reply's rate is 0 unless the request asks for it to be measured.
pub async fn run(request: v1::ProbeRequest) -> Result<v1::ProbeReply, Error> {
    let url = CameraUrl::parse(&request.url).map_err(camera_error)?;
    let Ok(_permit) = PROBES.try_acquire() else {
        return Err(Error::Unavailable(
            "the gateway is trying 256 other cameras; try again in a moment".into(),
        ));
    };
    let (description, rate) = if request.is_offline {
        (Description::default(), BytesPerSecond(0))
    } else if request.measure {
        measure(Connection::open(&url).await.map_err(camera_error)?).await?
    } else {
        (
            describe(&url).await.map_err(camera_error)?,
            BytesPerSecond(0),
        )
    };
    Ok(v1::ProbeReply {
        url: url.to_string(),
        tracks: description.tracks,
        warnings: description.warnings,
        bytes_per_second: rate.0,
    })
}

fn camera_error(error: CameraError) -> Error {
    match error {
        CameraError::TooManyFiles(shortage) => shortage.into(),
        _ if error.is_bad_url() => Error::invalid(error),
        _ => Error::FailedPrecondition(error.to_string()),
    }
}

/// Describes the camera's tracks. Starts the stream only if its SDP does not give the picture size.
async fn describe(url: &CameraUrl) -> Result<Description, CameraError> {
    let offered = rtsp::describe(url).await?;
    if offered.is_complete {
        return Ok(offered);
    }
    let mut connection = Connection::open(url).await?;
    let _ = timeout_at(Instant::now() + MIN_MEASURE_TIME, connection.next_frame()).await;
    Ok(connection.description())
}

/// Receives a few seconds of the stream, and returns its description and its rate.
async fn measure(mut connection: Connection) -> Result<(Description, BytesPerSecond), Error> {
    let mut started = Instant::now();
    // A camera on a battery is slow to wake, and the connection gives up on one that never does.
    let mut first = None;
    while first.is_none() && connection.received_bytes() == 0 {
        started = Instant::now();
        first = timeout_at(started + WAKE_CHECK_INTERVAL, connection.next_frame())
            .await
            .ok();
    }
    let mut bytes = 0;
    let mut frames = 0_u32;
    let mut first_pts = None;
    let mut span = Duration::ZERO;
    let mut has_lost_packets = false;
    while let Some(frame) = match first.take() {
        None => timeout_at(started + MAX_MEASURE_TIME, connection.next_frame())
            .await
            .ok(),
        frame => frame,
    } {
        let frame = match frame {
            Err(_) if !span.is_zero() => break,
            other => other.map_err(camera_error)?,
        };
        has_lost_packets |= connection.take_loss();
        // Time is measured on the video track, or on the audio if there is no video.
        if frame.is_video() == connection.has_video() {
            // Decode times start unevenly, while the stream shows whether it reorders frames.
            let pts = frame.pts_nanos();
            let since_first = pts.saturating_sub(*first_pts.get_or_insert(pts));
            // Timestamps count a burst of old frames rightly, but may jump, so the clock bounds
            // them.
            let plausible = started.elapsed() + MIN_MEASURE_TIME;
            span = Duration::from_nanos(since_first.max(0) as u64)
                .min(plausible)
                .max(span);
            frames += 1;
            if frame.key && span >= MIN_MEASURE_TIME {
                break;
            }
        }
        bytes += frame.data.len() as u64;
    }

    let mut description = connection.description();
    if span.is_zero() {
        // The camera's next key frame may be a minute away, so guess from the raw bytes.
        let received = connection.received_bytes();
        description.warnings.push(format!(
            "no whole group of pictures came in {} s, so the rate is a guess; recording starts \
             at the next key frame",
            MAX_MEASURE_TIME.as_secs()
        ));
        let guess = BytesPerSecond::of(received, started.elapsed()).times(1.5);
        return Ok((description, round_up(guess)));
    }
    if connection.has_video() {
        let fps = f64::from(frames - 1) / span.as_secs_f64();
        let rounded = if fps < 5.0 {
            (fps * 10.0).round() / 10.0
        } else {
            fps.round()
        };
        description.tracks[0] += &format!(" at {rounded} fps");
    }
    if has_lost_packets {
        description.warnings.push(
            "packets are being lost or damaged; check the network, or lower the camera's bit rate"
                .into(),
        );
    }
    Ok((description, round_up(BytesPerSecond::of(bytes, span))))
}

/// Rounds `rate` up to two significant figures of bits per second, and to at least 10 kbit/s.
fn round_up(rate: BytesPerSecond) -> BytesPerSecond {
    let bits = (rate.0 * 8).max(10_000);
    BytesPerSecond(bits.next_multiple_of(10u64.pow(bits.ilog10() - 1)) / 8)
}
