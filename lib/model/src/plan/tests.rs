use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn site(cameras: u64, viewers: u64, keep: Duration) -> Site {
    Site {
        cameras,
        viewers,
        rate: BytesPerSecond(500_000),
        keep,
        redundancy: Redundancy::MIRROR,
        popularity: Skew::FLAT,
        policy: AdmissionPolicy::Conservative,
        disk: preset("hdd-8tb").unwrap(),
        bank: preset("pmem-128gb").unwrap(),
        cache: None,
        machine: Machine {
            price: 1500.0,
            price_per_gib: 4.0,
            max_disks: 12,
            max_memory_bytes: 256 * GIB,
            network: BytesPerSecond(1_125_000_000),
            bus: None,
        },
    }
}

#[test]
fn a_month_of_footage_is_short_of_space_and_a_bank_only_adds_to_its_cost() {
    let plans = site(100, 10, DAY * 30).plans();
    let without = plans.without_bank.unwrap();
    let with = plans.buffer.unwrap();
    // Twice 100 cameras at 43.2 GB a day, on 80% of 8 TB.
    assert_eq!(
        (without.disks, without.machines, without.uses[0].0),
        (41, 4, "disk space")
    );
    assert_eq!(without.cost, 41.0 * 200.0 + 4.0 * (1500.0 + 2.0 * 4.0));
    assert!(with.disks == 41 && with.cost > without.cost && plans.cache.is_none());
}

#[test]
fn where_disk_time_is_short_a_buffer_saves_disks_and_a_cache_saves_more() {
    let busy = Site {
        popularity: "1:90".parse().unwrap(),
        redundancy: Redundancy::NONE,
        ..site(300, 1500, DAY / 4)
    };
    let plans = busy.plans();
    let [without, buffer, cache] =
        [plans.without_bank, plans.buffer, plans.cache.unwrap()].map(Result::unwrap);
    assert!(
        cache.disks < buffer.disks && buffer.disks < without.disks,
        "{without:?} {buffer:?} {cache:?}"
    );
    assert!(without.uses[0].0 == "disk time" && cache.hit_rate >= 0.9 && cache.banking.cache > 0.0);
    assert!(
        [without, buffer, cache]
            .iter()
            .all(|plan| plan.uses[0].1 <= 1.0 && plan.max_cameras >= 300)
    );
}

#[test]
fn a_plan_counts_on_no_more_cached_blocks_than_its_disks_keep_track_of() {
    let watched = Site {
        popularity: "10:90".parse().unwrap(),
        redundancy: Redundancy::NONE,
        bank: preset("nvme-3tb").unwrap(),
        ..site(20, 2000, DAY * 7)
    };
    let plan = watched.plans().cache.unwrap().unwrap();
    let part = (plan.disks * MAX_CACHED_BLOCKS as u64) as f64 / (20.0 * 7.0 * 86_400.0);
    assert!(
        plan.hit_rate <= watched.popularity.hit_rate(part) + 1e-9,
        "{plan:?}"
    );
}

#[test]
fn flash_that_would_wear_out_is_bought_larger() {
    let plan = Site {
        bank: preset("nvme-1tb").unwrap(),
        ..site(50, 0, DAY)
    }
    .plans()
    .buffer
    .unwrap();
    // 4.3 TB a day.
    assert_eq!((plan.banking.devices, plan.uses[0].0), (5, "bank wear"));
}

#[test]
fn what_cannot_be_built_names_its_limit() {
    assert!(
        site(100_000, 0, DAY * 3650)
            .plans()
            .without_bank
            .unwrap_err()
            .0
            .starts_with("disk space")
    );
    let fast = Site {
        rate: BytesPerSecond(1_000_000_000),
        ..site(1, 0, DAY)
    };
    assert!(fast.check().unwrap_err().0.contains("even in 24 fragments"));
    assert!(
        site(1, 0, Duration::ZERO)
            .check()
            .unwrap_err()
            .0
            .contains("--days")
    );
    let unwatched = Site {
        cache: Some(0.5),
        ..site(1, 0, DAY)
    };
    assert!(unwatched.check().unwrap_err().0.contains("give --viewers"));
    assert!(
        DISKS
            .iter()
            .chain(&BANKS)
            .all(|name| preset(name).is_some())
    );
}
