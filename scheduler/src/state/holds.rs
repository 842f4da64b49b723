//! Holds on footage: placing, releasing and expiring them.

use std::time::Duration;

use stagger_model::lifecycle::holds::{Hold, add_event};
use stagger_model::lifecycle::retention_clock::CLOCK_TOLERANCE;
use stagger_model::types::access::{Role, TokenInfo};
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_proto::v1;
use stagger_rpc::{invalid, now, random_id};
use tonic::Status;

use super::State;
use crate::audit::Action;

impl State {
    /// Places a hold on a range of the stream `name`. A hold from a scene rule may merge with an
    /// existing one.
    pub async fn add_hold(
        &mut self,
        name: &StreamName,
        request: v1::AddHoldRequest,
        holder: &TokenInfo,
    ) -> Result<Hold, Status> {
        let mut stream = self.stream(name)?.clone();
        let from = WallTime(request.from);
        let to = WallTime(request.to);
        let life = request.event_seconds.map(Duration::from_secs);
        let by_people = stream
            .retention
            .holds
            .iter()
            .filter(|hold| !hold.is_event_hold())
            .count();
        // Either clock may be the wrong one, and a hold must not end early whichever it is.
        let earlier = now().min(self.clock.time());
        let later = now().max(self.clock.time());
        let behind = Some(later.since(now()))
            .filter(|&behind| behind > CLOCK_TOLERANCE)
            .unwrap_or_default();
        let expires = life
            .map(|life| later + life)
            .or(request.expires.map(|time| WallTime(time) + behind));
        if to <= from {
            return Err(invalid("the range ends before it begins; swap its ends"));
        } else if expires.is_some_and(|expires| expires <= earlier) {
            return Err(invalid(
                "the hold would have expired already; give a later time",
            ));
        } else if request.reason.chars().count() > Hold::MAX_REASON_CHARS
            || request.reason.contains(char::is_control)
        {
            return Err(invalid(
                "the reason is too long; write one line of up to 200 characters",
            ));
        } else if life.is_none() && by_people >= Hold::MAX_PER_STREAM {
            return Err(Status::failed_precondition(format!(
                "\"{name}\" has {} holds, which is the most; release one first",
                Hold::MAX_PER_STREAM
            )));
        }
        let key_frame = request
            .key_frame
            .map_or(from - Hold::DEFAULT_KEY_FRAME_LEAD, WallTime);
        let hold = Hold {
            id: HoldId(random_id()),
            from,
            to,
            key_frame,
            reason: request.reason,
            placed: if life.is_some() { later } else { now() },
            expires,
            archives: request.archives,
            parts: Vec::new(),
            is_operators: holder.role != Role::Admin,
        };
        let range = key_frame.min(from)..to;
        if !holder.streams.is_empty() {
            self.check_limited_hold(&stream, &range)?;
        }
        self.check_hold(&stream, range, life.is_some())?;
        let hold = if life.is_some() {
            add_event(&mut stream.retention.holds, hold)
        } else {
            stream.retention.holds.push(hold.clone());
            hold
        };
        self.save(stream).await?;
        // Footage that was too old to be worth repairing may be held now.
        self.repairs_changed();
        Ok(hold)
    }

    /// The warnings for a new hold: the disks that do not have it, and any shortage of space.
    pub fn hold_warnings(&self) -> Vec<String> {
        let away = self
            .expected_disks()
            .filter(|disk| !self.in_service.contains_key(&disk.id));
        let away = away.map(|disk| {
            format!(
                "disk {} is away, and is told of the hold when it returns",
                disk.path
            )
        });
        away.chain(self.space_problems()).collect()
    }

    /// Looks up a hold, and the name of its stream.
    pub fn find_hold(&self, id: HoldId) -> Result<(StreamName, Hold), Status> {
        let mut holds = self.streams.values().flat_map(|stream| {
            stream
                .retention
                .holds
                .iter()
                .map(move |hold| (stream, hold))
        });
        let found = holds
            .find(|(_, hold)| hold.id == id)
            .map(|(stream, hold)| (stream.name.clone(), hold.clone()));
        found.ok_or_else(|| {
            Status::not_found(format!(
                "there is no hold {id}; `stagger hold ls` lists them"
            ))
        })
    }

    /// Releases a hold. Its footage may then be deleted, so only an admin may release an admin's
    /// hold.
    pub async fn release_hold(&mut self, id: HoldId, holder: &TokenInfo) -> Result<(), Status> {
        let (_, hold) = self.find_hold(id)?;
        if holder.role != Role::Admin && !hold.is_operators && !hold.is_event_hold() {
            return Err(Status::permission_denied(format!(
                "hold {id} is an admin's, so only an admin can release it; ask one"
            )));
        }
        self.remove_hold(id).await
    }

    async fn remove_hold(&mut self, id: HoldId) -> Result<(), Status> {
        let (name, _) = self.find_hold(id)?;
        let mut stream = self.stream(&name)?.clone();
        stream.retention.holds.retain(|hold| hold.id != id);
        tracing::info!("hold {id} on \"{}\" has ended", stream.name);
        self.save(stream).await
    }

    /// Removes one expired hold, if there is any.
    pub(super) async fn expire_holds(&mut self) -> Result<(), Status> {
        let now = self.clock.time();
        let mut holds = self
            .streams
            .values()
            .flat_map(|stream| &stream.retention.holds);
        let expired = holds.find(|hold| hold.expires.is_some_and(|expires| expires <= now));
        // Saving rules from a backup would make them newer than those on the disks.
        let Some(id) = expired.map(|hold| hold.id).filter(|_| !self.is_restored) else {
            return Ok(());
        };
        let (name, hold) = self.find_hold(id)?;
        self.remove_hold(id).await?;
        if !hold.is_event_hold() {
            let detail = format!("it has expired: {}", hold.reason);
            self.record_own_action(Action::Released, &name, Some((hold.from, hold.to)), detail);
        }
        Ok(())
    }
}
