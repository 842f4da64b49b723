//! Records to a Stagger cluster and plays from it.
//!
//! A [`Client`] asks the scheduler for a ticket, and from then on exchanges data directly with the
//! device managers. It groups frames into blocks, stripes the blocks over disks with their parity,
//! and reassembles them, so that its user sees only [`Frame`]s. They come out bit for bit as they
//! went in.
//!
//! | To | Call | And get |
//! |---|---|---|
//! | Record a live feed, or import a clip | [`Client::record`] | [`Recorder`] |
//! | Read frames exactly as they were recorded | [`Client::play`] | [`Playback`] |
//! | Feed a player, at any speed, forwards or backwards | [`Client::view`] | [`Viewing`] |
//! | List what is stored, and what is missing | [`Client::timeline`] | [`Timeline`] |
//!
//! # Example
//!
//! This copies a stream's stored footage to a new stream.
//!
//! ```no_run
//! use stagger_presentation_client::{Client, Event, Pace, PlayOptions, RecordOptions, Source};
//!
//! # async fn copy() -> Result<(), stagger_presentation_client::Error> {
//! let client = Client::new("http://127.0.0.1:7400", "the-token")?;
//!
//! let mut options = PlayOptions::default();
//! options.pace = Pace::BestEffort;
//! let mut playback = client.play("door", options).await?;
//! let source = Source::Clip("a copy of door".into());
//! let mut recorder = client.record(source, RecordOptions::default()).await?;
//!
//! while let Some(event) = playback.next().await? {
//!     if let Event::Frame(frame, _) = event {
//!         recorder.send(frame).await?;
//!     }
//! }
//! // Every frame is on stable storage once this returns.
//! recorder.finish().await?;
//! # Ok(())
//! # }
//! ```
//!
//! # Admission
//!
//! A live recording or a paced playback reserves disk time when it starts. If the disks cannot
//! carry it, the call fails with [`ErrorKind::Refused`], and the message names the resource that is
//! short. Imports and [`Pace::BestEffort`] reserve no disk time, and use what is idle. A recording
//! or playback that is running goes on while the scheduler is down.
//!
//! # Time
//!
//! A frame keeps its own timestamps, in the ticks of its [`Track`]. Its [`Stamp`] adds the
//! [`WallTime`] at which it was recorded. Ranges are given in wall time, and missing footage is
//! reported as a [`Gap`] with a [`GapReason`].
//!
//! # Features
//!
//! `internal` adds what Stagger's own services need. It is not part of the public API, and may
//! change in any release.

#![warn(missing_docs)]

#[cfg(feature = "internal")]
mod block_index;
mod budget;
#[cfg(feature = "internal")]
mod download;
mod error;
#[cfg(feature = "internal")]
mod export;
mod grpc;
#[cfg(feature = "internal")]
mod hold;
mod play;
mod record;
mod timeline;
mod view;
#[cfg(feature = "internal")]
pub mod wire;
#[cfg(not(feature = "internal"))]
mod wire;

use std::path::Path;
use std::sync::Arc;

use stagger_blocks::{Cluster, Leases, StreamIndex};
pub use stagger_blocks::{ErrorKind, Transport};
pub use stagger_media::{Codec, Frame, Track};
pub use stagger_model::footage::timeline::{Gap, Span, Timeline};
pub use stagger_model::{BytesPerSecond, GapReason, Redundancy, SessionId, StreamId, WallTime};
use stagger_proto::v1;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::tls::{Tls, TlsFiles};

#[cfg(feature = "internal")]
pub use crate::block_index::{BlockEntry, BlockIndex};
#[cfg(feature = "internal")]
pub use crate::budget::{Budget, MemoryReservation, Priority};
#[cfg(feature = "internal")]
pub use crate::download::Download;
pub use crate::error::Error;
#[cfg(feature = "internal")]
pub use crate::export::{Captioner, Export, ExportFile, ExportOptions};
#[cfg(feature = "internal")]
pub use crate::play::live::LiveSource;
pub use crate::play::{Event, Pace, PlayOptions, Playback, Position};
pub use crate::record::{Progress, RecordOptions, Recorder, Source};
pub use crate::view::{Quality, ViewOptions, Viewing};

/// Where a frame lies in its recording, by number and by wall time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The frame's number in its recording session. The frames of all tracks are counted together.
    pub sequence: u64,
    /// The wall time at which the frame is presented, which corresponds to its [`Frame::pts`].
    pub time: WallTime,
}

