//! The committed streams, and the indexes that spare decisions a pass over all of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use stagger_model::lifecycle::holds::Hold;
use stagger_model::{HoldId, NodeId, Redundancy, StreamId, StreamName, WallTime};

use super::camera_load::CameraLoad;
use crate::core::error::Error;
use crate::records::{RingId, Stream};

/// The streams and layers of the catalog.
#[derive(Default)]
pub struct Streams {
    by_id: HashMap<StreamId, Arc<Stream>>,
    by_name: BTreeMap<StreamName, Arc<Stream>>,
    by_gateway: BTreeMap<NodeId, BTreeSet<StreamId>>,
    /// What all cameras together ask of the gateways.
    camera_load: CameraLoad,
    /// The streams on each ring. Those under `None` may be on any.
    by_ring: HashMap<Option<RingId>, BTreeSet<StreamId>>,
    /// The streams with each configured redundancy.
    by_redundancy: Vec<(Option<Redundancy>, BTreeSet<StreamId>)>,
    /// The streams that have a hold or a minimum.
    guaranteed: BTreeSet<StreamId>,
    holds: HashMap<HoldId, StreamId>,
    hold_expiries: BTreeSet<(WallTime, HoldId)>,
}

/// Adds `member` to `set`, or takes it out.
fn set_member<T: Ord>(set: &mut BTreeSet<T>, member: T, is_member: bool) {
    if is_member {
        set.insert(member);
    } else {
        set.remove(&member);
    }
}

impl Streams {
    /// Stores `stream`, and returns its previous form.
    pub(super) fn insert(&mut self, stream: Arc<Stream>) -> Option<Arc<Stream>> {
        let before = self.remove(stream.id);
        self.index(&stream, true);
        self.by_name.insert(stream.name.clone(), stream.clone());
        self.by_id.insert(stream.id, stream);
        before
    }

    pub(super) fn remove(&mut self, id: StreamId) -> Option<Arc<Stream>> {
        let stream = self.by_id.remove(&id)?;
        self.index(&stream, false);
        // Another stream of the same transaction may have taken the name.
        if self
            .by_name
            .get(&stream.name)
            .is_some_and(|named| named.id == id)
        {
            self.by_name.remove(&stream.name);
        }
        Some(stream)
    }

    /// Enters `stream` in the secondary indexes, or takes it out of them.
    fn index(&mut self, stream: &Stream, is_member: bool) {
        let id = stream.id;
        if let Some(gateway) = stream.gateway() {
            set_member(self.by_gateway.entry(gateway).or_default(), id, is_member);
        }
        let load = CameraLoad::of_stream(stream);
        self.camera_load = if is_member {
            self.camera_load + load
        } else {
            self.camera_load - load
        };
        let rings = match &stream.rings {
            Some(rings) => rings.iter().copied().map(Some).collect(),
            None => vec![None],
        };
        for ring in rings {
            set_member(self.by_ring.entry(ring).or_default(), id, is_member);
        }
        let mut kinds = self.by_redundancy.iter_mut();
        match kinds.find(|(kind, _)| *kind == stream.redundancy) {
            Some((_, streams)) => set_member(streams, id, is_member),
            None => self.by_redundancy.push((stream.redundancy, [id].into())),
        }
        set_member(
            &mut self.guaranteed,
            id,
            is_member && stream.has_guarantee(),
        );
        for hold in &stream.retention.holds {
            if is_member {
                self.holds.insert(hold.id, id);
            } else {
                self.holds.remove(&hold.id);
            }
            if let Some(expires) = hold.expires {
                set_member(&mut self.hold_expiries, (expires, hold.id), is_member);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn get(&self, id: StreamId) -> Option<&Arc<Stream>> {
        self.by_id.get(&id)
    }

    pub fn by_id(&self, id: StreamId) -> Result<&Arc<Stream>, Error> {
        self.get(id)
            .ok_or_else(|| Error::NotFound("the stream has been removed".into()))
    }

    pub fn find(&self, name: &StreamName) -> Option<&Arc<Stream>> {
        self.by_name.get(name)
    }

    pub fn by_name(&self, name: &StreamName) -> Result<&Arc<Stream>, Error> {
        self.find(name).ok_or_else(|| {
            Error::NotFound(format!(
                "there is no stream named \"{name}\"; `stagger ls` lists them"
            ))
        })
    }

    /// Looks up the stream `id`, provided that it has or once had this `name`.
    pub fn follow(&self, id: StreamId, name: &StreamName) -> Result<&Arc<Stream>, Error> {
        self.get(id)
            .filter(|stream| stream.name == *name || stream.former_names.contains(name))
            .ok_or_else(|| Error::NotFound("there is no such stream".into()))
    }

    /// All streams and layers, in order of name.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.by_name.values()
    }

    /// The streams and layers from the name `start` on, in order of name.
    pub fn starting_at(
        &self,
        start: Bound<&StreamName>,
    ) -> impl Iterator<Item = &Arc<Stream>> + use<'_> {
        let range = self
            .by_name
            .range::<StreamName, _>((start, Bound::Unbounded));
        range.map(|(_, stream)| stream)
    }

    pub fn layers_of(&self, name: &StreamName) -> impl Iterator<Item = &Arc<Stream>> + use<'_> {
        self.by_name.range(name.layers()).map(|(_, layer)| layer)
    }

