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

mod blocks;
mod budget;
mod download;
mod error;
mod export;
mod footage;
mod hold;
mod lease;
mod nearby;
mod outline;
mod parity;
mod play;
mod record;
mod repair;
mod view;
pub mod wire;

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::stream::BoxStream;
pub use stagger_media::{Codec, Frame, Track};
use stagger_model::DiskId;
pub use stagger_model::footage::timeline::{Gap, Span, Timeline};
pub use stagger_model::{BytesPerSecond, GapReason, Redundancy, SessionId, StreamId, WallTime};
use stagger_proto::v1;
use stagger_proto::v1::device_manager_client::DeviceManagerClient;
use stagger_rpc::channel::{Link, Links};
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::tls::{Files, Tls};
use tokio::time::Instant;
use tonic::Status;

#[doc(hidden)]
pub use crate::blocks::{Blocks, Whereabouts};
#[doc(hidden)]
pub use crate::budget::{Budget, Priority, Reservation};
#[doc(hidden)]
pub use crate::download::Download;
pub use crate::error::{Error, ErrorKind};
#[doc(hidden)]
pub use crate::export::{Captioner, Export, ExportFile, ExportOptions};
#[doc(hidden)]
pub use crate::outline::{Entry, Outline};
pub use crate::play::{Event, Pace, PlayOptions, Playback, Position, Transport};
pub use crate::record::{Progress, RecordOptions, Recorder, Source};
pub use crate::view::{Quality, ViewOptions, Viewing};

/// How long a disk that has failed a reader is used only where no other will do.
const DOUBT: Duration = Duration::from_secs(30);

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
    scheduler: SchedulerLink,
    /// Where the scheduler last said that each disk in service is.
    disks: Arc<Mutex<HashMap<DiskId, String>>>,
    doubted: Arc<Mutex<HashMap<DiskId, Instant>>>,
    leases: Arc<Mutex<lease::Leases>>,
    /// Set in a gateway, which plays live what it records.
    live_url: String,
    memory: Option<Arc<dyn Memory>>,
    /// Only a gateway's has a limit.
    budget: Budget,
    /// Why it reads footage, for the audit log.
    purpose: v1::Purpose,
}

/// The frames of what a gateway is recording, as they arrive.
#[doc(hidden)]
pub trait Memory: std::fmt::Debug + Send + Sync {
    fn watch(&self, stream: StreamId) -> Option<BoxStream<'static, Event>>;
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
        Ok(Self::through(
            SchedulerLink::new(urls, Links::new(token.parse()?, tls))?,
            String::new(),
        ))
    }

    /// For the gateway at `live_url`.
    #[doc(hidden)]
    pub fn through(scheduler: SchedulerLink, live_url: String) -> Self {
        Self {
            scheduler,
            disks: Arc::default(),
            doubted: Arc::default(),
            leases: Arc::default(),
            live_url,
            memory: None,
            budget: Budget::default(),
            purpose: v1::Purpose::Unspecified,
        }
    }

    #[doc(hidden)]
    pub fn with_memory(self, memory: impl Memory + 'static) -> Self {
        Self {
            memory: Some(Arc::new(memory)),
            ..self
        }
    }

    #[doc(hidden)]
    pub fn with_budget(self, budget: Budget) -> Self {
        Self { budget, ..self }
    }

    #[doc(hidden)]
    pub fn with_purpose(self, purpose: v1::Purpose) -> Self {
        Self { purpose, ..self }
    }

    #[doc(hidden)]
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    fn learn(&self, addresses: Vec<v1::DiskAddress>) {
        let mut disks = lock(&self.disks);
        for v1::DiskAddress { disk, url } in addresses {
            match url.is_empty() {
                true => disks.remove(&DiskId(disk)),
                false => disks.insert(DiskId(disk), url),
            };
        }
    }

    fn doubt(&self, disk: DiskId) {
        lock(&self.doubted).insert(disk, Instant::now());
    }

    fn is_doubted(&self, disk: DiskId) -> bool {
        lock(&self.doubted)
            .get(&disk)
            .is_some_and(|since| since.elapsed() < DOUBT)
    }

    fn url_of(&self, disk: DiskId) -> Result<String, Status> {
        lock(&self.disks)
            .get(&disk)
            .cloned()
            .ok_or_else(|| Status::unavailable("it is out of service"))
    }

    fn device_manager(&self, disk: DiskId) -> Result<DeviceManagerClient<Link>, Status> {
        self.scheduler.links().device_manager(&self.url_of(disk)?)
    }

    async fn put(&self, request: v1::PutRequest) -> Result<(), Status> {
        self.scheduler
            .links()
            .put(&self.url_of(DiskId(request.disk))?, request)
            .await
    }
}
