//! Adds, changes and removes streams and cameras.

use stagger_model::footage::scan::Density;
use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::{BytesPerSecond, NodeId, Redundancy, StreamId, StreamName, TokenId};
use stagger_proto::v1::{self, Access};
use stagger_rpc::{invalid, now};
use tonic::Status;

use super::{AdmissionMode, State};
use crate::catalog::records::{Archived, Record, Removed, Source, Stream, StreamDeletions};
use crate::catalog::takes::StoredTake;
use crate::copies::tombstones::Tombstone;

/// The settings that a request changes. `None` leaves a setting as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub rate: Option<BytesPerSecond>,
    redundancy: Option<Redundancy>,
    scan: Option<Density>,
    // For each of the following limits, `Some(0)` removes the limit.
    keep_seconds: Option<u64>,
    keep_bytes: Option<u64>,
    minimum_seconds: Option<u64>,
    archive_after_seconds: Option<u64>,
    archive_keep_seconds: Option<u64>,
    archives_holds: Option<bool>,
}

impl TryFrom<Option<v1::StreamSettings>> for Settings {
    type Error = Status;

    fn try_from(wire: Option<v1::StreamSettings>) -> Result<Self, Status> {
        let wire = wire.unwrap_or_default();
        Ok(Self {
            rate: wire
                .bytes_per_second
                .filter(|&rate| rate > 0)
                .map(BytesPerSecond),
            keep_seconds: wire.keep_seconds,
            keep_bytes: wire.keep_bytes,
            minimum_seconds: wire.minimum_seconds,
            archive_after_seconds: wire.archive_after_seconds,
            archive_keep_seconds: wire.archive_keep_seconds,
            archives_holds: wire.archives_holds,
            scan: wire
                .scan
                .map(|text| text.parse())
                .transpose()
                .map_err(|why| invalid(format!("scan: {why}")))?,
            redundancy: wire
                .redundancy
                .map(|text| text.parse())
                .transpose()
                .map_err(invalid)?,
        })
    }
}

/// All that one request changes about a stream. Either all of it is applied, or none.
#[derive(Clone, Default)]
pub struct StreamChange {
    pub new_name: Option<StreamName>,
    pub source: Option<Source>,
    /// The source of the camera's sub-stream, and its rate if that was measured.
    pub sub: Option<(Source, BytesPerSecond)>,
    pub settings: Settings,
}

/// Maximum former names that a stream remembers: its first, and the most recent ones.
const MAX_FORMER_NAMES: usize = 32;

impl State {
    pub fn stream(&self, name: &StreamName) -> Result<&Stream, Status> {
        self.names
            .get(name)
            .map(|id| &self.streams[id])
            .ok_or_else(|| {
                Status::not_found(format!(
                    "there is no stream named \"{name}\"; `stagger ls` lists them"
                ))
            })
    }

    /// Looks up the stream `id`, provided that it has or once had this `name`.
    pub fn follow(&self, id: StreamId, name: &StreamName) -> Result<&Stream, Status> {
        let stream = self.streams.get(&id);
        stream
            .filter(|stream| stream.name == *name || stream.former_names.contains(name))
            .ok_or_else(|| Status::not_found("there is no such stream"))
    }

    /// Whether the stream `name` or any of its layers has a running recorder.
    pub fn is_recording(&self, name: &StreamName) -> bool {
        self.layers_of(name)
            .chain(self.stream(name))
            .any(|stream| self.recording(stream).is_some())
    }

    pub fn name_of(&self, id: u64) -> Result<StreamName, Status> {
        self.stream_by_id(StreamId(id))
            .map(|stream| stream.name.clone())
    }

    pub(super) fn stream_by_id(&self, id: StreamId) -> Result<&Stream, Status> {
        self.streams
            .get(&id)
            .ok_or_else(|| Status::not_found("the stream has been removed"))
    }

