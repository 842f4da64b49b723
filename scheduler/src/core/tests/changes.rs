//! Changes: what is reserved while they are being committed, and who is told of them.

use std::collections::BTreeSet;

use stagger_model::{BytesPerSecond, DiskId, Layout, NodeId, Redundancy, StreamId};

use super::site::{DISK_BYTES, SECOND, Site, admin};
use crate::core::error::Error;
use crate::core::plans::holds::{HoldRequest, add_hold};
use crate::core::plans::saving::add_ring;
use crate::core::plans::streams::{StreamChange, change_stream};
use crate::core::request::Plan;
use crate::core::settings::Settings;
use crate::core::txn::Txn;
use crate::records::Stream;

const GATEWAY: NodeId = NodeId(1001);

fn hold(site: &mut Site, name: &str) {
    let request = HoldRequest {
        name: name.parse().unwrap(),
        from: site.now.wall - SECOND,
        to: site.now.wall,
        reason: String::new(),
        expires: None,
        key_frame: None,
        archives: false,
        event_life: None,
    };
    site.complete(move |state, attempt| add_hold(state, attempt, &admin(), &request))
        .unwrap();
}

#[test]
fn capacity_is_reserved_while_a_commit_is_in_flight_and_freed_if_it_fails() {
    let mut site = Site::new(1, 1, 1);
    let large = Settings {
        rate: Some(BytesPerSecond(8_000_000)),
        ..Settings::default()
    };
    let ask = |site: &mut Site| {
        Vec::from_iter(
            (0..40).map(|number| site.ask_for_camera(&format!("c{number}"), large, GATEWAY)),
        )
    };
    let first = ask(&mut site);
    let fitting = first.iter().filter(|answer| !answer.has_come()).count();
    assert!((1..40).contains(&fitting), "{fitting}");
    assert!(matches!(first[39].take(), Err(Error::Refused(_))));

    site.end_commits(Err(Error::Unavailable("the store is full".into())));
    assert!(matches!(first[0].take(), Err(Error::Unavailable(_))));
    assert!(site.state().catalog.streams().is_empty());
    let second = ask(&mut site);
    site.commit_all();
    assert_eq!(
        second.iter().filter(|answer| answer.take().is_ok()).count(),
        fitting
    );
}

#[test]
fn two_minimums_in_flight_are_not_promised_the_same_room() {
    let mut site = Site::new(1, 1, 1);
    let half = Settings {
        rate: Some(BytesPerSecond(1_000_000)),
        minimum_seconds: Some(DISK_BYTES / 2_000_000),
        ..Settings::default()
    };
    let answers = ["one", "other"].map(|name| site.ask_for_camera(name, half, GATEWAY));
    site.commit_all();
    assert!(answers[0].take().is_ok());
    assert!(matches!(answers[1].take(), Err(Error::Refused(why)) if why.contains("disk space")));
}

#[test]
fn a_change_of_the_whole_cluster_waits_for_those_before_it_and_not_for_those_after() {
    let mut site = Site::new(1, 1, 1);
    site.add_cameras(1);
    let before = site.ask_for_camera("before", Settings::default(), GATEWAY);
    let change = StreamChange {
        new_name: "after".parse().ok(),
        ..StreamChange::default()
    };
    let rename = site.ask(move |state, attempt| {
        change_stream(state, attempt, &"camera-0".parse().unwrap(), &change)
    });
    let after = site.ask_for_camera("after", Settings::default(), GATEWAY);
    assert_eq!(site.uncommitted.len(), 1);
    site.end_commits(Ok(()));
    assert!(before.has_come() && !rename.has_come());
    site.commit_all();
    assert!(rename.take().is_ok());
    assert!(matches!(after.take(), Err(Error::Exists(_))));
}

#[test]
fn a_hold_has_its_own_stream_surveyed_and_no_other() {
    let mut site = Site::new(1, 2, 1);
    let cameras = site.add_cameras(40);
    assert_eq!(site.report_repair(NodeId(1)).others.len(), 40);
    hold(&mut site, "camera-7");
    let orders = site.report_repair(NodeId(1));
    assert_eq!(
        (orders.urgent, orders.is_complete),
        (vec![cameras[7]], false)
    );
    assert!(site.report_repair(NodeId(1)).urgent.is_empty());
    assert!(site.state().repair.is_survey_current());
}

/// The streams whose rings have a disk of `node`.
fn streams_on(site: &Site, node: NodeId) -> BTreeSet<StreamId> {
    let catalog = &site.state().catalog;
    let disks = catalog.disks().filter(|disk| disk.node == node);
    let rings = disks.flat_map(|disk| catalog.arrangement().rings_on(disk.id));
    rings
        .flat_map(|ring| catalog.streams().on_ring(Some(ring)))
        .copied()
        .collect()
}

#[test]
fn with_many_rings_a_node_hears_only_of_its_own_and_of_a_lost_disks_held_footage_first() {
    let mut site = Site::new(96, 1, 1);
    let cameras = site.add_cameras(30);
    let own = streams_on(&site, NodeId(1));
    assert_eq!(own.len(), 10);
    let (rules, _) = site.report_disks(NodeId(1)).rules.unwrap();
    assert_eq!(
        BTreeSet::from_iter(rules.streams.iter().map(|stream| stream.id)),
        own
    );
    let held = *own.last().unwrap();
    hold(
        &mut site,
        &format!(
            "camera-{}",
            cameras.iter().position(|&id| id == held).unwrap()
        ),
    );
    assert_eq!(
        BTreeSet::from_iter(site.report_repair(NodeId(1)).others),
        own
    );

    let mut others = (2..=96).map(NodeId);
    let neighbour = others
        .clone()
        .find(|&node| streams_on(&site, node) == own)
        .unwrap();
    let stranger = others
        .find(|&node| streams_on(&site, node).is_disjoint(&own))
        .unwrap();
    site.report_repair(stranger);
    site.managers.get_mut(&neighbour).unwrap().disks.clear();
    site.report_disks(neighbour);
    let orders = site.report_repair(NodeId(1));
    assert_eq!((orders.urgent[0], orders.urgent.len()), (held, own.len()));
    assert!(site.report_repair(stranger).urgent.is_empty());
}

#[test]
fn a_stream_that_is_found_on_disks_which_are_all_away_is_surveyed() {
    let mut site = Site::new(1, 1, 1);
    site.report_repair(NodeId(1));
    site.complete(|state, _| {
        let layout = Layout::new(
            [DiskId(900)].into(),
            0,
            1,
            Redundancy::NONE,
            Layout::RUN_BLOCKS,
        )
        .unwrap();
        let mut txn = Txn::default();
        let mut stream = Stream::new(StreamId(5), "found".parse().unwrap());
        add_ring(state, &mut txn, &mut stream, &layout);
        txn.put_stream(stream.into());
        Ok(Plan::commit(txn))
    })
    .unwrap();
    let orders = site.report_repair(NodeId(1));
    assert_eq!([orders.urgent, orders.others].concat(), [StreamId(5)]);
}

#[test]
fn a_node_is_told_of_a_new_disk_that_has_no_footage_yet() {
    let mut site = Site::new(1, 1, 1);
    let before = site.report_repair(NodeId(1)).version;
    site.managers
        .get_mut(&NodeId(1))
        .unwrap()
        .disks
        .push(DiskId(101));
    site.run_for(SECOND);
    let orders = site.report_repair(NodeId(1));
    assert_ne!(orders.version, before);
    assert_eq!(orders.disks, [DiskId(100), DiskId(101)]);
}
