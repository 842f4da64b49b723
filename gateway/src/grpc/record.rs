//! The `Record` call: a source pushes frames, and is told how far they are durable.
//!
//! Each call is received by a task of its own, which outlives the call until all its frames are
//! stored. A frame that breaks a rule, or a failure to store, ends the call with an error.

use std::time::Duration;

use futures::StreamExt;
use stagger_model::types::access::Right;
use stagger_model::{BytesPerSecond, SessionId, StreamName};
use stagger_node::keyring::Principal;
use stagger_presentation_client::{Client, Progress, RecordOptions, Recorder, Source};
use stagger_proto::v1::record_request::{Item, Start};
use stagger_proto::v1::{self, RecordRequest};
use stagger_rpc::call;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::token::OnBehalfOf;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tokio_stream::wrappers::WatchStream;
use tonic::{Code, Status, Streaming};

use super::Replies;
use crate::auth::Authenticator;
use crate::error::Error;
use crate::ingest::{FeedSessions, Recordings, Tracks};
use crate::live::{Broadcast, Broadcasts};

/// How long a source may send nothing. Before `start` the call then fails, and after it the
/// stream's status reports a problem.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);

/// Records the feeds that sources push to this gateway.
pub struct Feeds {
    /// The URL at which other nodes reach this gateway.
    url: String,
    authenticator: Authenticator,
    broadcasts: Broadcasts,
    recordings: Recordings,
    sessions: FeedSessions,
}

impl Feeds {
    pub fn new(
        url: String,
        authenticator: Authenticator,
        broadcasts: Broadcasts,
        recordings: Recordings,
    ) -> Self {
        Self {
            url,
            authenticator,
            broadcasts,
            recordings,
            sessions: FeedSessions::default(),
        }
    }

    /// Reads `start`, gets the recording admitted, and spawns the task that receives its frames.
    pub async fn record(
        &self,
        principal: Principal,
        mut requests: Streaming<RecordRequest>,
    ) -> Result<Replies<v1::RecordReply>, Status> {
        let first = timeout(SILENCE_TIMEOUT, requests.message())
            .await
            .unwrap_or(Ok(None))?;
        let Some(Item::Start(start)) = first.and_then(|request| request.item) else {
            return Err(Error::invalid("a recording must begin with `start`").into());
        };
        let scheduler = self.authorize(principal, &start).await?;
        let options = record_options(&start)?;
        let stop = self.recordings.stop_token();
        let session_guard = self
            .sessions
            .take_over(&start.stream, options.session, stop.clone())
            .await;
        let client = Client::with_scheduler(scheduler, self.url.clone());
        let mut recorder = client.record(Source::Feed(start.stream), options).await?;

        // A source that does not read its replies holds nothing up: each replaces the one before.
        let progress = WatchStream::new(recorder.progress()).map(|progress| Ok(reply(progress)));
        let broadcast = self.broadcasts.start(recorder.stream());
        let recordings = self.recordings.clone();
        let record = async move {
            let _session_guard = session_guard;
            let received = stop
                .run_until_cancelled(receive(requests, &mut recorder, broadcast))
                .await;
            recordings.finish(recorder).await?;
            received.unwrap_or_else(|| {
                let why = "the gateway is stopping, or the session went on in another call";
                Err(Error::Unavailable(why.into()).into())
            })
        };
        let task = self.recordings.spawn_on(record, &Handle::current());
        let failure = futures::stream::once(task).filter_map(async |outcome| match outcome {
            Ok(Ok(())) => None,
            Ok(Err(status)) => Some(Err(status)),
            Err(panic) => Some(Err(Error::Internal(panic.to_string()).into())),
        });
        Ok(progress.chain(failure).boxed())
    }

