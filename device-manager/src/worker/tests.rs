//! The worker in virtual time, on an emulated disk that takes as long as a real one.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures::StreamExt;
use futures::future::join_all;
use stagger_model::device::profile::Profile;
use stagger_model::lifecycle::deletion::Claimant;
use stagger_model::sched::schedule::ViewerSchedule;
use stagger_model::sched::timing::Timetable;
use stagger_model::types::units::MIB;
use stagger_model::{BlockNumber, BytesPerSecond, GrantId, StreamId, WallTime};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};

use super::{AdmittedPush, ReadRequest, Reply, SharedRead, WriteClass, *};
use crate::device::Sectors;
use crate::device::emulated::Emulated;
use crate::format::superblock::{Geometry, Superblock};
use crate::store::tests::{ANY_RATE, formatted, fragment, strand};

/// With runs of four blocks, a viewer takes about a ninth of the disk.
const BLOCK_BYTES: usize = 100_000;
const RATE: BytesPerSecond = BytesPerSecond(1_000_000);

struct Timed {
    device: Metered<Emulated>,
    slowdown: Rc<Cell<u32>>,
}

impl Timed {
    async fn take_time<T>(&self, done: T) -> T {
        sleep(self.device.take_predicted() * self.slowdown.get()).await;
        done
    }
}

impl Device for Timed {
    fn size(&self) -> u64 {
        self.device.size()
    }

    async fn read(&self, offset: u64, length: usize, buffer: BytesMut) -> io::Result<BytesMut> {
        self.take_time(self.device.read(offset, length, buffer).await)
            .await
    }

    async fn write(&self, offset: u64, data: impl Into<Sectors>) -> io::Result<()> {
        self.take_time(self.device.write(offset, data).await).await
    }

    async fn flush(&self) -> io::Result<()> {
        self.take_time(self.device.flush().await).await
    }
}

struct Rig {
    platter: Emulated,
    slowdown: Rc<Cell<u32>>,
    commands: mpsc::Sender<Command>,
    status: watch::Receiver<DiskStatus>,
}

/// Runs `test` beside a worker whose disk holds `clips` takes of a minute each.
async fn with_clips(clips: u64, test: impl AsyncFnOnce(&Rig)) {
    let platter = formatted(Geometry::for_size(256 * MIB));
    let slowdown = Rc::new(Cell::new(1));
    let superblock = Superblock::read(&platter).await.unwrap().unwrap().0;
    let profile = Profile::hard_disk(RATE, RATE);
    let timed = Timed {
        device: Metered::new(platter.clone(), profile.clone()),
        slowdown: slowdown.clone(),
    };
    let mut store = Store::open(Metered::new(timed, profile), superblock, 1, Instant::now())
        .await
        .unwrap();
    for strand in (0..clips).map(strand) {
        for number in 0..60 {
            store.stage(
                &strand,
                fragment(&strand, number, BLOCK_BYTES),
                Claimant::Other,
                Instant::now(),
            );
        }
    }
    store.drain(Instant::now()).await.unwrap();

    let (commands, mut receiver) = mpsc::channel(256);
    let (sender, status) = watch::channel(DiskStatus::default());
    let rig = Rig {
        platter,
        slowdown,
        commands,
        status,
    };
    tokio::select! {
        outcome = Worker::new(store, Pool::default(), sender).run(&mut receiver) => panic!("the worker ended: {outcome:?}"),
        () = test(&rig) => {}
    }
}

impl Rig {
    async fn request<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> T {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.unwrap();
        answer.await.unwrap().unwrap()
    }

    /// Plays a clip as a push does, from `start` seconds on. Returns false if it is shed.
    async fn watch(&self, grant: u64, clip: u64, start: f64) -> bool {
        sleep(Duration::from_secs_f64(start)).await;
        let admitted = WallTime(grant as i64);
        let interval = Duration::from_secs(1);
        let viewer = Arc::new(AdmittedPush {
            grant: GrantId(grant),
            admitted,
            interval,
            shed: Default::default(),
        });
        let began = Instant::now();
        let mut schedule = ViewerSchedule::new(
            monotonic_now(),
            Timetable {
                first: 0.0,
                step: 1.0,
            },
            1,
        );
        let runs = (0..15).map(|lap| {
            let need = schedule.next_run(lap, lap * 4..lap * 4 + 4);
            let viewer = viewer.clone();
            async move {
                sleep_until(instant_of(need.release())).await;
                let range = BlockNumber(lap * 4)..BlockNumber(lap * 4 + 4);
                let blocks = Blocks {
                    stream: StreamId(clip),
                    strand: strand(clip).id,
                    range,
                };
                let request = |reply| {
                    Command::Read(ReadRequest {
                        blocks,
                        admitted: Some((need, viewer)),
                        is_repair: false,
                        avoids_bank: false,
                        reply,
                    })
                };
                let mut read: SharedRead = self.request(request).await;
                assert!(
                    read.wait_for(|read| read.len() == 4)
                        .await
                        .unwrap()
                        .iter()
                        .all(|block| block.1.is_ok())
                );
                sleep_until(began + interval * 4 * (lap as u32 + 1)).await;
            }
        });
        viewer
            .shed
            .run_until_cancelled(join_all(runs))
            .await
            .is_some()
    }