/// A connection to a Stagger cluster.
///
/// Cloning is cheap, and clones share their connections. A client must be used inside a Tokio
/// runtime, on which it spawns the tasks behind its recorders and playbacks.
#[derive(Clone, Debug)]
pub struct Client {
    cluster: Cluster,
    leases: Leases,
    /// The URL of the gateway that owns this client, where what it records can be played live.
    /// Empty outside a gateway.
    live_url: String,
    /// The frames that the owning gateway is recording, if any.
    live_source: Option<Arc<dyn play::live::LiveSource>>,
    /// The limit on the memory of playbacks. Only a gateway sets one.
    budget: budget::Budget,
    /// Why this client reads footage, for the audit log.
    purpose: v1::Purpose,
}

impl Client {
    /// Creates a client that authenticates with `token`. Nothing is sent until the first call.
    ///
    /// `urls` lists one or more of the cluster's schedulers or gateways, separated by commas. An
    /// address that is not loopback uses TLS, unless it begins with `http://`.
    ///
    /// # Errors
    ///
    /// Fails with [`ErrorKind::Invalid`] if a URL or the token is malformed.
    pub fn new(urls: &str, token: &str) -> Result<Self, Error> {
        Self::with_tls(urls, token, Tls::default())
    }

    /// Creates a client as [`Self::new`] does, for a cluster whose certificates come from an
    /// authority that the system does not trust.
    ///
    /// `authority` is the path of a PEM file, such as the `ca.pem` that `stagger tls issue` writes.
    ///
    /// # Errors
    ///
    /// Fails as [`Self::new`] does, and if `authority` cannot be read.
    pub fn with_authority(urls: &str, token: &str, authority: &Path) -> Result<Self, Error> {
        let files = TlsFiles {
            authority: Some(authority.into()),
            ..TlsFiles::default()
        };
        Self::with_tls(urls, token, Tls::load(&files)?)
    }

    fn with_tls(urls: &str, token: &str, tls: Tls) -> Result<Self, Error> {
        let scheduler = SchedulerChannel::new(urls, ChannelPool::new(token.parse()?, tls))?;
        Ok(Self::assemble(scheduler, String::new()))
    }

    fn assemble(scheduler: SchedulerChannel, live_url: String) -> Self {
        let cluster = Cluster::new(scheduler);
        Self {
            leases: Leases::new(cluster.clone()),
            cluster,
            live_url,
            live_source: None,
            budget: budget::Budget::default(),
            purpose: v1::Purpose::Unspecified,
        }
    }

    /// Asks the scheduler for the takes of `stream`. The disks are not queried yet.
    async fn locate(&self, stream: &str) -> Result<StreamIndex, Error> {
        Ok(StreamIndex::locate(&self.cluster, stream).await?)
    }
}

#[cfg(feature = "internal")]
impl Client {
    /// Creates a client on an existing connection. `live_url` is the URL of the gateway that owns
    /// the client, or empty outside a gateway.
    pub fn with_scheduler(scheduler: SchedulerChannel, live_url: String) -> Self {
        Self::assemble(scheduler, live_url)
    }

    /// Serves live playback from `source`, for the streams that it has.
    pub fn with_live_source(self, source: impl LiveSource + 'static) -> Self {
        Self {
            live_source: Some(Arc::new(source)),
            ..self
        }
    }

    /// Charges the memory of all playbacks to `budget`. By default there is no limit.
    pub fn with_budget(self, budget: Budget) -> Self {
        Self { budget, ..self }
    }

    /// Sets the reason for reading that the audit log shows.
    pub fn with_purpose(self, purpose: v1::Purpose) -> Self {
        Self { purpose, ..self }
    }

    /// The budget that this client's playbacks are charged to.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Opens `stream` as whole blocks, as repair and the archive see it.
    pub async fn blocks(&self, stream: StreamId) -> Result<stagger_blocks::StreamBlocks, Error> {
        Ok(stagger_blocks::StreamBlocks::locate(&self.cluster, stream).await?)
    }

    /// Waits until the reservations of all dropped playbacks and recorders are free for others. A
    /// process calls this just before it exits.
    pub async fn wait_until_released(&self) {
        self.leases.wait_until_released().await;
    }
}
