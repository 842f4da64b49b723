//! The cameras that a caller's token reaches, and the audit log's record of what it does.

use stagger_model::{StreamId, StreamName};
use stagger_node::keyring::Principal;
use stagger_proto::v1;
use stagger_rpc::token::OnBehalfOf;
use stagger_rpc::{call, invalid};
use tonic::Status;

use crate::Shared;
use crate::store::Camera;

/// Looks up the stream that has `name` now, if the caller's token reaches it.
pub async fn find_camera(
    shared: &Shared,
    principal: &Principal,
    name: &str,
) -> Result<(Camera, v1::StreamStatus), Status> {
    let name: StreamName = name.parse().map_err(invalid)?;
    principal.check_stream(&name)?;
    let request = v1::StreamRequest {
        name: name.to_string(),
    };
    let stream = call!(shared.scheduler, describe, request).await?;
    let camera = shared
        .store
        .camera(StreamId(stream.id), name, principal.cluster()?)
        .await?;
    Ok((camera, stream))
}

/// The cameras that have `names`, or with no names, all that the caller's token reaches.
pub async fn find_cameras(
    shared: &Shared,
    principal: &Principal,
    names: &[String],
) -> Result<Vec<Camera>, Status> {
    let mut cameras = shared.store.cameras().await?;
    cameras.retain(|camera| {
        principal.token_info.covers(&camera.name)
            && (names.is_empty() || names.iter().any(|name| name == camera.name.as_str()))
    });
    for name in names {
        if cameras.iter().all(|camera| camera.name.as_str() != name) {
            let (camera, _) = find_camera(shared, principal, name).await?;
            cameras.push(camera);
        }
    }
    Ok(cameras)
}

/// Has the scheduler record in the audit log what the caller reads or changes. `stream` is empty
/// unless it is about exactly one.
pub async fn audit(
    shared: &Shared,
    principal: &Principal,
    stream: &str,
    is_change: bool,
    detail: String,
) -> Result<(), Status> {
    let node_token = shared.scheduler.pool().token();
    let token = node_token.acting_for(
        OnBehalfOf::Token(principal.token_info.id),
        principal.token.request_id(),
    );
    let note = v1::AnalyticsNote {
        stream: stream.into(),
        is_change,
        detail,
    };
    call!(shared.scheduler.with_token(token), note_analytics, note).await?;
    Ok(())
}
