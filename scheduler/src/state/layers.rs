//! Layers: streams that are named for another, and follow it when it is changed or removed.

use std::collections::HashMap;
use std::time::Duration;

use stagger_model::footage::scan::{BUDGET, FASTEST, Level};
use stagger_model::{StreamId, StreamName};
use stagger_proto::v1::start_recording_request;
use stagger_rpc::{invalid, moment};
use tonic::Status;

use super::State;
use crate::catalog::records::Stream;

/// With the levels, so many are changed with their stream in one commit.
const MOST_RESOLUTIONS: usize = 4;

impl State {
    pub(super) fn layers_of(&self, name: &StreamName) -> impl Iterator<Item = &Stream> {
        self.names
            .range(name.layers())
            .map(|(_, id)| &self.streams[id])
    }

    /// The stream that `stream` is a layer of, or else itself.
    pub(super) fn head_of<'a>(&'a self, stream: &'a Stream) -> &'a Stream {
        let head = stream
            .name
            .label()
            .and_then(|_| self.names.get(&stream.name.family()));
        head.map_or(stream, |id| &self.streams[id])
    }

    /// Gives a stream that is new what it inherits, if it is a resolution of another.
    pub(super) fn as_resolution(&self, new: Stream) -> Result<Stream, Status> {
        let Some(label) = new.name.label() else {
            return Ok(new);
        };
        let family = new.name.family();
        let head = self.stream(&family).map_err(|_| {
            invalid(format!("a name with '/' is a layer's, and there is no stream \"{family}\"; choose one such as front-door"))
        })?;
        if label.starts_with("scan") {
            return Err(invalid(
                "labels that begin with scan are for fast scan; choose another",
            ));
        }
        if self
            .layers_of(&family)
            .filter(|layer| layer.level().is_none())
            .count()
            >= MOST_RESOLUTIONS
        {
            return Err(Status::failed_precondition(format!(
                "\"{family}\" has {MOST_RESOLUTIONS} lower resolutions, which is the most; remove one with `stagger rm --layer`"
            )));
        }
        Ok(following(new, head))
    }

    /// The layer that a recorder wants to add key frames to.
    pub(super) fn level_layer(
        &self,
        asked: start_recording_request::Level,
    ) -> Result<Stream, Status> {
        let head = self.stream_by_id(StreamId(asked.stream))?;
        let level = Level::new(asked.speed).filter(|_| head.name.label().is_none());
        let name = head.name.layer(
            &level
                .ok_or_else(|| invalid("there is no such level"))?
                .label(),
        );
        let name = name.map_err(invalid)?;
        let layer = self
            .stream(&name)
            .cloned()
            .unwrap_or_else(|_| Stream::new(name));
        // Its rate is that of its blocks, which are played one a second.
        Ok(Stream {
            rate: head.rate.times(BUDGET),
            ..following(layer, head)
        })
    }

    /// The layers that must change when a stream changes from the name `old` to `head`.
    pub(super) fn followers(&self, old: &StreamName, head: &Stream) -> Vec<Stream> {
        let changed = |layer: &Stream| {
            Some(following(layer.clone(), head)).filter(|new| new.rules() != layer.rules())
        };
        self.layers_of(old).filter_map(changed).collect()
    }

    /// The levels that a recorder of `stream` is to store.
    pub(super) fn levels_of(&self, stream: &Stream) -> Vec<Level> {
        let scanned = self
            .interest
            .get(&stream.id)
            .map_or(0.0, |each| each.scanned(moment()));
        stream
            .scan
            .levels(scanned)
            .iter()
            .copied()
            .filter(|_| stream.name.label().is_none())
            .collect()
    }

    pub(super) fn count_scan(&mut self, stream: &Stream, speed: f64, time: Duration) {
        if speed > 0.0 {
            let interest = self.interest.entry(self.head_of(stream).id).or_default();
            interest.add(time.mul_f64(speed.min(FASTEST)), moment());
        }
    }
}

/// Gives the layers among `streams` the holds of their streams, which the catalog does not repeat.
pub fn inherit_holds(streams: &mut [Stream]) {
    let heads = streams
        .iter()
        .filter(|stream| stream.name.label().is_none());
    let holds: HashMap<_, _> = heads
        .map(|head| (head.name.clone(), head.retention.holds.clone()))
        .collect();
    for layer in streams
        .iter_mut()
        .filter(|stream| stream.name.label().is_some())
    {
        layer.retention.inherited_holds =
            holds.get(&layer.name.family()).cloned().unwrap_or_default();
    }
}

/// A layer is kept no longer than its stream, as it shows the same people, and is held when that is.
fn following(mut layer: Stream, head: &Stream) -> Stream {
    let renamed = layer
        .name
        .label()
        .and_then(|label| head.name.layer(label).ok());
    layer.name = renamed.unwrap_or(layer.name);
    (layer.retention.keep_seconds, layer.redundancy) =
        (head.retention.keep_seconds, head.redundancy);
    layer.retention.inherited_holds = head.retention.holds.clone();
    layer
}