    /// Builds, without saving it, the stream that a camera or feed would record to under `name`.
    /// Fails if the name belongs to a camera, a clip or a fast-scan layer.
    pub fn feed(&self, name: &StreamName, settings: Settings) -> Result<Stream, Status> {
        let taken = |what: &str, step: &str| {
            Err(Status::already_exists(format!(
                "\"{name}\" is already {what}; {step}"
            )))
        };
        let stream = match self.stream(name) {
            Err(_) if name.label().is_some() => self.as_resolution(Stream::new(name.clone()))?,
            Err(_) => {
                let usual = Some(self.options.new_streams.clone()).try_into()?;
                self.configured(Stream::new(name.clone()), usual)?
            }
            Ok(stream) => match stream.source {
                Source::Feed if stream.level().is_some() => {
                    return taken("a layer for fast scan", "choose another name");
                }
                Source::Feed => stream.clone(),
                Source::Camera { .. } => {
                    return taken(
                        "a camera",
                        "choose another name, or use `stagger camera set`",
                    );
                }
                Source::Clip { .. } => {
                    return taken(
                        "an imported clip",
                        "choose another name, or `stagger rm` it",
                    );
                }
            },
        };
        self.configured(stream, settings)
    }

    /// Returns `stream` with `settings` applied, if they are valid and there are enough disks for
    /// them.
    pub(super) fn configured(
        &self,
        mut stream: Stream,
        settings: Settings,
    ) -> Result<Stream, Status> {
        let disks = self
            .expected_disks()
            .filter(|disk| self.decommission_cause(disk.id) != Some(SubstitutionCause::Drained))
            .count();
        if let Some(redundancy) = settings.redundancy.filter(|wanted| wanted.width() > disks) {
            return Err(Status::resource_exhausted(format!(
                "too few disks: redundancy {redundancy} needs {}, and the cluster has {disks}; \
                 add a disk, or ask for less",
                redundancy.width()
            )));
        }
        stream.rate = settings.rate.unwrap_or(stream.rate);
        stream.scan = settings.scan.unwrap_or(stream.scan);
        stream.redundancy = settings.redundancy.or(stream.redundancy);
        let retention = &mut stream.retention;
        for (old, new) in [
            (&mut retention.keep_seconds, settings.keep_seconds),
            (&mut retention.keep_bytes, settings.keep_bytes),
            (&mut retention.minimum_seconds, settings.minimum_seconds),
            (
                &mut retention.archive_after_seconds,
                settings.archive_after_seconds,
            ),
            (
                &mut retention.archive_keep_seconds,
                settings.archive_keep_seconds,
            ),
        ] {
            *old = new.or(*old).filter(|&value| value > 0);
        }
        retention.archives_holds = settings.archives_holds.unwrap_or(retention.archives_holds);
        retention.check().map_err(invalid)?;
        Ok(stream)
    }

    /// Saves `stream` and the layers that follow it, with a new revision for each whose rules
    /// change.
    pub(super) async fn save(&mut self, stream: Stream) -> Result<(), Status> {
        let before = self.streams.get(&stream.id);
        let mut all = before.map_or(Vec::new(), |before| self.followers(&before.name, &stream));
        all.push(stream);
        for stream in &mut all {
            // The revision is a timestamp, so that it exceeds any that a lost catalog gave out.
            let before = self.streams.get(&stream.id);
            if before.is_none_or(|before| before.rules() != stream.rules()) {
                if self.is_restored && self.streams.contains_key(&stream.id) {
                    return Err(Status::failed_precondition(
                        super::rebuild::RESTORED_PROBLEM,
                    ));
                }
                stream.revision = (stream.revision + 1).max(now().0.max(0) as u64);
            }
        }
        self.save_verbatim(all).await
    }