    /// Checks that the caller may record as `start` asks, and returns the scheduler client to use.
    async fn authorize(
        &self,
        principal: Principal,
        start: &Start,
    ) -> Result<SchedulerChannel, Status> {
        principal
            .check_stream(&StreamName::parse_with_layer(&start.stream).map_err(Error::invalid)?)?;
        if principal.token_info.denial_reason(Right::Record).is_none() {
            return Ok(self.authenticator.with_token(principal.token));
        }
        if !start.redundancy.is_empty() {
            let why = "a camera's token cannot choose the redundancy; leave it out, and use \
                       `stagger set`";
            return Err(Error::Denied(why.into()).into());
        }
        // A ticket would let a camera hide what it has sent, so the gateway holds it for the
        // camera.
        let scheduler = self.authenticator.on_behalf(
            OnBehalfOf::Token(principal.token_info.id),
            principal.token.request_id(),
        );
        check_camera_load(&scheduler, start).await?;
        Ok(scheduler)
    }
}

/// Keeps a camera's token from taking capacity from others, by raising its rate or adding layers.
async fn check_camera_load(scheduler: &SchedulerChannel, start: &Start) -> Result<(), Status> {
    let is_other_layer = start
        .stream
        .split_once('/')
        .is_some_and(|(_, label)| label != "sub");
    let request = v1::StreamRequest {
        name: start.stream.clone(),
    };
    let why = match call!(scheduler, describe, request).await {
        Ok(stream) if start.bits_per_second.div_ceil(8) > stream.bytes_per_second => {
            "a camera's token cannot raise its stream's rate; leave the rate out, and use \
             `stagger set --rate`"
        }
        Err(status) if status.code() != Code::NotFound => return Err(status),
        Err(_) if is_other_layer => "a camera's token can add no layer but sub; use that label",
        _ => return Ok(()),
    };
    Err(Error::Denied(why.into()).into())
}

fn record_options(start: &Start) -> Result<RecordOptions, Error> {
    let mut options = RecordOptions::default();
    options.session = (start.session != 0).then_some(SessionId(start.session));
    options.rate =
        (start.bits_per_second > 0).then(|| BytesPerSecond(start.bits_per_second.div_ceil(8)));
    if !start.redundancy.is_empty() {
        options.redundancy = Some(start.redundancy.parse().map_err(Error::invalid)?);
    }
    Ok(options)
}

fn reply(progress: Progress) -> v1::RecordReply {
    v1::RecordReply {
        durable_sequence: progress.sequence,
        durable_until: progress.until.map_or(0, |time| time.0),
    }
}

/// Records and broadcasts frames until the source ends or breaks a rule, or the recording fails.
async fn receive(
    mut requests: Streaming<RecordRequest>,
    recorder: &mut Recorder,
    broadcast: Broadcast,
) -> Result<(), Status> {
    let mut tracks = Tracks::default();
    let mut progress = recorder.progress();
    let mut last_sequence = None;
    let mut is_silent = false;
    loop {
        let request = tokio::select! {
            request = timeout(SILENCE_TIMEOUT, requests.message()) => request,
            // The progress channel closes when the recording fails.
            () = async { while progress.changed().await.is_ok() {} } => return Ok(()),
        };
        if request.is_err() != is_silent {
            is_silent = request.is_err();
            recorder.set_problem(
                is_silent.then_some("its source is connected, but sends nothing; check it"),
            );
        }
        let Ok(request) = request else { continue };
        let Some(request) = request? else {
            return Ok(());
        };
        match request.item {
            Some(Item::Track(track)) => tracks.declare(track)?,
            Some(Item::Frame(frame)) => {
                let sequence = frame.sequence;
                if last_sequence.replace(sequence) >= Some(sequence) {
                    let why = format!(
                        "frame {sequence} is out of order; give each frame a `sequence` one \
                         above the last"
                    );
                    return Err(Error::Invalid(why).into());
                }
                // A frame that is stored already is still decoded, as it may carry parameter sets.
                let frame = tracks.decode_frame(frame)?;
                if recorder.next_sequence() <= sequence {
                    recorder.skip_to(sequence);
                    let stamp = recorder.send(frame.clone()).await?;
                    broadcast.send(frame, stamp);
                }
            }
            Some(Item::Start(_)) | None => {
                return Err(Error::invalid("after `start`, send only tracks and frames").into());
            }
        }
    }
}