    /// Records for a minute, and returns the longest wait for an acknowledgement.
    async fn record(&self) -> Duration {
        let block = async |number| {
            sleep(Duration::from_secs(number)).await;
            let strand = strand(99);
            let sent = Instant::now();
            let fragments = vec![fragment(&strand, number, BLOCK_BYTES / 10)];
            self.request(|reply| Command::Put {
                strand,
                fragments,
                write_class: WriteClass::Live,
                room: ANY_RATE,
                reply,
            })
            .await;
            sent.elapsed()
        };
        join_all((0..60).map(block))
            .await
            .into_iter()
            .max()
            .unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn viewers_at_the_same_place_share_one_read() {
    with_clips(1, async |rig| {
        let before = rig.platter.bytes_read();
        let viewers = join_all((0..40).map(|grant| rig.watch(grant, 0, grant as f64 * 0.05))).await;
        assert!(viewers.iter().all(|&finished| finished));
        assert!(rig.platter.bytes_read() - before < 62 * BLOCK_BYTES as u64);
        assert_eq!(rig.status.borrow().load.missed_deadlines, 0);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_slows_ends_its_newest_viewers_and_keeps_recording() {
    // At half its speed the disk has time for four, and may shed a further one to catch up.
    for (slowdown, expected) in [(1, 6..=6), (2, 3..=4)] {
        with_clips(6, async |rig| {
            let viewers = join_all((0..6).map(|grant| rig.watch(grant, grant, grant as f64 * 2.5)));
            let slow = async {
                sleep(Duration::from_secs(25)).await;
                rig.slowdown.set(slowdown);
            };
            let (viewers, longest, ()) = tokio::join!(viewers, rig.record(), slow);
            let kept = viewers.iter().take_while(|&&finished| finished).count();
            assert!(
                expected.contains(&kept) && !viewers[kept..].contains(&true),
                "{viewers:?}"
            );
            assert!(longest < Duration::from_millis(1600), "{longest:?}");
            let status = rig.status.borrow();
            assert_eq!(status.load.shed_viewers, 6 - kept as u64);
            assert!(slowdown > 1 || status.load.missed_deadlines == 0);
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_is_faster_than_real_time_gets_only_the_spare_time() {
    with_clips(6, async |rig| {
        let viewers = join_all((0..6).map(|grant| rig.watch(grant, grant, grant as f64 * 2.5)));
        let strand = strand(99);
        let stored = Cell::new(0);
        let flood = futures::stream::iter(0..).for_each_concurrent(64, async |number| {
            let strand = strand.clone();
            let fragments = vec![fragment(&strand, number, BLOCK_BYTES)];
            rig.request(|reply| Command::Put {
                strand,
                fragments,
                write_class: WriteClass::Backfill,
                room: ANY_RATE,
                reply,
            })
            .await;
            stored.set(stored.get() + 1);
        });
        tokio::select! {
        viewers = viewers => assert_eq!(viewers, [true; 6]),
        () = flood => unreachable!(),
        }
        assert!(
            stored.get() > 80 && rig.status.borrow().load.missed_deadlines == 0,
            "{stored:?}"
        );
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn every_missed_deadline_is_counted() {
    with_clips(1, async |rig| {
        // A first read is due within a second, and takes four.
        rig.slowdown.set(40);
        tokio::select! {
            _ = rig.watch(0, 0, 0.0) => {}
            () = sleep(Duration::from_secs(17)) => {}
        }
        assert!(
            rig.status.borrow().load.missed_deadlines >= 2
                && rig.status.borrow().load.overloaded_at.is_some()
        );
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn rot_is_found_unasked_and_at_a_pace_of_one_pass_a_month() {
    with_clips(1, async |rig| {
        let mark = &fragment(&strand(0), 5, BLOCK_BYTES).payload[5000..5008];
        rig.platter.corrupt(rig.platter.find(mark)[0]);
        let began = Instant::now();
        rig.status
            .clone()
            .wait_for(|status| status.damage.unrepaired_blocks == 1)
            .await
            .unwrap();
        // A run is a 630th of the disk, and so takes 69 minutes.
        assert!(
            (70..100).contains(&(began.elapsed().as_secs() / 60)),
            "{:?}",
            began.elapsed()
        );
    })
    .await;
}
