//! Packets that are lost, damaged, repeated or out of order.

use super::super::Connection;
use super::camera::{Camera, H264};
use super::{KEY, PPS, SPS, unhex};

/// Twenty video frames of four packets each, whose sequence numbers wrap.
fn camera() -> Camera {
    let mut camera = Camera::new(&[H264]);
    camera.hangs_up = false;
    camera.sequence = [65_500; 2];
    for number in 0..20 {
        camera.video_frame(number, &[SPS, PPS, "7c8588", "7c4580"]);
    }
    camera
}

fn only_udp(mut camera: Camera) -> Camera {
    camera.refuse = |request| {
        request
            .contains("/TCP")
            .then_some("461 Unsupported Transport")
    };
    camera
}

/// The numbers of the video frames that never came, and whether a loss was reported.
async fn missing(camera: Camera) -> (Vec<i64>, bool) {
    let mut connection = Connection::open(&camera.start("").await).await.unwrap();
    let mut numbers = Vec::new();
    while numbers.last() != Some(&19) {
        let frame = connection.next_frame().await.unwrap();
        assert_eq!(frame.data, unhex(&format!("00000003{KEY}")));
        numbers.push(frame.pts / 3600);
    }
    assert!(numbers.is_sorted_by(|a, b| a < b));
    (
        (0..20).filter(|number| !numbers.contains(number)).collect(),
        connection.take_loss(),
    )
}

#[tokio::test]
async fn datagrams_that_are_shuffled_and_repeated_lose_nothing() {
    let mut camera = only_udp(camera());
    for chunk in camera.packets[4..].chunks_mut(7) {
        chunk.reverse();
    }
    camera.packets.insert(50, camera.packets[20].clone());
    assert_eq!(missing(camera).await, (vec![], false));
}

#[tokio::test]
async fn repeats_over_tcp_and_numbers_that_stand_still_lose_nothing() {
    let mut repeating = camera();
    repeating.packets.insert(22, repeating.packets[22].clone());
    repeating.packets.insert(44, repeating.packets[44].clone());
    let mut still = only_udp(camera());
    for (_, packet) in &mut still.packets {
        packet[2..4].fill(0);
    }
    for camera in [repeating, still] {
        assert_eq!(missing(camera).await, (vec![], false));
    }
}

#[tokio::test]
async fn a_lost_packet_costs_one_frame_and_is_reported() {
    for mut camera in [camera(), only_udp(camera())] {
        camera.packets.remove(4 * 12 + 3);
        camera.packets.remove(4 * 5 + 2);
        assert_eq!(missing(camera).await, (vec![5, 12], true));
    }
}

#[tokio::test]
async fn a_damaged_packet_costs_one_frame_and_not_the_connection() {
    let mut camera = camera();
    camera.packets[4 * 7 + 2].1[12] = 0xff;
    assert_eq!(missing(camera).await, (vec![7], true));
}

#[tokio::test]
async fn a_frame_without_end_is_given_up_at_the_largest_frame() {
    let mut camera = Camera::new(&[H264]);
    camera.video_frame(0, &[SPS, PPS, KEY]);
    let payload = format!("7c05{}", "55".repeat(60_000));
    camera.video_frame(
        1,
        &[&["7c8588"][..], &[&*payload; 300], &["7c4580"]].concat(),
    );
    for number in 2..20 {
        camera.video_frame(number, &[KEY]);
    }
    assert_eq!(missing(camera).await, (vec![1], true));
}

#[tokio::test]
async fn packets_of_a_dead_session_on_the_same_channel_are_left_out() {
    let mut stale = Camera::new(&[H264]);
    for number in 0..20 {
        stale.video_frame(1000 + number, &["658881"]);
    }
    let mut camera = camera();
    for (at, (channel, mut packet)) in stale.packets.into_iter().enumerate().skip(3).rev() {
        packet[11] = 77;
        camera.packets.insert(4 * at, (channel, packet));
    }
    assert_eq!(missing(camera).await, (vec![], false));
}

#[tokio::test]
async fn receiver_reports_go_over_tcp_too() {
    let mut camera = camera();
    camera.distort = |answer| answer.replace("Session: 1", "Session: 1;timeout=3");
    let mut reports = camera.reports.subscribe();
    let mut connection = Connection::open(&camera.start("").await).await.unwrap();
    tokio::select! {
        biased;
        _ = reports.changed() => {}
        () = async { while connection.next_frame().await.is_ok() {} } => panic!("no report came"),
    }
    let (channel, report) = reports.borrow().clone();
    assert_eq!((channel, &report[..2]), (1, &[0x81, 201][..]));
    assert_eq!(report[16..20], (65_500_u32 + 80).to_be_bytes());
}
