//! Tries a camera before it is added.

use std::time::Duration;

use stagger_model::BytesPerSecond;
use stagger_proto::v1;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::rtsp::{self, CameraError, CameraUrl, Connection};

/// Measuring ends at the first key frame after this, so that it covers whole groups of pictures.
const LEAST: Duration = Duration::from_secs(3);
const MOST: Duration = Duration::from_secs(10);

pub async fn run(request: v1::ProbeRequest) -> Result<v1::ProbeReply, Status> {
    let url = CameraUrl::parse(&request.url).map_err(failed)?;
    let (description, rate) = if request.measure {
        let mut connection = Connection::open(&url).await.map_err(failed)?;
        let rate = measure(&mut connection).await?;
        (connection.description().clone(), rate)
    } else {
        (rtsp::describe(&url).await.map_err(failed)?, BytesPerSecond(0))
    };
    let (tracks, warnings) = (description.tracks, description.warnings);
    Ok(v1::ProbeReply { url: url.to_string(), tracks, warnings, bytes_per_second: rate.0 })
}

fn failed(error: CameraError) -> Status {
    match error.is_bad_url() {
        true => Status::invalid_argument(error.to_string()),
        false => Status::failed_precondition(error.to_string()),
    }
}

async fn measure(connection: &mut Connection) -> Result<BytesPerSecond, Status> {
    let began = Instant::now();
    let (mut bytes, mut first, mut span) = (0, None, Duration::ZERO);
    while let Ok(frame) = timeout_at(began + MOST, connection.next_frame()).await {
        let frame = match frame {
            Err(_) if !span.is_zero() => break,
            other => other.map_err(failed)?,
        };
        if frame.is_video() {
            let since = frame.dts_nanos().saturating_sub(*first.get_or_insert(frame.dts_nanos()));
            // Timestamps count a burst of old frames rightly, but may jump.
            span = Duration::from_nanos(since.max(0) as u64).min(began.elapsed() + LEAST).max(span);
            if frame.key && span >= LEAST {
                break;
            }
        }
        bytes += frame.data.len() as u64;
    }
    if span.is_zero() {
        let why = "the camera sent too little video to measure; state its rate with --rate";
        return Err(Status::failed_precondition(why));
    }
    Ok(round_up(BytesPerSecond::of(bytes, span)))
}

/// To two figures, in bits.
fn round_up(rate: BytesPerSecond) -> BytesPerSecond {
    let bits = (rate.0 * 8).max(10_000);
    BytesPerSecond(bits.next_multiple_of(10u64.pow(bits.ilog10() - 1)) / 8)
}
