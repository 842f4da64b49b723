//! Sends blocks to the disks of their layout, and decides when they count as stored.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use stagger_model::{BlockInfo, DiskId, WallTime};
use stagger_proto::link::cause;
use stagger_proto::v1;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::cutter::Cut;
use crate::lease::Held;
use crate::{Client, Error, ErrorKind};

/// How long a disk that fails is tried again, unless the recording has nowhere else to go: enough
/// for its device manager to restart.
const PATIENCE: Duration = Duration::from_secs(15);
/// How long what is not live may wait behind admitted work on a disk that is healthy.
const CLIP_PATIENCE: Duration = Duration::from_secs(300);
/// How long a feed's block waits for its other copies, once one is durable.
const COPY_PATIENCE: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Live,
    /// Of a feed that is faster than real time.
    Surplus,
    Clip,
}

#[derive(Debug)]
pub struct Stored {
    pub next_sequence: u64,
    pub until: WallTime,
    pub bytes: u64,
    /// What the blocks took of the recorder's buffer.
    pub buffered: usize,
    /// Why they have fewer copies than they should.
    pub problem: Option<String>,
}

/// Stores blocks of one run. A clip needs every copy. A feed makes do with one.
pub async fn store(
    client: Client,
    held: watch::Receiver<Held>,
    cuts: Vec<Cut>,
    kind: Kind,
    ending: CancellationToken,
) -> Result<Stored, Error> {
    let (is_clip, is_surplus) = (kind == Kind::Clip, kind == Kind::Surplus);
    let (take, last) = (cuts[0].take.clone(), &cuts[cuts.len() - 1]);
    let disks: Vec<_> = take.layout.disks_of(last.number).collect();
    let mut stored = Stored {
        next_sequence: last.block.first_sequence.saturating_add(last.block.frames.len() as u64),
        until: last.whole_until,
        bytes: 0,
        buffered: cuts.iter().map(|cut| cut.bytes).sum(),
        problem: None,
    };
    let fragments: Vec<_> = cuts.into_iter().map(encode).collect();
    stored.bytes = fragments.iter().map(|fragment| fragment.payload.len() as u64).sum();
    let request =
        v1::PutRequest { take: Some((&*take).into()), fragments, is_surplus, ..Default::default() };

    // With no other disk to move to, giving up would only lose what the buffer can still hold.
    let is_only_hope = || {
        let layout = held.borrow().terms.layout.clone();
        let stays =
            layout.is_some_and(|layout| disks.iter().any(|disk| layout.ring().contains(disk)));
        stays && !is_clip && !ending.is_cancelled()
    };
    let mut copies: FuturesUnordered<_> =
        disks.iter().map(|&disk| put(&client, &held, disk, &request, &is_only_hope)).collect();
    let mut deadline =
        Instant::now() + if kind == Kind::Live { PATIENCE + RETRY } else { CLIP_PATIENCE };
    let (mut durable, mut failure) = (0, None);
    loop {
        let copy = match timeout_at(deadline, copies.next()).await {
            Ok(Some(copy)) => copy,
            Err(_) if durable == 0 && is_only_hope() => {
                deadline += COPY_PATIENCE;
                continue;
            }
            _ => break,
        };
        match copy {
            Ok(()) if kind != Kind::Live => durable += 1,
            Ok(()) => {
                (durable, deadline) = (durable + 1, deadline.min(Instant::now() + COPY_PATIENCE))
            }
            Err(error) => failure = Some(error),
        }
    }
    if durable == disks.len() {
        return Ok(stored);
    }
    let slow =
        || Error::new(Code::Unavailable, "a disk is failing or too slow; see `stagger status`");
    let failure = failure.unwrap_or_else(slow);
    if is_clip || durable == 0 {
        return Err(failure);
    }
    let problem = format!("new footage has {durable} of its {} copies: {failure}", disks.len());
    Ok(Stored { problem: Some(problem), ..stored })
}

fn encode(Cut { number, from, to, gap, block, .. }: Cut) -> v1::Fragment {
    let payload = block.encode();
    let (length, checksum) = (payload.len() as u32, crc32c::crc32c(&payload));
    let info =
        BlockInfo { number, from, to, gap, length, checksum, summary: block.summary().to_bytes() };
    v1::Fragment { info: Some(info.into()), payload }
}

async fn put(
    client: &Client,
    held: &watch::Receiver<Held>,
    disk: DiskId,
    request: &v1::PutRequest,
    is_only_hope: impl Fn() -> bool,
) -> Result<(), Error> {
    let give_up = Instant::now() + PATIENCE - RETRY;
    loop {
        let request = v1::PutRequest {
            ticket: held.borrow().ticket.clone(),
            disk: disk.0,
            ..request.clone()
        };
        let attempt = async { client.device_manager(disk)?.put(request).await };
        let Err(status) = attempt.await else { return Ok(()) };
        let may_pass = status.code() == Code::DataLoss
            || Error::from(status.clone()).kind() == ErrorKind::Unavailable;
        if !may_pass {
            return Err(status.into());
        }
        if give_up <= Instant::now() && !is_only_hope() {
            let why =
                format!("cannot write to disk {disk} ({}); see `stagger status`", cause(&status));
            return Err(Error::new(Code::Unavailable, why));
        }
        tokio::time::sleep(RETRY).await;
    }
}
