//! The load generator behind `stagger bench`: synthetic cameras, viewers and exports that use a
//! real cluster through the client library.

mod clients;
mod source;

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use stagger_model::bank::Skew;
use stagger_model::plan::report::{Percentiles, Report, StreamCounts};
use stagger_presentation_client::{
    BytesPerSecond, Client, Error, ErrorKind, Redundancy, Transport,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::clients::Outcome;
use crate::source::SyntheticSource;

/// How many clips are imported at once: enough to keep a disk busy while each import waits for its
/// commit.
const CONCURRENT_IMPORTS: usize = 3;

/// The description of a load. Call [`Load::prepare`] once, and then [`Load::run`]. The caller
/// erases the streams afterwards.
#[derive(Clone, Debug)]
pub struct Load {
    /// Number of cameras that record throughout.
    pub cameras: u32,
    /// Number of viewers, each of which plays one clip once.
    pub viewers: u32,
    /// Number of clips that the viewers share.
    pub clips: u32,
    /// How unevenly the viewers choose among the clips. `None` spreads them evenly.
    pub popularity: Option<Skew>,
    /// Number of exports, each of which reads a further clip of its own.
    pub exports: u32,
    /// Rate of every stream.
    pub rate: BytesPerSecond,
    /// Redundancy of every stream. `None` uses the cluster's default.
    pub redundancy: Option<Redundancy>,
    /// Length of each clip, and so how long each viewer watches.
    pub length: Duration,
    /// Number of viewers that arrive each second.
    pub per_second: f64,
    pub transport: Transport,
    /// Prefix of the names of all streams that the load creates.
    pub prefix: String,
}

/// The clip that a viewer watches.
struct Choice {
    clip: u32,
    is_popular: bool,
}

impl Load {
    fn clip(&self, number: u32) -> String {
        format!("{}-clip-{number}", self.prefix)
    }

    /// The names of the viewers' clips, followed by those of the exports' clips.
    fn clips(&self) -> impl Iterator<Item = String> {
        (0..self.clips + self.exports).map(|number| self.clip(number))
    }

    /// Chooses the clip for the viewer with this number. Viewers go round the popular clips and
    /// round the other clips separately.
    fn choice(&self, viewer: u32) -> Choice {
        let Some(skew) = self.popularity.filter(|_| self.clips > 1) else {
            return Choice {
                clip: viewer % self.clips,
                is_popular: false,
            };
        };
        let popular =
            ((f64::from(self.clips) * skew.footage).round() as u32).clamp(1, self.clips - 1);
        // How many of the first `count` viewers watch a popular clip.
        let popular_among = |count: u32| (f64::from(count) * skew.viewers).round() as u32;
        let before = popular_among(viewer);
        if before < popular_among(viewer + 1) {
            Choice {
                clip: before % popular,
                is_popular: true,
            }
        } else {
            Choice {
                clip: popular + (viewer - before) % (self.clips - popular),
                is_popular: false,
            }
        }
    }

    fn feeds(&self) -> impl Iterator<Item = String> {
        (0..self.cameras).map(|number| format!("{}-camera-{number}", self.prefix))
    }

    /// About how long a run lasts: until the last viewer has finished.
    pub fn duration(&self) -> Duration {
        self.length + self.arrival(self.viewers)
    }

    /// Time from the start of a run until the viewer with this number arrives.
    fn arrival(&self, viewer: u32) -> Duration {
        Duration::from_secs_f64(f64::from(viewer) / self.per_second)
    }

    /// How many bytes the clips and one run store, without redundancy.
    pub fn bytes(&self) -> u64 {
        let clips = self.length.saturating_mul(self.clips + self.exports);
        self.rate
            .bytes_in(clips.saturating_add(self.duration().saturating_mul(self.cameras)))
    }

    /// Stores the footage that viewers and exports will read, calling `imported` after each clip.
    pub async fn prepare(&self, client: &Client, imported: impl Fn()) -> Result<(), Error> {
        let source = SyntheticSource::new(self.rate, self.redundancy);
        let importer = async |first| {
            for name in self.clips().skip(first).step_by(CONCURRENT_IMPORTS) {
                clients::import(client, name, &source, self.length).await?;
                imported();
            }
            Ok(())
        };
        try_join_all((0..CONCURRENT_IMPORTS).map(importer))
            .await
            .map(drop)
    }

    /// Runs the load once, and reports how it went. `connect` gives each client its own connections, as
    /// real clients have. Each `pass` continues the viewers' round of the clips where the last one ended.
    pub async fn run(&self, pass: u32, connect: impl Fn() -> Client) -> Report {
        let source = SyntheticSource::new(self.rate, self.redundancy);
        let stop = CancellationToken::new();
        let began = Instant::now();
        let choice = |viewer| self.choice(pass * self.viewers + viewer);

        let mut cameras = Vec::new();
        for name in self.feeds() {
            cameras.push(spawn(clients::camera(
                connect(),
                name,
                source.clone(),
                stop.clone(),
            )));
        }
        let mut exports = Vec::new();
        for name in self.clips().skip(self.clips as usize) {
            exports.push(spawn(clients::export(connect(), name, stop.clone())));
        }
        let mut viewers = Vec::new();
        for number in 0..self.viewers {
            let name = self.clip(choice(number).clip);
            let at = began + self.arrival(number);
            viewers.push(spawn(clients::viewer(connect(), name, self.transport, at)));
        }

        let viewers = join(viewers).await;
        tokio::time::sleep_until(began + self.length).await;
        stop.cancel();
        let elapsed = began.elapsed();
        let cameras = join(cameras).await;
        let exports = join(exports).await;

        let unpopular = (0..)
            .zip(&viewers)
            .filter(|(number, _)| !choice(*number).is_popular)
            .map(|(_, outcome)| outcome);
        let start_ups: Vec<_> = viewers
            .iter()
            .filter_map(|viewer| viewer.start_up)
            .collect();
        let exported_bytes = exports.iter().map(|export| export.bytes).sum();
        let mut report = Report {
            viewers: tally(viewers.iter()),
            cameras: tally(cameras.iter()),
            other_viewers: self.popularity.map(|_| tally(unpopular)),
            start_up_seconds: Percentiles::seconds(&start_ups),
            export_bytes_per_second: BytesPerSecond::of(exported_bytes, elapsed).0,
            ..Report::default()
        };
        let outcomes = viewers.iter().chain(&cameras).chain(&exports);
        for error in outcomes.flat_map(|outcome| &outcome.error) {
            // Errors are grouped by their first clause, since the rest differs from client to client.
            let message = error.to_string();
            report.count_cause(message.split([':', ',', ';']).next().unwrap_or_default());
        }
        report
    }
}

/// Starts a client as a task that is aborted if its handle is dropped.
fn spawn(client: impl Future<Output = Outcome> + Send + 'static) -> AbortOnDropHandle<Outcome> {
    AbortOnDropHandle::new(tokio::spawn(client))
}

/// Waits for all `tasks` to finish.
async fn join(tasks: Vec<AbortOnDropHandle<Outcome>>) -> Vec<Outcome> {
    let joined = join_all(tasks).await;
    joined
        .into_iter()
        .map(|outcome| outcome.expect("no client panics"))
        .collect()
}

/// Counts how many clients were admitted, refused, stalled, and ended by an error.
fn tally<'a>(outcomes: impl Iterator<Item = &'a Outcome> + Clone) -> StreamCounts {
    let count = |is: &dyn Fn(&Outcome) -> bool| {
        outcomes.clone().filter(|outcome| is(outcome)).count() as u32
    };
    let is_refused = |outcome: &Outcome| {
        !outcome.is_admitted && outcome.error.as_ref().map(Error::kind) == Some(ErrorKind::Refused)
    };
    StreamCounts {
        admitted: count(&|outcome| outcome.is_admitted),
        refused: count(&is_refused),
        stalled: count(&|outcome| outcome.has_stalled),
        ended: count(&|outcome| outcome.error.is_some() && !is_refused(outcome)),
    }
}
