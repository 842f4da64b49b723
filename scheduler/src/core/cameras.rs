//! Which gateway a camera goes to, and when a gateway must fetch its orders again.
//!
//! Each assignment is in its stream's record. The core owns the [`Cameras`], which has only what
//! the next leader can do without.

use std::collections::{BTreeSet, HashMap};

use stagger_model::{NodeId, StreamId, WallTime};

use super::catalog::{CameraLoad, Catalog};
use super::error::Error;
use super::membership::{Membership, NodeRole};
use crate::records::{Node, Stream};

/// How many cameras a gateway can have, given its limit on open files.
#[derive(Clone, Copy, Debug)]
pub struct CameraLimit {
    pub cameras: u64,
    pub open_files: u64,
}

/// What a gateway has for cameras, and what its viewers take of that.
#[derive(Clone, Copy, Debug, Default)]
pub struct GatewayCapacity {
    pub open_files: Option<CameraLimit>,
    /// The gateway's memory in bytes, and its network in bytes a second; `None` if it states none.
    pub limits: Option<(u64, u64)>,
    pub viewer_memory_bytes: u64,
    /// The bytes a second that go to live viewers.
    pub viewer_network: u64,
}

impl GatewayCapacity {
    /// How many cameras like the mean of `all` the gateway can record beside its viewers, and which
    /// resource sets that limit.
    fn room(&self, all: CameraLoad) -> (u64, &'static str) {
        let fitting = |free: u64, needed: u64| {
            (free as f64 * all.cameras as f64 / needed.max(1) as f64) as u64
        };
        let of_limits = self.limits.into_iter().flat_map(|(memory, network)| {
            [
                (
                    fitting(
                        memory.saturating_sub(self.viewer_memory_bytes),
                        all.memory_bytes,
                    ),
                    "memory; raise their --gateway-memory",
                ),
                (
                    fitting(network.saturating_sub(self.viewer_network), all.network),
                    "network bandwidth; raise their --gateway-network",
                ),
            ]
        });
        let of_files = self.open_files.map(|limit| {
            (
                limit.cameras,
                "room for open files; raise their LimitNOFILE",
            )
        });
        of_limits.chain(of_files).min().unwrap_or((u64::MAX, ""))
    }
}

/// The gateways whose orders have changed.
#[derive(Debug, PartialEq, Eq)]
pub enum Notified {
    All,
    Some(BTreeSet<NodeId>),
}

#[derive(Debug, Default)]
struct Gateway {
    capacity: GatewayCapacity,
    /// How often the gateway's own orders have changed.
    changes: u64,
    /// The new cameras that are planned for the gateway, and not yet committed.
    planned: usize,
}

/// What the leader knows of the cameras and their gateways, beyond the catalog.
#[derive(Debug)]
pub struct Cameras {
    gateways: HashMap<NodeId, Gateway>,
    /// The load of the new cameras that are planned, and not yet committed.
    planned: CameraLoad,
    /// A version that rises whenever all gateways' orders change.
    version: u64,
    notified: Notified,
    /// Whether a gateway has announced that it is stopping, since the last review.
    needs_review: bool,
    /// Cameras that a gateway other than the assigned one may still be recording.
    moving: BTreeSet<StreamId>,
    /// Cameras that send more than their measured rate.
    outgrown: BTreeSet<StreamId>,
    /// Why each camera that has no recorder was last refused a grant.
    refusals: HashMap<StreamId, String>,
    /// When each camera lost its gateway. An entry lasts until another gateway starts recording.
    unassigned_since: HashMap<StreamId, WallTime>,
}

impl Cameras {
    /// `seed` is random, so that the versions differ from those of other leaders.
    pub fn new(seed: u64) -> Self {
        Self {
            gateways: HashMap::new(),
            planned: CameraLoad::default(),
            version: (seed >> 1).max(1),
            notified: Notified::Some(BTreeSet::new()),
            needs_review: false,
            moving: BTreeSet::new(),
            outgrown: BTreeSet::new(),
            refusals: HashMap::new(),
            unassigned_since: HashMap::new(),
        }
    }

    /// A number that changes whenever `gateway` must fetch its orders again.
    pub fn version(&self, gateway: NodeId) -> u64 {
        self.version + self.gateways.get(&gateway).map_or(0, |known| known.changes)
    }

    pub fn notify(&mut self, gateway: NodeId) {
        self.gateways.entry(gateway).or_default().changes += 1;
        if let Notified::Some(gateways) = &mut self.notified {
            gateways.insert(gateway);
        }
    }

