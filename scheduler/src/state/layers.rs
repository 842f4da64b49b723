//! Layers: lighter companions of a stream, named `STREAM/LABEL`, that follow their parent when it
//! is changed or removed. The parent is called the *head*.

use std::collections::HashMap;
use std::time::Duration;

use stagger_model::footage::scan::{LAYER_SIZE_BUDGET, Level, MAX_SPEED};
use stagger_model::{StreamId, StreamName};
use stagger_proto::v1::start_recording_request;
use stagger_rpc::{invalid, monotonic_now};
use tonic::Status;

use super::State;
use crate::catalog::records::Stream;

/// Maximum lower resolutions of one stream. They and its fast-scan layers are changed with it in
/// one commit.
const MAX_RESOLUTIONS: usize = 4;

impl State {
    pub(super) fn layers_of(&self, name: &StreamName) -> impl Iterator<Item = &Stream> {
        self.names
            .range(name.layers())
            .map(|(_, id)| &self.streams[id])
    }

    /// The parent of `stream` if it is a layer, and otherwise `stream` itself.
    pub(super) fn head_of<'a>(&'a self, stream: &'a Stream) -> &'a Stream {
        let head = stream
            .name
            .label()
            .and_then(|_| self.names.get(&stream.name.family()));
        head.map_or(stream, |id| &self.streams[id])
    }

    /// If the `new` stream is named as a lower resolution of another, checks that, and gives it its
    /// parent's settings.
    pub(super) fn as_resolution(&self, new: Stream) -> Result<Stream, Status> {
        let Some(label) = new.name.label() else {
            return Ok(new);
        };
        let family = new.name.family();
        let head = self.stream(&family).map_err(|_| {
            invalid(format!(
                "a name with '/' is a layer's, and there is no stream \"{family}\"; choose one \
                 such as front-door"
            ))
        })?;
        if label.starts_with("scan") {
            return Err(invalid(
                "labels that begin with scan are for fast scan; choose another",
            ));
        }
        let resolutions = self
            .layers_of(&family)
            .filter(|layer| layer.level().is_none());
        if resolutions.count() >= MAX_RESOLUTIONS {
            return Err(Status::failed_precondition(format!(
                "\"{family}\" has {MAX_RESOLUTIONS} lower resolutions, which is the most; remove \
                 one with `stagger rm --layer`"
            )));
        }
        Ok(inherit_from(new, head))
    }

    /// The fast-scan layer that a recorder wants to add key frames to. It may be new and unsaved.
    pub(super) fn level_layer(
        &self,
        asked: start_recording_request::Level,
    ) -> Result<Stream, Status> {
        let head = self.stream_by_id(StreamId(asked.stream))?;
        let level = Level::new(asked.speed).filter(|_| head.name.label().is_none());
        let level = level.ok_or_else(|| invalid("there is no such level"))?;
        let name = head.name.layer(&level.label()).map_err(invalid)?;
        let layer = self
            .stream(&name)
            .cloned()
            .unwrap_or_else(|_| Stream::new(name));
        // The layer's rate is that of its blocks, which are played at one a second.
        Ok(Stream {
            rate: head.rate.times(LAYER_SIZE_BUDGET),
            ..inherit_from(layer, head)
        })
    }

    /// The layers that must change, in their new form, when the stream named `old` becomes `head`.
    pub(super) fn followers(&self, old: &StreamName, head: &Stream) -> Vec<Stream> {
        let changed = |layer: &Stream| {
            Some(inherit_from(layer.clone(), head)).filter(|new| new.rules() != layer.rules())
        };
        self.layers_of(old).filter_map(changed).collect()
    }

    /// The fast-scan levels that a recorder of `stream` is to store.
    pub(super) fn levels_of(&self, stream: &Stream) -> Vec<Level> {
        if stream.name.label().is_some() {
            return Vec::new();
        }
        let interest = self.interest.get(&stream.id);
        let scanned = interest.map_or(0.0, |interest| interest.scanned(monotonic_now()));
        stream.scan.levels(scanned).to_vec()
    }

    /// Adds `time` of fast scan at `speed` to the interest in `stream`, which decides its levels.
    pub(super) fn count_scan(&mut self, stream: &Stream, speed: f64, time: Duration) {
        if speed > 0.0 {
            let interest = self.interest.entry(self.head_of(stream).id).or_default();
            interest.add(time.mul_f64(speed.min(MAX_SPEED)), monotonic_now());
        }
    }
}

/// Gives the layers among `streams` their parents' holds, which the catalog stores only once.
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

/// Gives `layer` the name, retention time, redundancy and holds of `head`. A layer shows the same
/// people as its parent, so it is kept no longer, and is held whenever the parent is.
fn inherit_from(mut layer: Stream, head: &Stream) -> Stream {
    let renamed = layer
        .name
        .label()
        .and_then(|label| head.name.layer(label).ok());
    layer.name = renamed.unwrap_or(layer.name);
    layer.retention.keep_seconds = head.retention.keep_seconds;
    layer.redundancy = head.redundancy;
    layer.retention.inherited_holds = head.retention.holds.clone();
    layer
}
