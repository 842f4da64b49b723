//! Records to a Stagger cluster and plays from it.
//!
//! A [`Client`] asks the scheduler for a ticket, and from then on exchanges blocks straight with
//! the device managers. It cuts frames into blocks, stripes them with their parity, and puts them
//! together again, so its user sees only frames. They come out bit for bit as they went in.
//!
//! ```no_run
//! use stagger_presentation_client::{Client, Event, Pace, PlayOptions, RecordOptions, Source};
//!
//! # async fn copy() -> Result<(), self::Error> {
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
use stagger_rpc::channel::Links;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::tls::{Files, Tls};

#[cfg(feature = "internal")]
pub use crate::block_index::{Entry, Outline};
#[cfg(feature = "internal")]
pub use crate::budget::{Budget, Priority, Reservation};
#[cfg(feature = "internal")]
pub use crate::download::Download;
pub use crate::error::Error;
#[cfg(feature = "internal")]
pub use crate::export::{Captioner, Export, ExportFile, ExportOptions};
#[cfg(feature = "internal")]
pub use crate::play::live::Memory;
pub use crate::play::{Event, Pace, PlayOptions, Playback, Position};
pub use crate::record::{Progress, RecordOptions, Recorder, Source};
pub use crate::view::{Quality, ViewOptions, Viewing};

/// A frame's place in its recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Counts the frames of a session, of all tracks together.
    pub sequence: u64,
    /// The wall time of its `pts`.
    pub time: WallTime,
}

/// A connection to a cluster. Clones share it. It must be used inside a Tokio runtime.
#[derive(Clone, Debug)]
pub struct Client {
    cluster: Cluster,
    leases: Leases,
    /// Set in a gateway, which plays live what it records.
    live_url: String,
    memory: Option<Arc<dyn play::live::Memory>>,
    /// Only a gateway's has a limit.
    budget: budget::Budget,
    /// Why it reads footage, for the audit log.
    purpose: v1::Purpose,
}

impl Client {
    /// `urls` are of any schedulers or gateways of the cluster, separated by commas. One beyond
    /// loopback uses TLS unless it begins with `http://`. Nothing is sent until the first call.
    pub fn new(urls: &str, token: &str) -> Result<Self, Error> {
        Self::with_tls(urls, token, Tls::default())
    }

    /// For a cluster whose certificates are from an authority that the system does not know.
    /// `authority` is a PEM file, such as the `ca.pem` of `stagger tls issue`.
    pub fn with_authority(urls: &str, token: &str, authority: &Path) -> Result<Self, Error> {
        Self::with_tls(
            urls,
            token,
            Tls::load(&Files {
                authority: Some(authority.into()),
                ..Files::default()
            })?,
        )
    }

    fn with_tls(urls: &str, token: &str, tls: Tls) -> Result<Self, Error> {
        let scheduler = SchedulerLink::new(urls, Links::new(token.parse()?, tls))?;
        Ok(Self::assemble(scheduler, String::new()))
    }

    fn assemble(scheduler: SchedulerLink, live_url: String) -> Self {
        let cluster = Cluster::new(scheduler);
        Self {
            leases: Leases::new(cluster.clone()),
            cluster,
            live_url,
            memory: None,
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
    /// Creates a client on an existing connection. `live_url` is the URL of the gateway that owns the client, or empty outside a gateway.
    pub fn through(scheduler: SchedulerLink, live_url: String) -> Self {
        Self::assemble(scheduler, live_url)
    }

    /// Serves live playback from `memory`, for the streams that it has.
    pub fn with_memory(self, memory: impl Memory + 'static) -> Self {
        Self {
            memory: Some(Arc::new(memory)),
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

    /// Waits until the reservations of all dropped playbacks and recorders are free for others. A process calls this just before it exits.
    pub async fn released(&self) {
        self.leases.wait_until_released().await;
    }
}