    /// The layers of the stream `name`, and then the stream itself.
    pub fn family(&self, name: &StreamName) -> impl Iterator<Item = &Arc<Stream>> + use<'_> {
        self.layers_of(name).chain(self.find(name))
    }

    /// The parent of `stream` if it is a layer, and otherwise `stream` itself.
    pub fn head_of<'a>(&'a self, stream: &'a Stream) -> &'a Stream {
        let head = stream
            .name
            .label()
            .and_then(|_| self.find(&stream.name.family()));
        head.map_or(stream, |head| head)
    }

    /// The cameras that are assigned to `gateway`.
    pub fn cameras_of(&self, gateway: NodeId) -> impl ExactSizeIterator<Item = StreamId> {
        let cameras = self.by_gateway.get(&gateway).map(BTreeSet::iter);
        cameras.unwrap_or_default().copied()
    }

    /// What all cameras together ask of the gateways.
    pub fn camera_load(&self) -> CameraLoad {
        self.camera_load
    }

    /// The gateways that have cameras.
    pub fn gateways(&self) -> impl Iterator<Item = NodeId> {
        let in_use = self
            .by_gateway
            .iter()
            .filter(|(_, cameras)| !cameras.is_empty());
        in_use.map(|(&gateway, _)| gateway)
    }

    /// The streams on `ring`. With `None`, those whose rings are not known.
    pub fn on_ring(&self, ring: Option<RingId>) -> &BTreeSet<StreamId> {
        const NONE: &BTreeSet<StreamId> = &BTreeSet::new();
        self.by_ring.get(&ring).unwrap_or(NONE)
    }

    /// Each redundancy that some stream is configured with, and those streams.
    pub fn by_redundancy(
        &self,
    ) -> impl Iterator<Item = (Option<Redundancy>, impl Iterator<Item = &Arc<Stream>>)> {
        let in_use = self
            .by_redundancy
            .iter()
            .filter(|(_, streams)| !streams.is_empty());
        in_use.map(|(kind, streams)| (*kind, streams.iter().map(|id| &self.by_id[id])))
    }

    /// The streams that have a hold or a minimum.
    pub fn guaranteed(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.guaranteed.iter().map(|id| &self.by_id[id])
    }

    /// Looks up a hold, and its stream.
    pub fn hold(&self, id: HoldId) -> Result<(&Arc<Stream>, &Hold), Error> {
        let found = self.holds.get(&id).and_then(|&stream| {
            let stream = self.get(stream)?;
            let hold = stream.retention.holds.iter().find(|hold| hold.id == id)?;
            Some((stream, hold))
        });
        found.ok_or_else(|| {
            Error::NotFound(format!(
                "there is no hold {id}; `stagger hold ls` lists them"
            ))
        })
    }

    pub fn count_holds(&self) -> usize {
        self.holds.len()
    }

    /// The holds that have expired by `time`, earliest first.
    pub fn expired_holds(&self, time: WallTime) -> impl Iterator<Item = HoldId> {
        let expired = self.hold_expiries.range(..=(time, HoldId(u64::MAX)));
        expired.map(|&(_, hold)| hold)
    }
}
