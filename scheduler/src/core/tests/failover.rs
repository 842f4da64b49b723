//! The room that admission keeps for the loss of a disk, a machine or a gateway.

use std::sync::Arc;

use stagger_model::{BytesPerSecond, NodeId, TokenId};

use super::site::{SECOND, Site, admin};
use crate::core::admission::Progress;
use crate::core::cameras::GatewayCapacity;
use crate::core::plans::renewal::extend;
use crate::core::request::Plan;
use crate::core::settings::Settings;

const RATE: u64 = 2_000_000;

/// Adds cameras until one is refused. Returns how many fit, and the refusal.
fn fill(site: &mut Site) -> (usize, String) {
    let settings = Settings {
        rate: Some(BytesPerSecond(RATE)),
        ..Settings::default()
    };
    for count in 0.. {
        let answer = site.ask_for_camera(&format!("camera-{count}"), settings, site.gateways[0]);
        site.commit_all();
        if let Err(refusal) = answer.take() {
            return (count, refusal.to_string());
        }
    }
    unreachable!()
}

/// Lets a second pass in which every recorder renews its lease.
fn record_for_a_second(site: &mut Site) {
    site.run_for(SECOND);
    let renewing = site.ask(|state, attempt| {
        let mut recorder = admin();
        Arc::make_mut(&mut recorder.token).id = TokenId(0);
        for grant in Vec::from_iter(
            state
                .catalog
                .streams()
                .all()
                .filter_map(|stream| stream.recorder),
        ) {
            extend(state, &recorder, grant, Progress::default(), attempt.now);
        }
        Ok(Plan::reply(()))
    });
    renewing.take().unwrap();
}

#[test]
fn the_cameras_that_were_admitted_fit_the_disks_that_a_lost_machine_leaves() {
    let (on_one_disk, refusal) = fill(&mut Site::new(1, 1, 1));
    assert!(refusal.starts_with("not enough disk time"), "{refusal}");
    // Nothing can take over from either half of a mirror.
    assert_eq!(fill(&mut Site::new(2, 1, 1)).0, on_one_disk);

    let mut site = Site::new(3, 2, 1);
    let (admitted, refusal) = fill(&mut site);
    assert!(
        refusal.contains("the loss of a disk or a machine"),
        "{refusal}"
    );
    // Four disks are left, for two copies.
    assert!(
        (on_one_disk * 18 / 10..=on_one_disk * 21 / 10).contains(&admitted),
        "{admitted} of {on_one_disk}"
    );

    site.managers.remove(&NodeId(3));
    for _ in 0..8 {
        record_for_a_second(&mut site);
    }
    let state = site.state();
    assert_eq!(state.membership.count_in_service(), 4);
    for (disk, _) in state.membership.disks_in_service() {
        let reserved = state.admission.ledger().reserved(disk);
        assert!((0.7..1.0).contains(&reserved), "{reserved}");
        assert!(
            state
                .admission
                .failover()
                .is_overbooked(state.admission.ledger(), disk)
        );
    }
}

#[test]
fn gateways_keep_memory_and_network_for_the_cameras_and_the_viewers_of_one_that_is_lost() {
    let fill_with = |gateways, capacity| {
        let mut site = Site::new(1, 1, gateways);
        site.gateway_capacity = capacity;
        site.run_for(SECOND);
        (fill(&mut site), site)
    };
    // Each has the network for five mirrored cameras.
    let narrow = GatewayCapacity {
        limits: Some((1 << 40, RATE * 10)),
        ..GatewayCapacity::default()
    };
    let ((count, refusal), mut site) = fill_with(3, narrow);
    assert!(
        count == 10 && refusal.contains("--gateway-network"),
        "{count}: {refusal}"
    );
    let warning = |site: &Site| {
        site.state()
            .cameras
            .failover_warning(&site.state().catalog, &site.state().membership)
    };
    assert_eq!(warning(&site), None);
    site.gateway_capacity.viewer_network = RATE;
    site.run_for(SECOND);
    assert!(warning(&site).is_some_and(|warning| warning.contains("network")));

    let small = GatewayCapacity {
        limits: Some((RATE * 24 * 4, 1 << 40)),
        ..GatewayCapacity::default()
    };
    let ((count, refusal), _) = fill_with(2, small);
    assert!(
        count == 4 && refusal.contains("--gateway-memory"),
        "{count}: {refusal}"
    );
    let ((_, refusal), _) = fill_with(1, small);
    assert!(
        refusal.contains("disk time"),
        "one gateway admits as much as the disks do: {refusal}"
    );
}