    /// Saves `streams` in one commit, without changing their revisions or their layers.
    pub(super) async fn save_verbatim(&mut self, streams: Vec<Stream>) -> Result<(), Status> {
        let without_inherited = |stream: &Stream| {
            let mut stream = stream.clone();
            stream.retention.inherited_holds.clear();
            stream.put()
        };
        self.catalog
            .commit(streams.iter().map(without_inherited).collect())
            .await?;
        for stream in streams {
            self.remember(stream);
        }
        Ok(())
    }

    /// Applies a committed stream to memory and its indexes, and ends the lease of a replaced
    /// recorder.
    fn remember(&mut self, stream: Stream) {
        let known = self.streams.get(&stream.id);
        if known.is_none_or(|known| known.revision != stream.revision) {
            self.rules.changed(Some(stream.id));
            self.usage.oversize.remove(&stream.id);
        }
        let before = self.streams.insert(stream.id, stream.clone());
        if let Some(before) = &before {
            self.names.remove(&before.name);
            if before.recorder != stream.recorder
                && let Some(grant) = before.recorder
            {
                self.end_lease(grant);
            }
        }
        let is_unchanged = before
            .as_ref()
            .is_some_and(|before| before.source == stream.source && before.name == stream.name);
        if !is_unchanged {
            self.source_changed(before.as_ref(), Some(&stream));
        }
        self.names.insert(stream.name, stream.id);
    }

    /// Admits a camera, and saves it.
    pub async fn add_camera(
        &mut self,
        name: &StreamName,
        settings: Settings,
        source: Source,
        mode: AdmissionMode,
    ) -> Result<v1::StreamStatus, Status> {
        let stream = Stream {
            source,
            ..self.feed(name, settings)?
        };
        self.check_unclaimed(&stream, None)?;
        let room = SpaceGrant::AtRate(stream.rate);
        // This grant reserves the camera's capacity until its gateway takes it over.
        self.grant_recording(stream, Access::Record, room, TokenId(0), mode)
            .await?;
        self.stream(name).map(|stream| self.describe(stream))
    }

    /// The gateway that the camera `name` is assigned to.
    pub fn gateway_of(&self, name: &StreamName) -> Result<NodeId, Status> {
        match self.stream(name)?.source {
            Source::Camera { gateway, .. } => Ok(gateway),
            _ => Err(Status::failed_precondition(format!(
                "\"{name}\" is not an RTSP camera; a feed, such as that of --demo, stops with \
                 its source"
            ))),
        }
    }

    /// Applies a change to a stream. Returns its new status, and warnings of side effects.
    pub async fn change_stream(
        &mut self,
        name: &StreamName,
        StreamChange {
            new_name,
            source,
            sub,
            settings,
        }: StreamChange,
    ) -> Result<(v1::StreamStatus, Vec<String>), Status> {
        let mut stream = self.configured(self.stream(name)?.clone(), settings)?;
        if settings.redundancy.is_some() && matches!(stream.source, Source::Clip { .. }) {
            return Err(invalid(
                "redundancy applies only to new footage; import the clip again",
            ));
        }
        if let Some(new_name) = new_name.filter(|new_name| new_name != name) {
            if name.label().is_some() || new_name.label().is_some() {
                return Err(invalid(
                    "a name with '/' is a layer's, which goes by its stream's; rename that",
                ));
            }
            if self.names.contains_key(&new_name) || self.layers_of(&new_name).next().is_some() {
                let why = format!("\"{new_name}\" is already a stream; choose another name");
                return Err(Status::already_exists(why));
            }
            self.check_rename_in_tokens(name, &new_name)?;
            stream
                .former_names
                .push(std::mem::replace(&mut stream.name, new_name));
            if stream.former_names.len() > MAX_FORMER_NAMES {
                stream.former_names.remove(1);
            }
        }
        let is_other_camera = source
            .as_ref()
            .is_some_and(|new| self.are_different_cameras(&stream.source, new));
        stream.source = source.unwrap_or(stream.source);
        self.check_minimum(&stream)?;
        if self.is_restored && stream.rules() != self.stream(name)?.rules() {
            return Err(Status::failed_precondition(
                super::rebuild::RESTORED_PROBLEM,
            ));
        }
        let relaid = settings.rate.is_some() || settings.redundancy.is_some();
        let claims = if relaid { self.readmit(&stream)? } else { None };

        // This is the last step that admission can refuse.
        let mut warnings = self.change_sub(name, sub, is_other_camera).await?;
        if stream.name != *name {
            warnings.extend(self.withdraw_name(&stream.name, name).await?);
        }
        self.save(stream.clone()).await?;
        if let Some(claims) = claims {
            self.create_lease(claims);
        }
        if stream.name != *name {
            self.rename_in_tokens(name, &stream.name).await?;
        }
        Ok((self.describe(&stream), warnings))
    }

