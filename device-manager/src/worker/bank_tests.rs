//! The worker with a bank, on emulated devices and in virtual time.

use std::cell::RefCell;
use std::sync::Arc;

use futures::future::join_all;
use stagger_model::bank::CacheLayout;
use stagger_model::device::profile::Profile;
use stagger_model::sched::schedule::ViewerSchedule;
use stagger_model::sched::timing::Timetable;
use stagger_model::types::units::MIB;
use stagger_model::{BlockNumber, GapReason, GrantId, StreamId, WallTime};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{AdmittedPush, Directives, ReadRequest, Reply, WriteClass, *};
use crate::bank::{BankDevice, BankRegistry, BankSettings, BankThread, FragmentSource};
use crate::device::emulated::Emulated;
use crate::format::Fragment;
use crate::format::superblock::{Geometry, Superblock};
use crate::store::tests::{ANY_RATE, formatted, fragment, strand};

const BYTES: usize = 30_000;

/// A disk, and then the devices of its bank.
fn hardware(banks: usize) -> Vec<Emulated> {
    (0..=banks)
        .map(|_| formatted(Geometry::for_size(64 * MIB)))
        .collect()
}

struct Rig {
    devices: Vec<Arc<BankDevice>>,
    commands: mpsc::Sender<Command>,
    status: watch::Receiver<DiskStatus>,
}

/// Runs `test` beside a worker. Returns false if the disk fails first.
async fn run(hardware: &[Emulated], layout: CacheLayout, test: impl AsyncFnOnce(&Rig)) -> bool {
    let superblock = async |device: &Emulated| Superblock::read(device).await.unwrap().unwrap().0;
    let registry = BankRegistry::default();
    let mut devices = Vec::new();
    let mut threads = Vec::new();
    for bank in &hardware[1..] {
        let Ok((device, thread)) = BankDevice::open(
            bank.clone(),
            superblock(bank).await,
            Profile::mems_g3(),
            0.5,
        )
        .await
        else {
            return false;
        };
        registry.lock().threads.push(BankThread::of(device.clone()));
        devices.push(device);
        threads.push(thread);
    }
    registry.lock().settings = BankSettings {
        layout,
        ..Default::default()
    };
    let disk = Metered::new(hardware[0].clone(), Profile::mems_g3());
    let Ok(store) = Store::open(
        disk,
        superblock(&hardware[0]).await,
        hardware[0].operations(),
        Instant::now(),
    )
    .await
    else {
        return false;
    };
    let (commands, mut receiver) = mpsc::channel(256);
    let (sender, status) = watch::channel(DiskStatus::default());
    let rig = Rig {
        devices,
        commands,
        status,
    };
    let worker = Worker::new(store, registry.pool(Default::default()), sender);
    let banks = async {
        join_all(threads).await;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        _ = worker.run(&mut receiver) => false,
        () = banks => unreachable!(),
        () = test(&rig) => true,
    }
}

impl Rig {
    async fn request<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> T {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.unwrap();
        answer.await.unwrap().unwrap()
    }

    /// One block a second of each camera, each noted once it is acknowledged.
    async fn record(
        &self,
        cameras: u64,
        blocks: std::ops::Range<u64>,
        acknowledged: &RefCell<Vec<(u64, u64)>>,
    ) {
        let camera = async |camera| {
            for number in blocks.clone() {
                let strand = strand(camera);
                let fragments = vec![fragment(&strand, number, BYTES)];
                self.request(|reply| Command::Put {
                    strand,
                    fragments,
                    write_class: WriteClass::Live,
                    room: ANY_RATE,
                    reply,
                })
                .await;
                acknowledged.borrow_mut().push((camera, number));
                sleep(Duration::from_millis(900 + 30 * camera)).await;
            }
        };
        join_all((1..=cameras).map(camera)).await;
    }

