use super::*;
use crate::WallTime;
use crate::device::profile::tests::disk;

fn seconds(seconds: f64) -> MonoTime {
    Duration::from_secs_f64(seconds)
}

fn job(class: IoClass, place: f64, due: f64) -> Option<Job> {
    Some(Job {
        class,
        place: DiskPosition(place),
        bytes: 40 * MIB,
        due: seconds(due),
    })
}

fn order(rounds: &mut Rounds<u32>, now: f64) -> Vec<u32> {
    let io = || {
        rounds
            .next(seconds(now))
            .inspect(|io| rounds.set(io.key, None))
    };
    std::iter::from_fn(io).map(|io| io.key).collect()
}

#[test]
fn classes_go_in_order_and_each_round_is_one_sweep_of_writes_then_reads() {
    let mut rounds = Rounds::new(disk(), seconds(100.0));
    let jobs = [
        job(IoClass::Recording, 0.9, 100.0),
        job(IoClass::FirstRead, 0.8, 100.0),
        job(IoClass::Playback, 0.7, 101.5),
        job(IoClass::Recording, 0.2, 104.0),
        job(IoClass::Recording, 0.3, 103.0),
        job(IoClass::Playback, 0.4, 103.9),
        job(IoClass::Playback, 0.6, 103.1),
        job(IoClass::Playback, 0.1, 103.5),
        job(IoClass::Playback, 0.5, 104.0),
        job(IoClass::BestEffort, 0.9, 90.0),
        job(IoClass::BestEffort, 0.1, 95.0),
        job(IoClass::Background, 0.1, 80.0),
    ];
    // Keys that say nothing of the order.
    let key = |at: usize| at as u32 * 5 % 12;
    for (at, job) in jobs.into_iter().enumerate() {
        rounds.set(key(at), job);
    }
    assert_eq!(
        order(&mut rounds, 100.0),
        (0..12).map(key).collect::<Vec<_>>()
    );
}

#[test]
fn a_read_for_an_earlier_round_overtakes_one_that_was_begun_but_one_for_the_same_does_not() {
    let mut rounds = Rounds::new(disk(), seconds(0.0));
    rounds.set(1, job(IoClass::Playback, 0.5, 9.5));
    rounds.next(seconds(0.0));
    rounds.set(2, job(IoClass::Playback, 0.5, 9.0));
    rounds.set(3, job(IoClass::Playback, 0.5, 4.0));
    assert_eq!(order(&mut rounds, 0.0), [3, 1, 2]);
}

#[test]
fn a_backlog_has_each_read_from_when_it_is_due() {
    let mut rounds = Rounds::new(disk(), seconds(0.0));
    rounds.set(1, job(IoClass::Playback, 0.99, 3.0));
    rounds.set(2, job(IoClass::Playback, 0.99, 7.1));
    rounds.set(3, job(IoClass::BestEffort, 0.99, 0.0));
    let backlog = rounds.backlog(seconds(0.0));
    // 40 MiB at 110 MB/s, a whole stroke and a whole rotation.
    let millis =
        [2.7, 3.0, 7.0, 7.1, 60.0].map(|time| backlog.due_within(seconds(time)).as_millis());
    assert_eq!(millis, [0, 404, 404, 809, 809]);
}

#[test]
fn a_first_read_overtakes_a_long_one_which_then_goes_on() {
    let mut rounds = Rounds::new(disk(), seconds(0.0));
    rounds.set(1, job(IoClass::Playback, 0.5, 9.0));
    assert_eq!(
        rounds.next(seconds(0.0)),
        Some(IoSlice {
            key: 1,
            bytes: 2_651_428
        })
    );
    rounds.set(2, job(IoClass::Playback, 0.6, 9.0));
    rounds.set(3, job(IoClass::FirstRead, 0.9, 0.0));
    assert_eq!(order(&mut rounds, 0.0), [3, 1, 2]);
}

#[test]
fn the_lower_classes_get_their_shares_of_a_disk_that_is_never_idle() {
    let mut rounds = Rounds::new(disk(), seconds(0.0));
    rounds.set(1, job(IoClass::BestEffort, 0.5, 0.0));
    rounds.set(2, job(IoClass::Background, 0.5, 0.0));
    let mut ios = [0; 3];
    for io in 0..10_000 {
        let began = seconds(f64::from(io) * 0.02);
        let ended = seconds(f64::from(io + 1) * 0.02);
        rounds.set(0, None);
        rounds.set(0, job(IoClass::Playback, 0.5, 1e6));
        let key = rounds.next(began).unwrap().key;
        rounds.done(
            rounds.job(key).unwrap().class,
            IoTiming {
                predicted: ended - began,
                began,
                ended,
            },
        );
        ios[key as usize] += 1;
    }
    assert!(
        (390..=410).contains(&ios[1]) && (95..=105).contains(&ios[2]),
        "{ios:?}"
    );
}

#[test]
fn as_a_disk_slows_background_yields_then_exports_then_the_newest_viewers() {
    let outcome = |slowdown: f64| {
        let mut rounds = Rounds::new(disk(), seconds(0.0));
        for io in 0..2000 {
            let began = seconds(f64::from(io) * 0.05);
            let ended = seconds(f64::from(io + 1) * 0.05);
            rounds.done(
                IoClass::Playback,
                IoTiming {
                    predicted: seconds(0.05 / slowdown),
                    began,
                    ended,
                },
            );
        }
        for viewer in 0..20 {
            let job = job(IoClass::Playback, 0.0, 108.0);
            let share = rounds.cost(&job.unwrap()).as_secs_f64() / 8.0;
            rounds.set(viewer, job);
            rounds.set_viewer(
                GrantId(viewer),
                Some(ViewerLoad {
                    admitted: WallTime(viewer as i64),
                    share,
                }),
            );
        }
        let shed: Vec<_> = rounds
            .review(seconds(100.0))
            .iter()
            .map(|grant| grant.0)
            .collect();
        (rounds.pressure(), shed)
    };
    assert_eq!(outcome(1.0), (Pressure::None, vec![]));
    assert_eq!(outcome(2.15), (Pressure::BackgroundYields, vec![]));
    assert_eq!(outcome(2.3), (Pressure::BestEffortYields, vec![]));
    assert_eq!(
        outcome(2.8),
        (Pressure::BestEffortYields, vec![19, 18, 17, 16, 15, 14])
    );
}
