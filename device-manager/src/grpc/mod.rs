//! The device manager's gRPC services. They check each request, and hand it to its disk.

mod blobs;
mod push;
mod status;
mod tickets;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use stagger_model::footage::coverage::{BlockRange, StrandInventory};
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::{BlockNumber, DiskId, StrandId, Take, WallTime};
use stagger_node::keyring::{Keyring, Principal};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::device_manager_server::DeviceManager;
use stagger_proto::v1::{self, Access, DiskState};
use stagger_rpc::quic::{PushReplies, PushRequests};
use stagger_rpc::{invalid, monotonic_now, now};
use tonic::{Request, Response, Status, Streaming};

pub use self::blobs::{BlobService, open_for_blobs};
use crate::disks::DiskSet;
use crate::format::Fragment;
use crate::store::ExtentPlace;
use crate::worker::{Blocks, Command, Disk, Query, WriteClass};

/// The most blocks that one `Index` call may ask for.
const MAX_INDEX_BLOCKS: u64 = 1024;

/// The `DeviceManager` gRPC service. It answers for whichever disks the node has at the time.
#[derive(Clone, Debug)]
pub struct Service {
    disk_set: Arc<DiskSet>,
    verifier: Arc<tickets::TicketVerifier>,
    /// The certificate of the node's QUIC server; empty if it has none.
    certificate: Bytes,
}

impl Service {
    pub(crate) fn new(disk_set: Arc<DiskSet>, keyring: Keyring, certificate: Bytes) -> Self {
        Self {
            disk_set,
            verifier: Arc::new(tickets::TicketVerifier::new(keyring)),
            certificate,
        }
    }

    /// Starts a push, whether it came over gRPC or over QUIC.
    pub(crate) async fn open_push(
        self,
        principal: Principal,
        mut requests: PushRequests,
    ) -> Result<PushReplies, Status> {
        let mut first = requests.try_next().await?.unwrap_or_default();
        let open = first
            .open
            .take()
            .ok_or_else(|| invalid("a push must begin with `open`"))?;
        let (claims, disk) = self.authorize(&principal, &open.ticket, open.disk)?;
        if !claims.allows_reading() {
            return Err(not_covered());
        }
        let strand = disk
            .query(|reply| Query::Strand {
                strand: StrandId(open.strand),
                reply,
            })
            .await?;
        let strand =
            strand.ok_or_else(|| Status::not_found("the disk holds nothing of this strand"))?;
        let take = &strand.take;
        if take.stream != claims.stream {
            return Err(not_covered());
        }
        if open.fragment as usize >= take.layout.redundancy().width() {
            return Err(invalid("the take has no such fragment"));
        }
        let push = push::Push {
            disk,
            fragment: open.fragment as usize,
            blocks: block_range(open.first, open.end),
            // However late the client is, only a block or two are a first read.
            due: (open.due_micros as f64 / 1e6).max(-1.0 / claims.speed.max(1.0)),
            strand,
            claims,
        };
        Ok(push.start(first, requests))
    }

    /// Verifies a ticket and that the caller may use it, notes its epoch, and finds the disk.
    fn authorize(
        &self,
        principal: &Principal,
        ticket: &Bytes,
        disk: u64,
    ) -> Result<(Arc<TicketClaims>, Disk), Status> {
        let claims = self.verifier.verify(ticket, now(), monotonic_now())?;
        principal.check_ticket(&claims)?;
        self.disk_set
            .epoch
            .fetch_max(claims.epoch, Ordering::SeqCst);
        Ok((claims, self.disk(DiskId(disk))?))
    }

    /// The disk with this id, if it is in service.
    fn disk(&self, id: DiskId) -> Result<Disk, Status> {
        let disks = self.disk_set.disks();
        let matching = || {
            disks
                .iter()
                .filter(|disk| disk.status().identity.id == Some(id))
        };
        if let Some(disk) = matching().find(|disk| disk.status().state == DiskState::Ok) {
            return Ok(disk.clone());
        }
        Err(match matching().next() {
            Some(disk) => disk.out_of_service().into(),
            None => Status::unavailable(format!("disk {id} is not on this node")),
        })
    }
}

fn not_covered() -> Status {
    Status::permission_denied("the ticket does not allow this; ask the scheduler for one that does")
}

