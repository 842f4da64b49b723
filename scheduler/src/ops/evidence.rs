//! Signs the manifests of exports.

use stagger_model::ClusterId;
use stagger_model::footage::export::{Absence, ExportContents};
use stagger_node::manifest::{Gap, Source, SourceKind, Statement, format_time};
use stagger_proto::v1;
use stagger_rpc::now;

use super::leadership::Leadership;
use crate::core::error::Error;
use crate::core::plans::takes::unknown_source;
use crate::records::Stream;
use crate::store::loading::load_takes;

/// Signs the manifest of a file with these `contents`, which a gateway has made for `exporter`.
pub async fn attest(
    leadership: &Leadership,
    cluster: ClusterId,
    stream: &Stream,
    request: &v1::AttestRequest,
    contents: &ExportContents,
    exporter: String,
) -> Result<String, Error> {
    let takes = load_takes(&*leadership.store, stream.id).await?.all();
    let mut sources = Vec::new();
    for id in &contents.takes {
        let take = takes.iter().find(|take| take.id == *id);
        let unknown = || Source {
            kind: unknown_source(stream),
            name: None,
        };
        let mut source = take
            .and_then(|take| take.source())
            .cloned()
            .unwrap_or_else(unknown);
        let was_open_to_feed = take
            .zip(stream.last_fed)
            .is_some_and(|(take, fed)| take.start < fed);
        if source.kind == SourceKind::Camera && was_open_to_feed {
            source.kind = SourceKind::CameraOrFeed;
        }
        if !sources.contains(&source) {
            sources.push(source);
        }
    }
    let gap = |absence: &Absence| Gap {
        from: format_time(absence.from),
        to: format_time(absence.to),
        reason: absence.cause.to_string(),
    };
    Ok(leadership.keys.signers()?.manifests.sign(Statement {
        cluster,
        stream: stream.id,
        camera: stream.name.to_string(),
        sources,
        exported_by: exporter,
        asked_from: contents.asked_from.map(format_time),
        asked_to: contents.asked_to.map(format_time),
        from: format_time(contents.from),
        to: format_time(contents.to),
        gaps: contents.absences.iter().map(gap).collect(),
        complete: contents.is_complete(),
        unreadable: contents.is_partial,
        sound_left_out: contents.lacks_audio,
        part: contents.is_split().then_some(contents.part),
        continues: contents.change.is_some(),
        bytes: request.bytes,
        sha256: hex::encode(&request.sha256),
        signed: format_time(now()),
    }))
}
