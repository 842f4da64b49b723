//! The `DeviceManager` gRPC service: checks each request, and hands it to its disk.

mod gate;
mod push;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use stagger_model::{BlockNumber, DiskId, Take, TakeId, WallTime};
use stagger_proto::auth::Keyring;
use stagger_proto::quic::{Replies, Requests};
use stagger_proto::ticket::Terms;
use stagger_proto::v1::device_manager_server::DeviceManager;
use stagger_proto::v1::{self, Access, DiskState};
use stagger_proto::{invalid, now};
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use crate::disk::{Blocks, Command, Disk, Query, Route};
use crate::store::{Fragment, Placed};

const MOST_INDEXED: u64 = 1024;

/// Answers for whichever disks the device manager has started.
#[derive(Clone, Debug)]
pub struct Service {
    disks: watch::Receiver<Vec<Disk>>,
    gate: Arc<gate::Gate>,
    certificate: Bytes,
}

impl Service {
    pub(crate) fn new(
        disks: watch::Receiver<Vec<Disk>>,
        keyring: Keyring,
        certificate: Bytes,
    ) -> Self {
        Self { disks, gate: Arc::new(gate::Gate::new(keyring)), certificate }
    }

    /// Serves a push, whichever way it came.
    pub(crate) async fn open_push(self, mut requests: Requests) -> Result<Replies, Status> {
        let mut first = requests.try_next().await?.unwrap_or_default();
        let open = first.open.take().ok_or_else(|| invalid("a push must begin with `open`"))?;
        let (terms, disk) = self.admit(&open.ticket, open.disk)?;
        if !terms.reads() {
            return Err(not_covered());
        }
        let take = disk.query(|reply| Query::Take { take: TakeId(open.take), reply }).await?;
        let take = take.ok_or_else(|| Status::not_found("the disk holds nothing of this take"))?;
        if take.stream != terms.stream {
            return Err(not_covered());
        }
        if open.fragment as usize >= take.layout.redundancy().width() {
            return Err(invalid("the take has no such fragment"));
        }
        let push = push::Push {
            disk,
            id: DiskId(open.disk),
            fragment: open.fragment as usize,
            blocks: block_range(open.first, open.end),
            // However late the client is, only a block or two are a first read.
            due: (open.due_micros as f64 / 1e6)
                .max(-take.period.as_secs_f64() / terms.speed.max(1.0)),
            take,
            terms,
        };
        Ok(push.start(first, requests))
    }

    fn admit(&self, ticket: &Bytes, disk: u64) -> Result<(Arc<Terms>, Disk), Status> {
        let terms = self.gate.admit(ticket, now())?;
        let id = DiskId(disk);
        let disks = self.disks.borrow();
        let named = || disks.iter().filter(|disk| disk.condition().id == Some(id));
        match named().find(|disk| disk.condition().state == DiskState::Ok) {
            Some(disk) => Ok((terms, disk.clone())),
            None => Err(named().next().map_or_else(
                || Status::unavailable(format!("disk {id} is not on this node")),
                Disk::out_of_service,
            )),
        }
    }
}

fn not_covered() -> Status {
    Status::permission_denied("the ticket does not allow this; ask the scheduler for one that does")
}

fn block_range(first: u64, end: u64) -> Range<BlockNumber> {
    let end = BlockNumber(end).min(BlockNumber::LIMIT);
    BlockNumber(first).min(end)..end
}

