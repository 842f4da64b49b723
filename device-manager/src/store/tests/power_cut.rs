//! Cuts the power at every write and every flush of a workload that does all that a disk does.

use super::*;

const CAMERAS: u64 = 4;
const SECONDS: u64 = 56;
const ERASED: u64 = 3;

/// What happened before the workload ended, or the disk died.
#[derive(Default)]
struct History {
    acknowledged: Acknowledged,
    erased: bool,
    compacted: bool,
}

async fn workload(store: &mut Store<Emulated>, history: &mut History) -> Result<(), Error> {
    let mut random = fastrand::Rng::with_seed(1);
    let start = Instant::now();
    let mut erasing = None;
    for second in 0..SECONDS {
        let now = start + Take::PERIOD * second as u32;
        let sending = (1..=CAMERAS).filter(|&camera| camera != ERASED || second < 10);
        let frame = |camera| {
            let strand = strand(camera);
            let fragment = fragment(
                &strand,
                second + camera,
                random.usize(1..8000 * camera as usize),
            );
            (strand, fragment)
        };
        let batch: Vec<_> = sending.map(frame).collect();
        store.journal(&batch, now).await?;
        history.acknowledged.extend(
            batch
                .into_iter()
                .map(|(t, f)| ((t.take.id.0, f.info.number.0), f)),
        );

        let clip = strand(100 + second);
        let imported = (second % 3 == 0).then(|| fragment(&clip, 0, random.usize(1..30_000)));
        for fragment in imported.iter() {
            store.stage(&clip, fragment.clone(), Claimant::Live, now);
        }
        while let Some(run) = due_run(store, now) {
            let mut cursor = store.begin_write(run).await?;
            while !store.continue_write(&mut cursor, 32 << 10, now).await? {}
        }
        if second == 12 {
            history
                .acknowledged
                .retain(|&(strand, _), _| strand != ERASED);
            erasing = Some(store.begin_erase());
        }
        if let Some(began) = erasing.filter(|_| !history.erased) {
            history.erased = store.erase(StreamId(ERASED), began).await?;
        }
        store.close_idle_extent(now).await?;
        if store.wants_compaction() {
            store.compact(16 << 10).await?;
            history.compacted |= !store.moves.is_empty();
        }
        if imported.is_some() || random.bool() {
            store.commit().await?;
            history
                .acknowledged
                .extend(imported.map(|fragment| ((clip.take.id.0, 0), fragment)));
        }
    }
    Ok(())
}

/// What was acknowledged, less what the disk had deleted as its oldest footage. That can only be
/// the start of a strand, and nothing recent.
fn owed(store: &mut Store<Emulated>, history: &History) -> Acknowledged {
    let newest = history
        .acknowledged
        .keys()
        .filter(|key| key.0 == 1)
        .map(|key| key.1)
        .max();
    let mut owed = history.acknowledged.clone();
    owed.retain(|&(strand, number), _| {
        let kept = listed(store, strand)
            .first()
            .is_some_and(|first| first.0 <= number);
        let second = if strand < 100 { number } else { strand - 100 };
        assert!(
            kept || Some(second + 12) < newest,
            "block {number} of strand {strand} went too soon"
        );
        kept
    });
    owed
}

fn assert_recovers(device: &Emulated, owed: &Acknowledged, erased: bool, what: &str) {
    let mut store = try_open(device).unwrap_or_else(|error| panic!("{what}: {error}"));
    for (&(strand, number), fragment) in owed {
        let found = read(&mut store, strand, number..number + 1).remove(0);
        assert!(
            found.as_ref() == Ok(fragment),
            "{what}: block {number} of strand {strand} is lost"
        );
    }
    for strand in (1..=CAMERAS).chain(100..100 + SECONDS) {
        for (first, end) in listed(&mut store, strand) {
            let whole = read(&mut store, strand, first..end)
                .iter()
                .all(Result::is_ok);
            assert!(
                whole,
                "{what}: strand {strand} lists a block that it cannot give"
            );
        }
    }
    assert!(
        !erased || listed(&mut store, ERASED).is_empty(),
        "{what}: erased footage came back"
    );
}

/// Runs the workload until its `cut`th operation. Returns `None` if it has no more than that.
fn cut_at(cut: u64, seed: u64) -> Option<(Emulated, Acknowledged, bool)> {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    device.fail_after(cut);
    let mut history = History::default();
    if block_on(workload(&mut store, &mut history)).is_ok() {
        let deleted = history.acknowledged.len() > owed(&mut store, &history).len();
        assert!(
            deleted && history.compacted && history.erased,
            "the workload misses a mechanism"
        );
        return None;
    }
    device.power_cycle(seed);
    Some((device, owed(&mut store, &history), history.erased))
}

#[test]
fn every_acknowledged_block_survives_a_power_cut_at_any_write() {
    for cut in 0.. {
        // Whole sectors lost at random, and in turn all, none, and fractions of sectors.
        for seed in [cut * 4 + 2, cut * 4 + [0, 1, 3][cut as usize % 3]] {
            let Some((device, owed, erased)) = cut_at(cut, seed) else {
                return assert!(cut > 400);
            };
            assert_recovers(&device, &owed, erased, &format!("cut {cut}, seed {seed}"));
        }
    }
}

#[test]
fn and_a_second_cut_at_any_write_of_the_recovery() {
    for first in (20..).step_by(23) {
        let Some((crashed, mut owed, erased)) = cut_at(first, 2) else {
            return;
        };
        for second in 0.. {
            let device = crashed.copy();
            device.fail_after(second);
            let recovered = try_open(&device).and_then(|mut store| {
                let drained = block_on(store.drain(Instant::now()));
                // Writing out the journal may itself need room.
                let history = History {
                    acknowledged: owed.clone(),
                    ..Default::default()
                };
                owed = self::owed(&mut store, &history);
                drained
            });
            device.power_cycle(second);
            assert_recovers(
                &device,
                &owed,
                erased,
                &format!("cuts {first} and {second}"),
            );
            if recovered.is_ok() {
                break;
            }
        }
    }
}