    /// Whether two camera URLs differ in more than their scheme and credentials.
    fn are_different_cameras(&self, one: &Source, other: &Source) -> bool {
        let place = |source: &Source| {
            let Source::Camera { url, .. } = source else {
                return None;
            };
            let url = String::from_utf8(self.vault().ok()?.open(url)?).ok()?;
            let (_, rest) = url.trim().split_once("://")?;
            rest.rsplit('@').next().map(str::to_owned)
        };
        place(one) != place(other)
    }

    /// Gives the camera `name` a new sub-stream. Without one, stops the existing sub-stream if it
    /// `is_stale`.
    async fn change_sub(
        &mut self,
        name: &StreamName,
        sub: Option<(Source, BytesPerSecond)>,
        is_stale: bool,
    ) -> Result<Vec<String>, Status> {
        let is_camera = |layer: &&Stream| matches!(layer.source, Source::Camera { .. });
        let running = self.layers_of(name).find(is_camera).cloned();
        match (sub, running) {
            (Some((source, _)), Some(layer)) => self.save(Stream { source, ..layer }).await?,
            (Some((source, rate)), None) => {
                let settings = Settings {
                    rate: Some(rate),
                    ..Settings::default()
                };
                let layer = name.layer("sub").map_err(invalid)?;
                self.add_camera(&layer, settings, source, AdmissionMode::Immediate)
                    .await?;
            }
            (None, Some(layer)) if is_stale => {
                let stale_url = Some(self.describe(&layer).url);
                self.save(Stream {
                    source: Source::Feed,
                    stale_url,
                    ..layer
                })
                .await?;
                let warning = "its sub-stream was of the old URL, and has stopped; give the new \
                               one with --sub";
                return Ok(vec![warning.into()]);
            }
            (None, _) => {}
        }
        Ok(Vec::new())
    }

    /// Whether the camera `name` has a sub-stream.
    pub fn has_sub(&self, name: &StreamName) -> bool {
        self.layers_of(name)
            .any(|layer| matches!(layer.source, Source::Camera { .. }))
    }

    /// Turns a camera and its sub-stream into feeds, which stops their recording and keeps their
    /// footage.
    pub async fn remove_camera(&mut self, name: &StreamName) -> Result<(), Status> {
        self.gateway_of(name)?;
        // The grant stays, so that the gateway can store the frames that it still has.
        let cameras = self
            .layers_of(name)
            .chain([self.stream(name)?])
            .filter(|stream| matches!(stream.source, Source::Camera { .. }));
        for camera in cameras.cloned().collect::<Vec<_>>() {
            self.save(Stream {
                source: Source::Feed,
                stale_url: None,
                ..camera
            })
            .await?;
        }
        Ok(())
    }

