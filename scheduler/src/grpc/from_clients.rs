//! The calls with which clients start and end recordings and playbacks.

use stagger_model::{Take, WallTime};
use stagger_proto::v1;

use super::{audit_events, decode};
use crate::core::context::Caller;
use crate::core::error::Error;
use crate::core::plans::catch_up::check_not_empty;
use crate::core::plans::recording::{self, Target};
use crate::core::plans::{playback, renewal, takes};
use crate::core::request::Plan;
use crate::ops::audit::{await_audit, check_audit};
use crate::ops::catch_up::readopt;
use crate::ops::leadership::Leadership;
use crate::ops::takes::compact;
use crate::records::audit::{Action, AuditEvent};
use crate::records::takes::StoredTake;

pub async fn start_recording(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::StartRecordingRequest,
) -> Result<v1::Grant, Error> {
    let limits = v1::StreamSettings {
        bytes_per_second: None,
        redundancy: None,
        ..wire.settings.clone().unwrap_or_default()
    };
    let detail = audit_events::settings(&Some(limits), &[]);
    let request = decode::recording(wire)?;
    leadership.keys.signers()?;
    let event = match &request.target {
        Target::Clip(name) => Some(caller.event_on(Action::Imported, name, detail)),
        Target::Feed(name) if detail.is_empty() => {
            Some(caller.event_on(Action::Recorded, name, detail))
        }
        // Recording with settings that can delete footage counts as a change.
        Target::Feed(name) => Some(caller.event_on(Action::Changed, name, detail)),
        Target::Camera(_) | Target::Level(..) => None,
    };
    let is_import = matches!(request.target, Target::Clip(_));
    if is_import {
        check_audit(leadership).await?;
    }
    let granted = leadership.core.request(move |state, attempt| {
        let plan = recording::start_recording(state, attempt, &caller, &request)?;
        let event = event.clone();
        if is_import {
            return Ok(plan.durable().audited(event));
        }
        Ok(plan.then(|state, now, granted| {
            if let Some(event) = event {
                state.record_audit(event, now);
            }
            granted
        }))
    });
    leadership.keys.sign(granted.await?)
}

pub async fn register_take(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::RegisterTakeRequest,
) -> Result<(), Error> {
    let verified = leadership.keys.verify(&wire.ticket);
    if let Ok(claims) = &verified {
        readopt(leadership, claims).await?;
    }
    let take = Take::try_from(wire.take.unwrap_or_default()).map_err(Error::invalid)?;
    let stream = take.stream;
    let ends_page = StoredTake::new(&take).ends_page();
    let recorder_time = wire.recorder_time.map(WallTime);
    leadership
        .core
        .request(move |state, attempt| {
            check_not_empty(state)?;
            let claims = verified.as_ref().map_err(|&forged| forged)?;
            takes::register_take(state, attempt, &caller, claims, &take, recorder_time)
        })
        .await?;
    if ends_page {
        compact(leadership, stream).await?;
    }
    Ok(())
}

pub async fn start_playback(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::StartPlaybackRequest,
) -> Result<v1::Grant, Error> {
    let action = audit_events::playback(&caller, &wire);
    let request = decode::playback(wire, leadership.options.policy, &leadership.keys)?;
    leadership.keys.signers()?;
    let is_export = action == Some(Action::Exported);
    if is_export {
        check_audit(leadership).await?;
    }
    let granted = leadership
        .core
        .request(move |state, attempt| {
            let granted = playback::start_playback(state, attempt, &caller, &request)?;
            if let Some(action) = action {
                let name = &state.catalog.streams().by_id(request.stream)?.name;
                let mut event = AuditEvent {
                    range: Some((request.from, request.to)),
                    ..caller.event_on(action, name, "")
                };
                if action == Action::Viewed {
                    // The range that is really sent is filled in from the viewer's progress reports.
                    event.allowed = event.range.take();
                }
                state.record_audit(event, attempt.now);
            }
            Ok(Plan::reply(granted))
        })
        .await?;
    if is_export {
        await_audit(leadership, None).await?;
    }
    leadership.keys.sign(granted)
}

pub async fn release(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::ReleaseRequest,
) -> Result<(), Error> {
    let lease = wire.lease.unwrap_or_default();
    let claims = leadership.keys.verify(&lease.ticket)?;
    let report = decode::lease(lease);
    leadership
        .core
        .request(move |state, attempt| {
            renewal::release(state, attempt, &caller, &claims, &report, wire.complete)
        })
        .await
}
