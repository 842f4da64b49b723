//! Tries a camera before it is added.

use std::time::Duration;

use stagger_camera::rtsp;
use stagger_camera::rtsp::{CameraError, CameraUrl, Connection, Description};
use stagger_model::BytesPerSecond;
use stagger_proto::v1;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

/// Measuring ends at the first key frame after this, so that it covers whole groups of pictures.
const LEAST: Duration = Duration::from_secs(3);
const MOST: Duration = Duration::from_secs(10);

/// The cameras that may be tried at once.
static PLACES: Semaphore = Semaphore::const_new(256);

pub async fn run(request: v1::ProbeRequest) -> Result<v1::ProbeReply, Status> {
    let url = CameraUrl::parse(&request.url).map_err(failed)?;
    let busy =
        |_| Status::unavailable("the gateway is trying 256 other cameras; try again in a moment");
    let _place = PLACES.try_acquire().map_err(busy)?;
    let (description, rate) = match request.measure {
        true => measure(Connection::open(&url).await.map_err(failed)?).await?,
        false => (describe(&url).await.map_err(failed)?, BytesPerSecond(0)),
    };
    let Description {
        tracks, warnings, ..
    } = description;
    Ok(v1::ProbeReply {
        url: url.to_string(),
        tracks,
        warnings,
        bytes_per_second: rate.0,
    })
}

fn failed(error: CameraError) -> Status {
    match error {
        CameraError::TooManyFiles(shortage) => Status::resource_exhausted(shortage.to_string()),
        _ if error.is_bad_url() => Status::invalid_argument(error.to_string()),
        _ => Status::failed_precondition(error.to_string()),
    }
}

/// Starts the stream only if the camera does not give its size otherwise.
async fn describe(url: &CameraUrl) -> Result<Description, CameraError> {
    let offered = rtsp::describe(url).await?;
    if offered.is_complete {
        return Ok(offered);
    }
    let mut connection = Connection::open(url).await?;
    drop(timeout_at(Instant::now() + LEAST, connection.next_frame()).await);
    Ok(connection.description())
}

async fn measure(mut connection: Connection) -> Result<(Description, BytesPerSecond), Status> {
    let began = Instant::now();
    let (mut bytes, mut pictures, mut first, mut span, mut has_lost) =
        (0, 0u32, None, Duration::ZERO, false);
    while let Ok(frame) = timeout_at(began + MOST, connection.next_frame()).await {
        let frame = match frame {
            Err(_) if !span.is_zero() => break,
            other => other.map_err(failed)?,
        };
        has_lost |= connection.take_loss();
        if frame.is_video() == connection.has_video() {
            // Decode times start unevenly, while the stream shows whether it reorders.
            let since = frame
                .pts_nanos()
                .saturating_sub(*first.get_or_insert(frame.pts_nanos()));
            // Timestamps count a burst of old frames rightly, but may jump.
            span = Duration::from_nanos(since.max(0) as u64)
                .min(began.elapsed() + LEAST)
                .max(span);
            pictures += 1;
            if frame.key && span >= LEAST {
                break;
            }
        }
        bytes += frame.data.len() as u64;
    }
    let mut description = connection.description();
    if span.is_zero() {
        // Its next key frame may be a minute away.
        let (bytes, time) = (connection.received_bytes(), began.elapsed());
        if bytes == 0 {
            return Err(Status::failed_precondition(
                "the camera sent too little video to measure; state its rate with --rate",
            ));
        }
        description.warnings.push(format!("no whole group of pictures came in {} s, so the rate is a guess; recording starts at the next key frame", MOST.as_secs()));
        return Ok((
            description,
            round_up(BytesPerSecond::of(bytes, time).times(1.5)),
        ));
    }
    if connection.has_video() {
        let rate = f64::from(pictures - 1) / span.as_secs_f64();
        description.tracks[0] += &format!(
            " at {} fps",
            if rate < 5.0 {
                (rate * 10.0).round() / 10.0
            } else {
                rate.round()
            }
        );
    }
    if has_lost {
        description.warnings.push(
            "packets are being lost or damaged; check the network, or lower the camera's bit rate"
                .into(),
        );
    }
    Ok((description, round_up(BytesPerSecond::of(bytes, span))))
}

/// To two figures, in bits.
fn round_up(rate: BytesPerSecond) -> BytesPerSecond {
    let bits = (rate.0 * 8).max(10_000);
    BytesPerSecond(bits.next_multiple_of(10u64.pow(bits.ilog10() - 1)) / 8)
}