    /// A block, as a push gets it a moment after it was read.
    async fn find(
        &self,
        camera: u64,
        number: u64,
        is_viewer: bool,
    ) -> Result<FragmentSource, GapReason> {
        let blocks = Blocks {
            stream: StreamId(camera),
            strand: strand(camera).id,
            range: BlockNumber(number)..BlockNumber(number + 1),
        };
        let viewer = Arc::new(AdmittedPush {
            grant: GrantId(camera),
            admitted: WallTime(0),
            interval: Duration::from_secs(1),
            shed: Default::default(),
        });
        let need = ViewerSchedule::new(
            monotonic_now(),
            Timetable {
                first: 0.0,
                step: 1.0,
            },
            1,
        )
        .next_run(0, 0..1);
        let admitted = is_viewer.then(|| (need, viewer.clone()));
        let mut read = self
            .request(|reply| {
                Command::Read(ReadRequest {
                    blocks,
                    admitted,
                    is_repair: false,
                    avoids_bank: false,
                    reply,
                })
            })
            .await;
        let _ = read.wait_for(|read| !read.is_empty()).await;
        sleep(Duration::from_millis(1)).await;
        read.borrow()[0].1.clone()
    }

    async fn read(&self, camera: u64, number: u64) -> Result<Fragment, GapReason> {
        self.find(camera, number, false).await?.load().await
    }

