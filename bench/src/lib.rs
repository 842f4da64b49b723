//! A load for a real cluster: cameras, viewers and exports, through the client library.

mod actors;
mod film;

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use stagger_model::report::{Percentiles, Report, Tally};
use stagger_presentation_client::{
    BytesPerSecond, Client, Error, ErrorKind, Redundancy, Transport,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::actors::Run;
use crate::film::Film;

/// Enough imports at once to keep a disk busy while each waits for its commit.
const IMPORTERS: usize = 3;

#[derive(Clone, Debug)]
pub struct Load {
    pub cameras: u32,
    /// Each watches footage of its own, and so does each export.
    pub viewers: u32,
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
    fn clips(&self) -> impl Iterator<Item = String> {
        (0..self.viewers + self.exports).map(|number| format!("{}-clip-{number}", self.prefix))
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
        let clips = self.length.saturating_mul(self.viewers + self.exports);
        self.rate.bytes_in(clips.saturating_add(self.duration().saturating_mul(self.cameras)))
    }

    /// Stores the footage that viewers and exports will read, calling `imported` after each clip.
    pub async fn prepare(&self, client: &Client, imported: impl Fn()) -> Result<(), Error> {
        let film = Film::new(self.rate, self.redundancy);
        let importer = async |first| {
            for name in self.clips().skip(first).step_by(IMPORTERS) {
                actors::import(client, name, &film, self.length).await?;
                imported();
            }
            Ok(())
        };
        try_join_all((0..IMPORTERS).map(importer)).await.map(drop)
    }

    /// `connect` gives each camera, viewer and export its own connections, as real ones have.
    pub async fn run(&self, connect: impl Fn() -> Client) -> Report {
        let (film, over, began) =
            (Film::new(self.rate, self.redundancy), CancellationToken::new(), Instant::now());
        let spawn = AbortOnDropHandle::new;
        let camera =
            |name| spawn(tokio::spawn(actors::camera(connect(), name, film.clone(), over.clone())));
        let cameras: Vec<_> = self.feeds().map(camera).collect();
        let export = |name| spawn(tokio::spawn(actors::export(connect(), name, over.clone())));
        let exports: Vec<_> = self.clips().skip(self.viewers as usize).map(export).collect();
        let viewer = |(number, name)| {
            spawn(tokio::spawn(actors::viewer(
                connect(),
                name,
                self.transport,
                began + self.arrival(number),
            )))
        };
        let viewers =
            join_all((0..self.viewers).zip(self.clips()).map(viewer).collect::<Vec<_>>()).await;
        tokio::time::sleep_until(began + self.length).await;
        over.cancel();
        let took = began.elapsed();

        let mut report = Report::default();
        let finish = |joined: Vec<Result<Run, _>>| {
            joined.into_iter().map(|run| run.expect("no actor panics")).collect::<Vec<_>>()
        };
        let (viewers, cameras, exports) =
            (finish(viewers), finish(join_all(cameras).await), finish(join_all(exports).await));
        (report.viewers, report.cameras) = (tally(&viewers), tally(&cameras));
        report.start_up_seconds = Percentiles::seconds(
            &viewers.iter().filter_map(|run| run.start_up).collect::<Vec<_>>(),
        );
        report.export_bytes_per_second =
            BytesPerSecond::of(exports.iter().map(|run| run.bytes).sum(), took).0;
        for error in [viewers, cameras, exports].iter().flatten().flat_map(|run| &run.error) {
            // What follows the cause is particular to each.
            report.count_cause(error.to_string().split([':', ',', ';']).next().unwrap_or_default());
        }
        report
    }
}

fn tally(runs: &[Run]) -> Tally {
    let count = |is: &dyn Fn(&Run) -> bool| runs.iter().filter(|run| is(run)).count() as u32;
    let is_refused = |run: &Run| {
        !run.is_admitted && run.error.as_ref().map(Error::kind) == Some(ErrorKind::Refused)
    };
    Tally {
        admitted: count(&|run| run.is_admitted),
        refused: count(&is_refused),
        stalled: count(&|run| run.has_stalled),
        ended: count(&|run| run.error.is_some() && !is_refused(run)),
    }
}