    pub fn notify_all(&mut self) {
        self.version += 1;
        self.notified = Notified::All;
    }

    /// The gateways whose orders have changed since the last call.
    pub fn take_notified(&mut self) -> Notified {
        std::mem::replace(&mut self.notified, Notified::Some(BTreeSet::new()))
    }

    /// Has the assignments reviewed without waiting for a tick.
    pub fn ask_for_review(&mut self) {
        self.needs_review = true;
    }

    pub fn take_needs_review(&mut self) -> bool {
        std::mem::take(&mut self.needs_review)
    }

    pub fn set_capacity(&mut self, gateway: NodeId, capacity: GatewayCapacity) {
        self.gateways.entry(gateway).or_default().capacity = capacity;
    }

    /// Counts a new camera for `gateway` while it is being committed, so that two cannot both take
    /// its last place. Follow it with [`Self::unreserve`].
    pub fn reserve(&mut self, gateway: NodeId, load: CameraLoad) {
        self.planned = self.planned + load;
        self.gateways.entry(gateway).or_default().planned += 1;
    }

    pub fn unreserve(&mut self, gateway: NodeId, load: CameraLoad) {
        self.planned = self.planned - load;
        self.gateways.entry(gateway).or_default().planned -= 1;
    }

    fn count(&self, gateway: NodeId, catalog: &Catalog) -> usize {
        let planned = self.gateways.get(&gateway).map_or(0, |known| known.planned);
        catalog.streams().cameras_of(gateway).len() + planned
    }

    /// The limit of `gateway`, if `count` cameras reach it.
    fn limit_reached_by(&self, gateway: NodeId, count: usize) -> Option<CameraLimit> {
        let limit = self.gateways.get(&gateway)?.capacity.open_files;
        limit.filter(|limit| count as u64 >= limit.cameras)
    }

    fn capacity(&self, gateway: NodeId) -> GatewayCapacity {
        self.gateways
            .get(&gateway)
            .map(|known| known.capacity)
            .unwrap_or_default()
    }

    /// The order in which gateways get cameras: those with room first, and then by their `count`.
    fn rank(&self, gateway: NodeId, count: usize, catalog: &Catalog) -> (bool, usize, NodeId) {
        let all = catalog.streams().camera_load();
        let (room, _) = self.capacity(gateway).room(all);
        (all.cameras > 0 && count as u64 >= room, count, gateway)
    }