    async fn assert_has(&self, blocks: &[(u64, u64)], what: &str) {
        for &(camera, number) in blocks {
            assert!(
                self.read(camera, number).await == Ok(fragment(&strand(camera), number, BYTES)),
                "{what}: block {number} of camera {camera}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_acknowledged_block_survives_a_power_cut_at_any_write_of_the_disk_or_the_bank() {
    for victim in 0..2 {
        for cut in 0.. {
            let hardware = hardware(2);
            let acknowledged = RefCell::default();
            let mut is_intact = false;
            hardware[victim].fail_after(cut);
            run(&hardware, CacheLayout::Striped, async |rig| {
                let failed = async {
                    while !rig.devices[0].is_closed() {
                        sleep(Duration::from_millis(20)).await;
                    }
                };
                tokio::select! {
                    () = rig.record(3, 0..14, &acknowledged) => is_intact = true,
                    () = failed => {}
                }
            })
            .await;
            for (device, seed) in hardware.iter().zip(cut..) {
                device.power_cycle(seed);
            }
            let acknowledged = acknowledged.take();
            let what = format!("device {victim}, cut {cut}");
            assert!(
                run(&hardware, CacheLayout::Striped, async |rig| rig
                    .assert_has(&acknowledged, &what)
                    .await)
                .await
            );
            if is_intact {
                assert!(cut > 15, "{what}");
                break;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_disk_writes_each_block_once_each_stream_is_on_one_device_and_the_journal_is_freed() {
    let hardware = hardware(2);
    let copies = |device: &Emulated, camera, number| {
        device
            .find(&fragment(&strand(camera), number, BYTES).payload[9000..9006])
            .len()
    };
    run(&hardware, CacheLayout::Striped, async |rig| {
        rig.record(2, 0..3, &RefCell::default()).await;
        assert!(matches!(
            rig.find(1, 2, false).await,
            Ok(FragmentSource::OnBank(_))
        ));
        let homes = [1, 2].map(|camera| {
            [1, 2].map(|bank| {
                (0..3)
                    .map(|number| copies(&hardware[bank], camera, number))
                    .sum::<usize>()
            })
        });
        assert!(
            homes == [[3, 0], [0, 3]] || homes == [[0, 3], [3, 0]],
            "{homes:?}"
        );
        sleep(Duration::from_secs(20)).await;
        assert!((0..3).all(|number| copies(&hardware[0], 1, number) == 1));
        assert!(rig.devices.iter().all(|device| device.any_owner().is_none()
            && device.buffered_bytes() == 0
            && device.cached_bytes() == 0));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_bank_that_fails_costs_only_what_it_alone_held_and_gives_that_back_when_it_returns() {
    let hardware = hardware(1);
    let acknowledged = RefCell::default();
    run(&hardware, CacheLayout::Striped, async |rig| {
        rig.record(1, 0..6, &acknowledged).await;
        hardware[1].fail_after(0);
        rig.record(1, 6..30, &acknowledged).await;
        for number in 0..30 {
            assert_eq!(
                rig.read(1, number).await.err(),
                (4..6).contains(&number).then_some(GapReason::Missing),
                "{number}"
            );
        }
        assert_eq!(rig.status.borrow().damage.lost_blocks, 2);
    })
    .await;
    hardware[1].power_cycle(0);
    let acknowledged = acknowledged.take();
    assert!(
        run(&hardware, CacheLayout::Striped, async |rig| rig
            .assert_has(&acknowledged, "afterwards")
            .await)
        .await
    );
}

#[tokio::test(start_paused = true)]
async fn an_erased_stream_does_not_come_back_from_the_bank() {
    let hardware = hardware(1);
    run(&hardware, CacheLayout::Striped, async |rig| {
        rig.record(2, 0..3, &RefCell::default()).await;
        rig.commands
            .send(Command::Directives(
                Directives {
                    erase: vec![StreamId(1)],
                    ..Default::default()
                }
                .into(),
            ))
            .await
            .unwrap();
        rig.status
            .clone()
            .wait_for(|status| !status.retention.erased.is_empty())
            .await
            .unwrap();
    })
    .await;
    for device in &hardware {
        device.power_cycle(0);
    }
    run(&hardware, CacheLayout::Striped, async |rig| {
        assert_eq!(
            (rig.read(1, 0).await.err(), rig.read(2, 0).await.err()),
            (Some(GapReason::Missing), None)
        );
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn erasing_is_not_done_until_a_bank_that_is_away_has_returned() {
    let hardware = hardware(1);
    let erase = async |rig: &Rig| {
        let directives = Directives {
            erase: vec![StreamId(1)],
            ..Default::default()
        };
        rig.commands
            .send(Command::Directives(directives.into()))
            .await
            .unwrap();
        sleep(Duration::from_secs(60)).await;
        !rig.status.borrow().retention.erased.is_empty()
    };
    let away = run(&hardware, CacheLayout::Striped, async |rig| {
        rig.record(1, 0..3, &RefCell::default()).await;
        sleep(Duration::from_secs(60)).await;
        rig.record(1, 3..6, &RefCell::default()).await;
        let is_on_disk = || {
            !hardware[0]
                .find(&fragment(&strand(1), 0, BYTES).payload[..16])
                .is_empty()
        };
        assert!(is_on_disk());
        rig.devices[0].fail("a test".into());
        assert!(!erase(rig).await && !is_on_disk());
    });
    assert!(away.await);
    hardware[1].power_cycle(0);
    let back = run(&hardware, CacheLayout::Striped, async |rig| {
        assert!(erase(rig).await);
        assert_eq!(rig.read(1, 2).await.err(), Some(GapReason::Missing));
        assert_eq!(rig.devices[0].any_owner(), None);
    });
    assert!(back.await);
}

#[tokio::test(start_paused = true)]
async fn disks_that_share_a_cache_each_count_on_their_part_of_it() {
    run(&hardware(2), CacheLayout::Striped, async |rig| {
        let registry = BankRegistry::default();
        registry
            .lock()
            .threads
            .extend(rig.devices.iter().cloned().map(BankThread::of));
        registry.lock().disks = ["a", "b", "c", "d"].map(Into::into).into();
        assert_eq!(
            registry.pool("c".into()).cache_bytes(),
            rig.devices[0].cache_bytes() / 2
        );
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn viewers_are_buffered_and_what_they_keep_reading_is_cached_in_either_layout() {
    for (layout, copies) in [(CacheLayout::Striped, 1), (CacheLayout::Replicated, 2)] {
        let hardware = hardware(2);
        run(&hardware, layout, async |rig| {
            rig.record(1, 0..8, &RefCell::default()).await;
            sleep(Duration::from_secs(20)).await;
            let watch = async || {
                let before = hardware[0].bytes_read();
                for number in 0..8 {
                    let found = rig.find(1, number, true).await.unwrap();
                    assert!(
                        found.on_bank().is_some()
                            && found.load().await == Ok(fragment(&strand(1), number, BYTES))
                    );
                    sleep(Duration::from_secs(1)).await;
                }
                (
                    hardware[0].bytes_read() - before,
                    rig.devices
                        .iter()
                        .map(|device| device.cached_bytes())
                        .collect::<Vec<_>>(),
                )
            };
            assert_eq!(watch().await.1, [0, 0]);
            for _ in 0..3 {
                watch().await;
            }
            assert_eq!(watch().await, (0, vec![copies * 4 * 65_536; 2]));
            let places = rig
                .request(|reply| {
                    Command::Query(Query::Places {
                        stream: StreamId(1),
                        from: WallTime::MIN,
                        to: WallTime::MAX,
                        reply,
                    })
                })
                .await;
            assert_eq!(
                places.cached,
                [(strand(1).id, BlockNumber(0)..BlockNumber(8))]
            );

            rig.devices[0].fail("a test".into());
            rig.assert_has(
                &Vec::from_iter((0..8).map(|number| (1, number))),
                "with a device gone",
            )
            .await;
        })
        .await;
    }
}
