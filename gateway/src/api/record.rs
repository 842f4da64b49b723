//! The `Record` call: frames in, and word of how far they are durable out.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use stagger_model::types::access::Right;
use stagger_model::{BytesPerSecond, SessionId, StreamName};
use stagger_node::keyring::Bearer;
use stagger_presentation_client::{Client, Progress, RecordOptions, Recorder, Source};
use stagger_proto::v1::record_request::{Item, Start};
use stagger_proto::v1::{self, RecordRequest};
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::token::Behalf;
use stagger_rpc::{ask, invalid, lock};
use tokio::time::timeout;
use tokio_stream::wrappers::WatchStream;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::{Code, Status, Streaming};

use super::Replies;
use super::tracks::Tracks;
use crate::Gateway;
use crate::live::Broadcast;

/// After this long without a message, status says that the source is silent.
const SILENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
struct Call {
    stop: CancellationToken,
    done: CancellationToken,
}

/// The running calls that can be resumed, by stream and session.
#[derive(Debug, Default)]
pub struct Calls(Mutex<HashMap<(String, u64), Call>>);

impl Calls {
    /// A source that calls again has given up on its last call, though that may look alive here.
    /// All that it brought is stored before the new one asks how far that is.
    async fn take_over(&self, start: &Start, stop: CancellationToken) -> DropGuard {
        let call = Call {
            stop,
            done: CancellationToken::new(),
        };
        let guard = call.done.clone().drop_guard();
        let former = {
            let mut calls = lock(&self.0);
            calls.retain(|_, call| !call.done.is_cancelled());
            (start.session != 0).then(|| calls.insert((start.stream.clone(), start.session), call))
        };
        if let Some(former) = former.flatten() {
            former.stop.cancel();
            former.done.cancelled().await;
        }
        guard
    }
}

/// A camera's token must not take the room of others, by raising its rate or by adding layers.
async fn check_load(scheduler: &SchedulerLink, start: &Start) -> Result<(), Status> {
    match ask!(
        scheduler,
        describe,
        v1::StreamRequest {
            name: start.stream.clone()
        }
    )
    .await
    {
        Ok(known) if start.bits_per_second.div_ceil(8) > known.bytes_per_second => {
            Err(Status::permission_denied(
                "a camera's token cannot raise its stream's rate; leave the rate out, and use `stagger set --rate`",
            ))
        }
        Err(status) if status.code() != Code::NotFound => Err(status),
        Err(_)
            if start
                .stream
                .split_once('/')
                .is_some_and(|(_, label)| label != "sub") =>
        {
            Err(Status::permission_denied(
                "a camera's token can add no layer but sub; use that label",
            ))
        }
        _ => Ok(()),
    }
}

pub async fn start(
    gateway: &Gateway,
    calls: &Calls,
    bearer: Bearer,
    mut requests: Streaming<RecordRequest>,
) -> Result<Replies<v1::RecordReply>, Status> {
    let first = timeout(SILENCE, requests.message())
        .await
        .unwrap_or(Ok(None))?;
    let Some(Item::Start(start)) = first.and_then(|request| request.item) else {
        return Err(invalid("a recording must begin with `start`"));
    };
    bearer.check_stream(&StreamName::or_layer(&start.stream).map_err(invalid)?)?;
    // A ticket would let a camera hide what it has sent, so it never has one of its own.
    let scheduler = match bearer.holder.lack(Right::Record) {
        None => gateway.scheduler.with_token(bearer.token),
        Some(_) if start.redundancy.is_empty() => {
            let scheduler =
                gateway.on_behalf(Behalf::Holder(bearer.holder.id), bearer.token.request());
            check_load(&scheduler, &start).await.map(|()| scheduler)?
        }
        Some(_) => {
            return Err(Status::permission_denied(
                "a camera's token cannot choose the redundancy; leave it out, and use `stagger set`",
            ));
        }
    };
    let mut options = RecordOptions::default();
    options.session = (start.session != 0).then_some(SessionId(start.session));
    options.rate =
        (start.bits_per_second > 0).then(|| BytesPerSecond(start.bits_per_second.div_ceil(8)));
    if !start.redundancy.is_empty() {
        options.redundancy = Some(start.redundancy.parse().map_err(invalid)?);
    }
    let stop = gateway.stopping.child_token();
    let done = calls.take_over(&start, stop.clone()).await;
    let client = Client::through(scheduler, gateway.url.clone());
    let mut recorder = client.record(Source::Feed(start.stream), options).await?;

    // A source that does not read its replies holds nothing up: each replaces the one before.
    let progress = WatchStream::new(recorder.progress()).map(|progress| Ok(reply(progress)));
    let live = gateway.live.start(recorder.stream());
    let owner = gateway.clone();
    let recording = gateway.recordings.spawn(async move {
        let _done = done;
        let received = stop
            .run_until_cancelled(receive(requests, &mut recorder, live))
            .await;
        owner.finish(recorder).await?;
        received.unwrap_or_else(|| {
            Err(Status::unavailable(
                "the gateway is stopping, or the session went on in another call",
            ))
        })
    });
    let failure = futures::stream::once(recording).filter_map(async |outcome| {
        outcome
            .unwrap_or_else(|error| Err(Status::internal(error.to_string())))
            .err()
            .map(Err)
    });
    Ok(progress.chain(failure).boxed())
}

fn reply(progress: Progress) -> v1::RecordReply {
    let durable_until = progress.until.map_or(0, |time| time.0);
    v1::RecordReply {
        durable_sequence: progress.sequence,
        durable_until,
    }
}

/// Returns when the source ends or breaks a rule, or when the recording has failed.
async fn receive(
    mut requests: Streaming<RecordRequest>,
    recorder: &mut Recorder,
    live: Broadcast,
) -> Result<(), Status> {
    let (mut tracks, mut progress) = (Tracks::default(), recorder.progress());
    let (mut last_sequence, mut is_silent) = (None, false);
    loop {
        let request = tokio::select! {
            request = timeout(SILENCE, requests.message()) => request,
            () = async { while progress.changed().await.is_ok() {} } => return Ok(()),
        };
        if std::mem::replace(&mut is_silent, request.is_err()) != is_silent {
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
                    return Err(invalid(format!(
                        "frame {sequence} is out of order; give each frame a `sequence` one above the last"
                    )));
                }
                // Read even if it is stored already, for the parameter sets that it may carry.
                let frame = tracks.frame(frame)?;
                if recorder.next_sequence() <= sequence {
                    recorder.skip_to(sequence);
                    let stamp = recorder.send(frame.clone()).await?;
                    live.send(frame, stamp);
                }
            }
            Some(Item::Start(_)) | None => {
                return Err(invalid("after `start`, send only tracks and frames"));
            }
        }
    }
}
