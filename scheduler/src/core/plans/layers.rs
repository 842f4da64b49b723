//! Layers: lighter companions of a stream, named `STREAM/LABEL`, that follow their parent when it
//! is changed or removed. The parent is called the *head*.

use std::collections::HashMap;

use stagger_model::StreamId;
use stagger_model::footage::scan::{LAYER_SIZE_BUDGET, Level};

use crate::core::error::Error;
use crate::core::state::State;
use crate::records::Stream;

/// Maximum lower resolutions of one stream. They and its fast-scan layers are changed with it in
/// one commit.
const MAX_RESOLUTIONS: usize = 4;
/// If the `new` stream is named as a lower resolution of another, checks that, and gives it its
/// parent's settings.
pub fn as_resolution(state: &State, new: Stream) -> Result<Stream, Error> {
    let Some(label) = new.name.label() else {
        return Ok(new);
    };
    let family = new.name.family();
    let head = state.catalog.streams().by_name(&family).map_err(|_| {
        Error::invalid(format!(
            "a name with '/' is a layer's, and there is no stream \"{family}\"; choose one \
                 such as front-door"
        ))
    })?;
    if label.starts_with("scan") {
        return Err(Error::invalid(
            "labels that begin with scan are for fast scan; choose another",
        ));
    }
    let resolutions = state
        .catalog
        .streams()
        .layers_of(&family)
        .filter(|layer| layer.level().is_none());
    if resolutions.count() >= MAX_RESOLUTIONS {
        return Err(Error::Precondition(format!(
            "\"{family}\" has {MAX_RESOLUTIONS} lower resolutions, which is the most; remove \
                 one with `stagger rm --layer`"
        )));
    }
    Ok(inherit_from(new, head))
}

/// The fast-scan layer that a recorder wants to add key frames to. If it is new, it gets
/// `new_id`.
pub fn level_layer(
    state: &State,
    head: StreamId,
    speed: u32,
    new_id: StreamId,
) -> Result<Stream, Error> {
    let head = state.catalog.streams().by_id(head)?;
    let level = Level::new(speed).filter(|_| head.name.label().is_none());
    let level = level.ok_or_else(|| Error::invalid("there is no such level"))?;
    let name = head.name.layer(&level.label()).map_err(Error::invalid)?;
    let layer = state
        .catalog
        .streams()
        .find(&name)
        .map_or_else(|| Stream::new(new_id, name), |known| Stream::clone(known));
    // The layer's rate is that of its blocks, which are played at one a second.
    Ok(Stream {
        rate: head.rate.times(LAYER_SIZE_BUDGET),
        ..inherit_from(layer, head)
    })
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
pub fn inherit_from(mut layer: Stream, head: &Stream) -> Stream {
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
