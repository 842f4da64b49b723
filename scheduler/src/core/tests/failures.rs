//! Failures: of gateways and machines, of the store, and of the scheduler itself.

use stagger_model::{DiskId, NodeId, StreamId, WallTime};

use super::site::{Answer, SECOND, STEP, Site, admin};
use crate::core::error::Error;
use crate::core::membership::NODE_TIMEOUT;
use crate::core::plans::grants::Granted;
use crate::core::plans::playback::{PlaybackRequest, start_playback};
use crate::core::request::Plan;

fn ask_to_view(site: &mut Site, stream: StreamId) -> Answer<Granted> {
    let request = PlaybackRequest {
        stream,
        from: WallTime(0),
        to: site.now.wall,
        speed: 1.0,
        reads: Vec::new(),
        has_standby: false,
        beyond: None,
        data: 1,
        replaces: None,
        wait: false,
    };
    site.ask(move |state, attempt| {
        start_playback(state, attempt, &admin(), &request).map(Plan::reply)
    })
}

fn count_up(site: &Site) -> usize {
    site.state()
        .membership
        .members()
        .filter(|member| member.is_up())
        .count()
}

#[test]
fn with_a_slow_store_a_dead_gateways_cameras_move_in_a_few_commits_and_nobody_else_waits() {
    let mut site = Site::new(4, 8, 3);
    let cameras = site.add_cameras(1000);
    let dead = site.gateways.remove(0);
    site.run_for(NODE_TIMEOUT - SECOND);

    // Each commit takes longer than a node may be silent.
    let mut commits = 0;
    while site.state().catalog.streams().cameras_of(dead).len() > 0 {
        for _ in 0..(NODE_TIMEOUT + SECOND).div_duration_f64(STEP) as u32 {
            site.step();
        }
        assert!(!site.uncommitted.is_empty());
        assert!(ask_to_view(&mut site, cameras[0]).take().is_ok());
        assert_eq!(count_up(&site), 6);
        site.end_commits(Ok(()));
        commits += 1;
    }
    assert_eq!(commits, 8);
    for &gateway in &site.gateways {
        assert_eq!(
            site.state().catalog.streams().cameras_of(gateway).len(),
            500
        );
    }
}

#[test]
fn after_a_stall_of_its_own_the_scheduler_hears_the_nodes_before_it_gives_any_up() {
    let mut site = Site::new(3, 1, 0);
    site.managers.remove(&NodeId(3));
    site.stall(SECOND * 30);
    assert_eq!(count_up(&site), 3);
    site.run_for(SECOND * 3);
    assert_eq!(count_up(&site), 2);
}

#[test]
fn a_new_disk_is_answered_at_once_and_serves_only_once_it_is_in_the_catalog() {
    let mut site = Site::new(1, 1, 0);
    let new = DiskId(999);
    site.managers.get_mut(&NodeId(1)).unwrap().disks.push(new);
    site.step();
    assert!(!site.state().membership.is_in_service(new));
    site.end_commits(Err(Error::Overloaded));
    site.report_disks(NodeId(1));
    assert!(
        site.uncommitted.is_empty(),
        "a failed chore waits for the next tick"
    );
    site.run_for(STEP);
    assert!(site.state().membership.is_in_service(new));
}