    /// Erases a stream and its layers, unless any has a hold. Returns their ids.
    pub async fn remove_stream(&mut self, name: &StreamName) -> Result<Vec<StreamId>, Status> {
        let family: Vec<_> = self
            .layers_of(name)
            .chain([self.stream(name)?])
            .cloned()
            .collect();
        if self.is_restored {
            return Err(Status::failed_precondition(
                super::rebuild::RESTORED_PROBLEM,
            ));
        }
        let own_holds: usize = family
            .iter()
            .map(|stream| stream.retention.holds.len())
            .sum();
        let count = own_holds + self.stream(name)?.retention.inherited_holds.len();
        if count > 0 {
            return Err(Status::failed_precondition(format!(
                "\"{name}\" has holds ({count}), so nothing is erased; `stagger hold ls` lists \
                 them, and `stagger hold rm` releases one"
            )));
        }
        let ids = family.iter().map(|stream| stream.id).collect();
        self.erase_streams(family).await.map(|()| ids)
    }

    /// Whether every disk in service has freed the space of these removed streams.
    pub fn has_freed(&self, streams: &[StreamId]) -> bool {
        streams
            .iter()
            .filter_map(|id| self.removed.get(id))
            .all(|removed| {
                let disks = removed
                    .disks
                    .iter()
                    .filter(|disk| self.in_service.contains_key(disk));
                let mut reports = disks.filter_map(|&disk| self.disk_report(disk));
                reports.all(|report| report.erasing.contains(&removed.stream.0))
            })
    }

    /// Returns a warning for the disks and banks that cannot erase anything at present.
    pub fn absent_copies(&self) -> Vec<String> {
        let absent = self
            .disks
            .values()
            .filter(|disk| !self.in_service.contains_key(&disk.id));
        let (forgotten, away): (Vec<_>, Vec<_>) = absent.partition(|disk| disk.is_forgotten);
        let mut warnings = Vec::from_iter(away.iter().map(|disk| {
            format!(
                "disk {} ({}) is away and may have a copy, which is erased when it returns; if \
                 it never does, wipe or destroy it",
                disk.id, disk.path
            )
        }));
        let banks = self.nodes.values().flat_map(|member| &member.banks);
        warnings.extend(
            banks
                .filter(|bank| bank.state() != v1::DiskState::Ok)
                .map(|bank| {
                    format!(
                        "bank {} is not in service, and may have some of it until it returns",
                        bank.path
                    )
                }),
        );
        if !forgotten.is_empty() {
            let ids: Vec<_> = forgotten.iter().map(|disk| disk.id.to_string()).collect();
            warnings.push(format!(
                "these forgotten disks may still have a copy, unless they were wiped: {}",
                ids.join(", ")
            ));
        }
        warnings
    }

    /// Removes streams from the catalog for good, and has the disks and the archive erase them.
    pub(super) async fn erase_streams(&mut self, family: Vec<Stream>) -> Result<(), Status> {
        // List every disk: the stream may have been moved, or have an unregistered take.
        let removed = |stream: &Stream| Removed {
            stream: stream.id,
            disks: self.expected_disks().map(|disk| disk.id).collect(),
            is_in_archive: self.has_archive(),
        };
        let removed: Vec<_> = family.iter().map(removed).collect();
        let edits = |removed: &Removed| {
            [
                Stream::delete(removed.stream),
                StoredTake::delete(removed.stream),
                Archived::delete(removed.stream),
                StreamDeletions::delete(removed.stream),
                removed.put(),
                Tombstone::ErasedStream(removed.stream).put(),
            ]
        };
        self.catalog
            .commit(removed.iter().flat_map(edits).collect())
            .await?;
        for (stream, removed) in family.into_iter().zip(removed) {
            self.removed.insert(stream.id, removed);
            self.tombstones.insert(Tombstone::ErasedStream(stream.id));
            self.streams.remove(&stream.id);
            self.names.remove(&stream.name);
            self.refusals.remove(&stream.id);
            self.interest.remove(&stream.id);
            self.deletions.forget(stream.id);
            if let Some(grant) = stream.recorder {
                self.end_lease(grant);
            }
            self.rules.changed(Some(stream.id));
            self.source_changed(Some(&stream), None);
        }
        Ok(())
    }
}