#[tonic::async_trait]
impl DeviceManager for Service {
    async fn put(
        &self,
        request: Request<v1::PutRequest>,
    ) -> Result<Response<v1::PutReply>, Status> {
        let request = request.into_inner();
        let (terms, disk) = self.admit(&request.ticket, request.disk)?;
        let take = Arc::new(Take::try_from(request.take.unwrap_or_default()).map_err(invalid)?);
        if !terms.writes() || take.stream != terms.stream {
            return Err(not_covered());
        }
        let route = match terms.access {
            Access::Import => Route::Import,
            _ if request.is_surplus => Route::Surplus,
            _ => Route::Live,
        };
        let mut fragments = Vec::<Fragment>::new();
        for v1::Fragment { info, payload } in request.fragments {
            // It is kept for seconds, and the buffer that it came in is twice its size.
            let payload =
                if route == Route::Import { payload } else { Bytes::copy_from_slice(&payload) };
            let fragment =
                Fragment { info: info.unwrap_or_default().try_into().map_err(invalid)?, payload };
            let number = fragment.info.number;
            let in_order = fragments.last().is_none_or(|last| {
                last.info.number < number && take.layout.run_of(number).contains(&last.info.number)
            });
            if !in_order
                || number < take.first_block
                || !take.layout.is_on(number, DiskId(request.disk))
            {
                return Err(invalid(format!(
                    "block {number} is out of order, or not for this disk"
                )));
            }
            if !fragment.is_whole() {
                return Err(Status::data_loss(format!(
                    "block {number} was damaged on its way here"
                )));
            }
            fragments.push(fragment);
        }

        disk.ask(|reply| Command::Put { take, fragments, route, reply }).await?;
        Ok(Response::new(v1::PutReply {}))
    }

    type PushStream = Replies;

    async fn push(
        &self,
        request: Request<Streaming<v1::PushRequest>>,
    ) -> Result<Response<Replies>, Status> {
        self.clone().open_push(request.into_inner().boxed()).await.map(Response::new)
    }

    async fn certificate(
        &self,
        _: Request<v1::CertificateRequest>,
    ) -> Result<Response<v1::CertificateReply>, Status> {
        Ok(Response::new(v1::CertificateReply { certificate: self.certificate.clone() }))
    }

    async fn places(
        &self,
        request: Request<v1::PlacesRequest>,
    ) -> Result<Response<v1::PlacesReply>, Status> {
        let request = request.into_inner();
        let (terms, disk) = self.admit(&request.ticket, request.disk)?;
        let (stream, from, to) = (terms.stream, WallTime(request.from), WallTime(request.to));
        let extent = |placed: Placed| v1::places_reply::Extent {
            take: placed.take.0,
            first: placed.blocks.start.0,
            end: placed.blocks.end.0,
            place: placed.place.0,
            mean_run_bytes: placed.mean_run,
            peak_run_bytes: placed.peak_run,
        };
        let places = disk.query(|reply| Query::Places { stream, from, to, reply }).await?;
        Ok(Response::new(v1::PlacesReply { extents: places.into_iter().map(extent).collect() }))
    }

    async fn holdings(
        &self,
        request: Request<v1::HoldingsRequest>,
    ) -> Result<Response<v1::HoldingsReply>, Status> {
        let request = request.into_inner();
        let (terms, disk) = self.admit(&request.ticket, request.disk)?;
        let takes = disk.query(|reply| Query::Holdings { stream: terms.stream, reply }).await?;
        let stretches = takes.iter().flat_map(|(take, stretches)| {
            stretches.iter().map(|stretch| v1::holdings_reply::Stretch::new(*take, stretch))
        });
        Ok(Response::new(v1::HoldingsReply { stretches: stretches.collect() }))
    }

    async fn index(
        &self,
        request: Request<v1::IndexRequest>,
    ) -> Result<Response<v1::IndexReply>, Status> {
        let request = request.into_inner();
        let (terms, disk) = self.admit(&request.ticket, request.disk)?;
        let range = block_range(request.first, request.end);
        if range.start + MOST_INDEXED < range.end {
            return Err(invalid(format!("ask for at most {MOST_INDEXED} blocks at a time")));
        }
        let blocks = Blocks { stream: terms.stream, take: TakeId(request.take), range };
        let found = disk.ask(|reply| Command::Index { blocks, reply }).await?;
        Ok(Response::new(v1::IndexReply { blocks: found.into_iter().map(Into::into).collect() }))
    }
}
