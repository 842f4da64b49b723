//! A load for a real cluster: cameras, viewers and exports, through the client library.

mod clients;
mod source;

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use stagger_model::bank::Skew;
use stagger_model::plan::report::{Percentiles, Report, Tally};
use stagger_presentation_client::{
    BytesPerSecond, Client, Error, ErrorKind, Redundancy, Transport,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::clients::Outcome;
use crate::source::SyntheticSource;

/// Enough imports at once to keep a disk busy while each waits for its commit.
const IMPORTERS: usize = 3;

#[derive(Clone, Debug)]
pub struct Load {
    pub cameras: u32,
    pub viewers: u32,
    /// The clips that they watch, and how they choose among those.
    pub clips: u32,
    pub popularity: Option<Skew>,
    /// Each has a clip of its own.
    pub exports: u32,
    pub rate: BytesPerSecond,
    pub redundancy: Option<Redundancy>,
    /// How long each viewer watches.
    pub length: Duration,
    pub per_second: f64,
    pub transport: Transport,
    /// What the names of its streams begin with.
    pub prefix: String,
}

impl Load {
    fn clip(&self, number: u32) -> String {
        format!("{}-clip-{number}", self.prefix)
    }

    fn clips(&self) -> impl Iterator<Item = String> {
        (0..self.clips + self.exports).map(|number| self.clip(number))
    }

    /// The clip of the viewer with this number, and whether it is a popular one. Each kind is taken in turn.
    fn choice(&self, viewer: u32) -> (u32, bool) {
        let Some(skew) = self.popularity.filter(|_| self.clips > 1) else {
            return (viewer % self.clips, false);
        };
        let popular =
            ((f64::from(self.clips) * skew.footage).round() as u32).clamp(1, self.clips - 1);
        let [before, with] =
            [viewer, viewer + 1].map(|count| (f64::from(count) * skew.viewers).round() as u32);
        match before < with {
            true => (before % popular, true),
            false => (popular + (viewer - before) % (self.clips - popular), false),
        }
    }

    fn feeds(&self) -> impl Iterator<Item = String> {
        (0..self.cameras).map(|number| format!("{}-camera-{number}", self.prefix))
    }

    /// Until the last viewer is done.
    pub fn duration(&self) -> Duration {
        self.length + self.arrival(self.viewers)
    }

    fn arrival(&self, viewer: u32) -> Duration {
        Duration::from_secs_f64(f64::from(viewer) / self.per_second)
    }

    /// What it stores, counting one copy.
    pub fn bytes(&self) -> u64 {
        let clips = self.length.saturating_mul(self.clips + self.exports);
        self.rate
            .bytes_in(clips.saturating_add(self.duration().saturating_mul(self.cameras)))
    }

    /// Stores the footage that viewers and exports will read, calling `imported` after each clip.
    pub async fn prepare(&self, client: &Client, imported: impl Fn()) -> Result<(), Error> {
        let source = SyntheticSource::new(self.rate, self.redundancy);
        let importer = async |first| {
            for name in self.clips().skip(first).step_by(IMPORTERS) {
                clients::import(client, name, &source, self.length).await?;
                imported();
            }
            Ok(())
        };
        try_join_all((0..IMPORTERS).map(importer)).await.map(drop)
    }

    /// `connect` gives each camera, viewer and export its own connections, as real ones have. The
    /// viewers of each `pass` are others than those before.
    pub async fn run(&self, pass: u32, connect: impl Fn() -> Client) -> Report {
        let (source, over, began) = (
            SyntheticSource::new(self.rate, self.redundancy),
            CancellationToken::new(),
            Instant::now(),
        );
        let spawn = AbortOnDropHandle::new;
        let camera = |name| {
            spawn(tokio::spawn(clients::camera(
                connect(),
                name,
                source.clone(),
                over.clone(),
            )))
        };
        let cameras: Vec<_> = self.feeds().map(camera).collect();
        let export = |name| spawn(tokio::spawn(clients::export(connect(), name, over.clone())));
        let exports: Vec<_> = self.clips().skip(self.clips as usize).map(export).collect();
        let choice = |number| self.choice(pass * self.viewers + number);
        let viewer = |number| {
            let name = self.clip(choice(number).0);
            spawn(tokio::spawn(clients::viewer(
                connect(),
                name,
                self.transport,
                began + self.arrival(number),
            )))
        };
        let viewers = join_all((0..self.viewers).map(viewer).collect::<Vec<_>>()).await;
        tokio::time::sleep_until(began + self.length).await;
        over.cancel();
        let took = began.elapsed();

        let mut report = Report::default();
        let finish = |joined: Vec<Result<Outcome, _>>| {
            joined
                .into_iter()
                .map(|run| run.expect("no actor panics"))
                .collect::<Vec<_>>()
        };
        let (viewers, cameras, exports) = (
            finish(viewers),
            finish(join_all(cameras).await),
            finish(join_all(exports).await),
        );
        (report.viewers, report.cameras) = (tally(viewers.iter()), tally(cameras.iter()));
        let others = (0..)
            .zip(&viewers)
            .filter(|(number, _)| !choice(*number).1)
            .map(|(_, run)| run);
        report.other_viewers = self.popularity.map(|_| tally(others));
        report.start_up_seconds = Percentiles::seconds(
            &viewers
                .iter()
                .filter_map(|run| run.start_up)
                .collect::<Vec<_>>(),
        );
        report.export_bytes_per_second =
            BytesPerSecond::of(exports.iter().map(|run| run.bytes).sum(), took).0;
        for error in [viewers, cameras, exports]
            .iter()
            .flatten()
            .flat_map(|run| &run.error)
        {
            // What follows the cause is particular to each.
            report.count_cause(
                error
                    .to_string()
                    .split([':', ',', ';'])
                    .next()
                    .unwrap_or_default(),
            );
        }
        report
    }
}

fn tally<'a>(runs: impl Iterator<Item = &'a Outcome> + Clone) -> Tally {
    let count = |is: &dyn Fn(&Outcome) -> bool| runs.clone().filter(|run| is(run)).count() as u32;
    let is_refused = |run: &Outcome| {
        !run.is_admitted && run.error.as_ref().map(Error::kind) == Some(ErrorKind::Refused)
    };
    Tally {
        admitted: count(&|run| run.is_admitted),
        refused: count(&is_refused),
        stalled: count(&|run| run.has_stalled),
        ended: count(&|run| run.error.is_some() && !is_refused(run)),
    }
}