    /// What the other gateways would lack for cameras with this `load`, if the one with the most
    /// room were lost and its viewers went to them; `None` if they lack nothing, or there is no other.
    fn shortage(&self, load: CameraLoad, membership: &Membership) -> Option<&'static str> {
        let running = membership
            .serving(NodeRole::Gateway)
            .map(|member| self.capacity(member.node.id));
        let mut others = Vec::from_iter(running);
        let unloaded = |capacity: &GatewayCapacity| {
            GatewayCapacity {
                viewer_memory_bytes: 0,
                viewer_network: 0,
                ..*capacity
            }
            .room(load)
        };
        let largest = (0..others.len())
            .max_by_key(|&at| (unloaded(&others[at]).0, others[at].viewer_network))?;
        let lost = others.swap_remove(largest);
        let count = others.len() as u64;
        let rooms = others.into_iter().map(|mut other| {
            other.viewer_memory_bytes += lost.viewer_memory_bytes / count;
            other.viewer_network += lost.viewer_network / count;
            other.room(load)
        });
        let total = rooms
            .clone()
            .fold(0, |sum: u64, (room, _)| sum.saturating_add(room));
        rooms
            .min()
            .filter(|_| total < load.cameras)
            .map(|(_, resource)| resource)
    }

    /// Refuses a camera that asks for more than it did, if the gateways could then not record all
    /// cameras after the loss of one of them.
    pub fn check_failover(
        &self,
        stream: &Stream,
        catalog: &Catalog,
        membership: &Membership,
    ) -> Result<(), Error> {
        let before = catalog
            .streams()
            .get(stream.id)
            .map(|known| CameraLoad::of_stream(known))
            .unwrap_or_default();
        let asked = CameraLoad::of_stream(stream);
        if asked.network <= before.network && asked.memory_bytes <= before.memory_bytes {
            return Ok(());
        }
        let load = catalog.streams().camera_load() + self.planned + asked - before;
        self.shortage(load, membership).map_or(Ok(()), |resource| {
            Err(Error::Refused(format!(
                "no room for \"{}\": if a gateway were lost, the others would have too little {resource}, or add a gateway",
                stream.name
            )))
        })
    }

    /// The warning for the status while the cameras would not outlast the loss of a gateway.
    pub fn failover_warning(&self, catalog: &Catalog, membership: &Membership) -> Option<String> {
        let resource = self.shortage(catalog.streams().camera_load(), membership)?;
        Some(format!(
            "if a gateway were lost, not all cameras would be recorded on time, as the others have \
             too little {resource}, or add a gateway"
        ))
    }

    /// The running gateway with the fewest cameras, preferring those that are under their limit.
    pub fn least_loaded<'a>(
        &self,
        catalog: &Catalog,
        membership: &'a Membership,
    ) -> Result<&'a Node, Error> {
        let running = membership
            .serving(NodeRole::Gateway)
            .map(|member| &member.node);
        let least_loaded =
            running.min_by_key(|node| self.rank(node.id, self.count(node.id, catalog), catalog));
        least_loaded.ok_or_else(|| {
            Error::Unavailable(
                "no gateway is running, and cameras need one; start `stagger gateway`".into(),
            )
        })
    }

    /// The gateway for each further camera in turn, without end unless none is running.
    pub fn deal(&self, catalog: &Catalog, membership: &Membership) -> impl Iterator<Item = NodeId> {
        let running = membership
            .serving(NodeRole::Gateway)
            .map(|member| member.node.id);
        let mut ranks: BTreeSet<_> = running
            .map(|node| self.rank(node, self.count(node, catalog), catalog))
            .collect();
        std::iter::from_fn(move || {
            let (_, count, gateway) = ranks.pop_first()?;
            ranks.insert(self.rank(gateway, count + 1, catalog));
            Some(gateway)
        })
    }

    /// Refuses a new camera if its gateway has reached its limit on cameras.
    pub fn check_limit(
        &self,
        stream: &Stream,
        catalog: &Catalog,
        membership: &Membership,
    ) -> Result<(), Error> {
        let assigned = catalog
            .streams()
            .get(stream.id)
            .and_then(|known| known.gateway());
        let Some(gateway) = stream
            .gateway()
            .filter(|&gateway| assigned != Some(gateway))
        else {
            return Ok(());
        };
        let Some(limit) = self.limit_reached_by(gateway, self.count(gateway, catalog)) else {
            return Ok(());
        };
        Err(Error::Refused(format!(
            "no room for \"{}\": the gateway at {} has the {} cameras that its limit of {} open \
             files allows; raise that with LimitNOFILE or `ulimit -n`, or add a gateway",
            stream.name,
            membership.url_of(gateway),
            limit.cameras,
            limit.open_files
        )))
    }

    pub fn note_outgrown(&mut self, camera: StreamId) {
        self.outgrown.insert(camera);
    }

    /// Up to `count` of the cameras that have been noted as sending more than their measured rate.
    pub fn take_outgrown(&mut self, count: usize) -> Vec<StreamId> {
        std::iter::from_fn(|| self.outgrown.pop_first())
            .take(count)
            .collect()
    }

    /// The cameras that a gateway other than the assigned one may still be recording.
    pub fn moving(&self) -> &BTreeSet<StreamId> {
        &self.moving
    }

    pub fn set_moving(&mut self, stream: StreamId, is_moving: bool) {
        if is_moving {
            self.moving.insert(stream);
        } else {
            self.moving.remove(&stream);
        }
    }

    /// Why the camera `stream` was last refused a grant, if it has not been given one since.
    pub fn refusal(&self, stream: StreamId) -> Option<&str> {
        self.refusals.get(&stream).map(String::as_str)
    }

    pub fn note_refusal(&mut self, stream: StreamId, why: String) {
        self.refusals.insert(stream, why);
    }

    /// When the camera `stream` lost its gateway, if no other has begun to record it.
    pub fn unassigned_since(&self, stream: StreamId) -> Option<WallTime> {
        self.unassigned_since.get(&stream).copied()
    }

    pub fn note_unassigned(&mut self, stream: StreamId, since: WallTime) {
        self.unassigned_since.insert(stream, since);
    }

    /// Forgets why `stream` had no recorder.
    pub fn clear(&mut self, stream: StreamId) {
        self.refusals.remove(&stream);
        self.unassigned_since.remove(&stream);
    }
}