/// A range of blocks from the wire, clamped so that it is valid.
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
        let principal = Principal::from_request(&request)?;
        let request = request.into_inner();
        let (claims, disk) = self.authorize(&principal, &request.ticket, request.disk)?;

        let take = Arc::new(Take::try_from(request.take.unwrap_or_default()).map_err(invalid)?);
        if !(claims.allows_writing() || claims.access == Access::Repair)
            || take.stream != claims.stream
        {
            return Err(not_covered());
        }
        let strand = request.strand.unwrap_or_default().to_model(take.clone());
        let strand = Arc::new(strand.map_err(invalid)?);
        // Only a repair may put a strand anywhere but at its place in the ring.
        let is_its_place = claims.access == Access::Repair
            || take.layout.ring()[strand.place()].0 == request.disk && !strand.is_staged();
        let write_class = match claims.access {
            Access::Import => WriteClass::Import,
            Access::Repair => WriteClass::Repair,
            _ if request.is_surplus => WriteClass::Backfill,
            _ => WriteClass::Live,
        };
        let mut fragments = Vec::<Fragment>::new();
        for v1::Fragment { info, payload } in request.fragments {
            let fragment = Fragment {
                info: info.unwrap_or_default().try_into().map_err(invalid)?,
                payload,
            };
            let number = fragment.info.number;
            let in_order = fragments.last().is_none_or(|last| {
                last.info.number < number && take.layout.run_of(number).contains(&last.info.number)
            });
            if !in_order
                || number < take.first_block
                || !is_its_place
                || strand.fragment_of(number).is_none()
            {
                return Err(invalid(format!(
                    "block {number} is out of order, or not for this disk"
                )));
            }
            if !fragment.is_intact() {
                return Err(Status::data_loss(format!(
                    "block {number} was damaged on its way here"
                )));
            }
            fragments.push(fragment);
        }

        // Whatever is acknowledged from the journal needs room, so it is always held to a rate.
        let room = match claims.space {
            SpaceGrant::Free if claims.access == Access::Record => SpaceGrant::AtRate(claims.rate),
            room => room,
        };
        let room = match &claims.layout {
            Some(admitted) => room.within(admitted, &take.layout, DiskId(request.disk)),
            None => room,
        };
        disk.request(|reply| Command::Put {
            strand,
            fragments,
            write_class,
            room,
            reply,
        })
        .await?;
        Ok(Response::new(v1::PutReply {}))
    }

    type PushStream = PushReplies;

    async fn push(
        &self,
        request: Request<Streaming<v1::PushRequest>>,
    ) -> Result<Response<PushReplies>, Status> {
        self.clone()
            .open_push(
                Principal::from_request(&request)?,
                request.into_inner().boxed(),
            )
            .await
            .map(Response::new)
    }

    async fn certificate(
        &self,
        _: Request<v1::CertificateRequest>,
    ) -> Result<Response<v1::CertificateReply>, Status> {
        Ok(Response::new(v1::CertificateReply {
            certificate: self.certificate.clone(),
        }))
    }

    async fn places(
        &self,
        request: Request<v1::PlacesRequest>,
    ) -> Result<Response<v1::PlacesReply>, Status> {
        let principal = Principal::from_request(&request)?;
        let request = request.into_inner();
        let (claims, disk) = self.authorize(&principal, &request.ticket, request.disk)?;
        let stream = claims.stream;
        let from = WallTime(request.from);
        let to = WallTime(request.to);
        let extent = |placed: ExtentPlace| v1::places_reply::Extent {
            strand: placed.strand.0,
            first: placed.blocks.start.0,
            end: placed.blocks.end.0,
            place: placed.place.0,
            mean_run_bytes: placed.mean_run,
            peak_run_bytes: placed.peak_run,
        };
        let places = disk
            .query(|reply| Query::Places {
                stream,
                from,
                to,
                reply,
            })
            .await?;
        let cached = |(strand, blocks): (StrandId, Range<BlockNumber>)| v1::places_reply::Cached {
            strand: strand.0,
            first: blocks.start.0,
            end: blocks.end.0,
        };
        Ok(Response::new(v1::PlacesReply {
            extents: places.extents.into_iter().map(extent).collect(),
            cached: places.cached.into_iter().map(cached).collect(),
        }))
    }

    async fn holdings(
        &self,
        request: Request<v1::HoldingsRequest>,
    ) -> Result<Response<v1::HoldingsReply>, Status> {
        let principal = Principal::from_request(&request)?;
        let request = request.into_inner();
        let (claims, disk) = self.authorize(&principal, &request.ticket, request.disk)?;
        let starts = request.from.map_or(WallTime::MIN, WallTime)
            ..=request.to.map_or(WallTime::MAX, WallTime);
        let first = StrandId(request.first);
        let (listed, watermark) = disk
            .query(|reply| Query::Holdings {
                stream: claims.stream,
                starts,
                first,
                reply,
            })
            .await?;
        let held = |held: StrandInventory| v1::holdings_reply::Held {
            take: held.strand.take.id.0,
            strand: Some((&*held.strand).into()),
            stretches: held.ranges.iter().map(Into::into).collect(),
            damaged: held.damaged.iter().map(|block| block.0).collect(),
        };
        Ok(Response::new(v1::HoldingsReply {
            strands: listed.held.into_iter().map(held).collect(),
            next: listed.next.map(|strand| strand.0),
            horizon_take: watermark.map(|watermark| watermark.take.0),
            horizon_until: watermark.map_or(0, |watermark| watermark.until.0),
        }))
    }

    async fn drop_strand(
        &self,
        request: Request<v1::DropStrandRequest>,
    ) -> Result<Response<v1::PutReply>, Status> {
        let principal = Principal::from_request(&request)?;
        let request = request.into_inner();
        let (claims, disk) = self.authorize(&principal, &request.ticket, request.disk)?;
        if claims.access != Access::Repair {
            return Err(not_covered());
        }
        let seen = request.stretches.into_iter().map(BlockRange::try_from);
        let seen = seen.collect::<Result<_, _>>().map_err(invalid)?;
        let blocks = Blocks {
            stream: claims.stream,
            strand: StrandId(request.strand),
            range: block_range(0, u64::MAX),
        };
        let epoch = claims.epoch;
        let revision = request.revision;
        let newest = self.disk_set.epoch.clone();
        disk.request(|reply| Command::DropStrand {
            blocks,
            seen,
            epoch,
            revision,
            newest,
            reply,
        })
        .await?;
        Ok(Response::new(v1::PutReply {}))
    }

    async fn excuse(
        &self,
        request: Request<v1::ExcuseRequest>,
    ) -> Result<Response<v1::PutReply>, Status> {
        let principal = Principal::from_request(&request)?;
        let request = request.into_inner();
        let (claims, disk) = self.authorize(&principal, &request.ticket, request.disk)?;
        if claims.access != Access::Repair {
            return Err(not_covered());
        }
        let range = block_range(request.first, u64::MAX);
        disk.send(Command::DismissDamage(Blocks {
            stream: claims.stream,
            strand: StrandId(request.strand),
            range,
        }))
        .await?;
        Ok(Response::new(v1::PutReply {}))
    }

    async fn inventory(
        &self,
        request: Request<v1::InventoryRequest>,
    ) -> Result<Response<v1::InventoryReply>, Status> {
        let disk = self.disk(DiskId(request.get_ref().disk))?;
        let first = StrandId(request.get_ref().first);
        let found = disk
            .query(|reply| Query::Inventory { first, reply })
            .await?;
        Ok(Response::new(v1::InventoryReply {
            takes: found.takes.iter().map(|take| (&**take).into()).collect(),
            rules: found.rules,
            arrangement: found.arrangement,
            next: found.next.map(|strand| strand.0),
        }))
    }

    async fn open_disk(
        &self,
        request: Request<v1::OpenDiskRequest>,
    ) -> Result<Response<v1::OpenDiskReply>, Status> {
        let disk_set = self.disk_set.clone();
        let request = request.into_inner();
        // Spawned, so that it runs to its end even if the caller hangs up.
        let adding =
            tokio::spawn(async move { disk_set.add(&request.spec, request.preview).await });
        let reply = adding
            .await
            .map_err(|error| Status::internal(error.to_string()))??;
        Ok(Response::new(reply))
    }

    async fn change_bank(
        &self,
        request: Request<v1::ChangeBankRequest>,
    ) -> Result<Response<v1::ChangeBankReply>, Status> {
        let disk_set = self.disk_set.clone();
        let request = request.into_inner();
        let changing = tokio::spawn(async move { disk_set.banks.change(request).await });
        let step = changing
            .await
            .map_err(|error| Status::internal(error.to_string()))??;
        Ok(Response::new(v1::ChangeBankReply { step }))
    }

    async fn index(
        &self,
        request: Request<v1::IndexRequest>,
    ) -> Result<Response<v1::IndexReply>, Status> {
        let principal = Principal::from_request(&request)?;
        let request = request.into_inner();
        let (claims, disk) = self.authorize(&principal, &request.ticket, request.disk)?;
        let range = block_range(request.first, request.end);
        if range.start + MAX_INDEX_BLOCKS < range.end {
            return Err(invalid(format!(
                "ask for at most {MAX_INDEX_BLOCKS} blocks at a time"
            )));
        }
        let blocks = Blocks {
            stream: claims.stream,
            strand: StrandId(request.strand),
            range,
        };
        let found = disk
            .request(|reply| Command::Index { blocks, reply })
            .await?;
        Ok(Response::new(v1::IndexReply {
            blocks: found.into_iter().map(Into::into).collect(),
        }))
    }
}
