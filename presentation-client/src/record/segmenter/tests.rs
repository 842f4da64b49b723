use stagger_media::{Codec, Track};
use stagger_model::{DiskId, Redundancy, SessionId, StreamId};

use super::*;

const NOON: i64 = 1_800_000_000_000;

fn at(millis: i64) -> WallTime {
    WallTime((NOON + millis) * 1_000_000)
}

fn millis(time: WallTime) -> i64 {
    time.0 / 1_000_000 - NOON
}

fn layout(disk: u64) -> Layout {
    Layout::new([DiskId(disk)].into(), 0, 1, Redundancy::NONE, 8).unwrap()
}

pub fn template() -> Take {
    Take {
        id: TakeId(0),
        stream: StreamId(1),
        stream_name: "door".parse().unwrap(),
        layout: layout(1),
        start: WallTime(0),
        first_block: BlockNumber(0),
        period: Take::PERIOD,
        session: SessionId(1),
        first_sequence: 0,
        generation: 0,
    }
}

/// A source whose timestamps are in milliseconds.
struct Source {
    segmenter: Segmenter,
    sequence: u64,
}

impl Source {
    fn new() -> Self {
        Self {
            segmenter: Segmenter::live(template(), 0, GapReason::NotRecording),
            sequence: 0,
        }
    }

    fn send(&mut self, codec: Codec, stamp: i64, now: i64) {
        let track = Arc::new(Track::new(u8::from(!codec.is_video()), codec, 1000));
        let frame = Frame::new(track, stamp, true, Default::default());
        self.segmenter.tick(at(now));
        self.segmenter.add(frame, self.sequence, at(now));
        self.sequence += 1;
    }

    /// Sends video at 25 frames a second through `times`, with timestamps that are `ahead` of
    /// those.
    fn send_video(&mut self, times: std::ops::Range<i64>, ahead: i64) {
        for now in times.step_by(40) {
            self.send(Codec::H264, now + ahead, now);
        }
    }

    /// Checks that every frame is there once and in order.
    fn sealed_blocks(mut self) -> Vec<SealedBlock> {
        self.segmenter.flush();
        let sealed_blocks = Vec::from(self.segmenter.take_sealed_blocks());
        let mut sequence = 0;
        for sealed in &sealed_blocks {
            assert_eq!(sealed.block.first_sequence, sequence);
            sequence += sealed.block.frames.len() as u64;
        }
        assert_eq!(sequence, self.sequence);
        sealed_blocks
    }

    /// Each block's take, number, start and gap.
    fn summary(self) -> Vec<(u64, u64, i64, Option<GapReason>)> {
        self.sealed_blocks()
            .iter()
            .map(|sealed| {
                (
                    sealed.take.id.0,
                    sealed.number.0,
                    millis(sealed.from),
                    sealed.gap,
                )
            })
            .collect()
    }
}

const FIRST: Option<GapReason> = Some(GapReason::NotRecording);

#[test]
fn a_block_holds_one_period_at_the_recorders_time() {
    let mut source = Source::new();
    source.send_video(0..3000, 777_000);
    assert_eq!(
        source.summary(),
        [(1, 0, 0, FIRST), (1, 1, 1000, None), (1, 2, 2000, None)]
    );
}

#[test]
fn a_short_first_take_moves_every_later_block_and_leaves_no_gap() {
    let mut source = Source::new();
    source.segmenter.align(WallTime(300_000_000));
    source.send_video(0..3000, 0);
    let expected = [
        (1, 0, 0, FIRST),
        (2, 0, 320, None),
        (2, 1, 1320, None),
        (2, 2, 2320, None),
    ];
    assert_eq!(source.summary(), expected);
}

#[test]
fn an_opening_burst_of_old_frames_is_dated_back() {
    let mut source = Source::new();
    for stamp in (0..2000).step_by(40) {
        source.send(Codec::H264, stamp, 0);
    }
    source.send_video(0..1000, 2000);
    assert_eq!(
        source
            .sealed_blocks()
            .iter()
            .map(|sealed| millis(sealed.from))
            .collect::<Vec<_>>(),
        [-2000, -1000, 0]
    );
}

#[test]
fn a_file_sent_at_full_speed_starts_now_and_is_unbroken() {
    let mut source = Source::new();
    for stamp in (0..100_000).step_by(40) {
        source.send(Codec::H264, stamp, stamp / 1000);
    }
    let block_index = source.summary();
    assert_eq!(
        (block_index.len(), block_index[0], block_index[99]),
        (100, (1, 0, 0, FIRST), (1, 99, 99_000, None))
    );
}

#[test]
fn a_block_is_closed_on_time_when_the_source_falls_silent() {
    let mut source = Source::new();
    source.send_video(0..500, 0);
    source.segmenter.tick(at(1199));
    assert!(!source.segmenter.has_finished_blocks());
    source.segmenter.tick(at(1200));
    assert!(source.segmenter.has_finished_blocks());
}

#[test]
fn a_reconnect_leaves_absent_blocks_and_a_reason_in_the_same_take() {
    let mut source = Source::new();
    source.send_video(0..1000, 0);
    source.segmenter.restart(GapReason::CameraSilent);
    source.send_video(5000..6000, -5000);
    assert_eq!(
        source.summary(),
        [
            (1, 0, 0, FIRST),
            (1, 5, 5000, Some(GapReason::CameraSilent))
        ]
    );
}

#[test]
fn a_jump_in_timestamps_loses_no_frame_and_no_time() {
    for (jump, ahead) in [(1000, 8_500_000), (1000, -8_500_000), (200, 8_500_000)] {
        let mut source = Source::new();
        source.send_video(0..jump, 0);
        source.send_video(jump..3000, ahead);
        let sealed_blocks = source.sealed_blocks();
        assert_eq!(
            (
                millis(sealed_blocks[0].from),
                millis(sealed_blocks.last().unwrap().to)
            ),
            (0, 3000)
        );
        assert_eq!(sealed_blocks[1].gap, Some(GapReason::TimestampsJumped));
    }
}

#[test]
fn a_slow_source_has_empty_blocks_but_a_pause_is_a_gap() {
    let mut source = Source::new();
    for now in [0, 4000, 8000] {
        source.send(Codec::H264, now, now);
    }
    let block_index = source.summary();
    assert!(
        block_index.iter().map(|block| block.1).eq(0..9)
            && block_index[1..].iter().all(|b| b.3.is_none())
    );

    let mut source = Source::new();
    source.send_video(0..1000, 0);
    source.send_video(8000..9000, 0);
    assert_eq!(
        source.summary(),
        [(1, 0, 0, FIRST), (1, 8, 8000, Some(GapReason::NoFrames))]
    );
}

#[test]
fn a_slow_sources_next_take_begins_where_its_last_ends() {
    let mut source = Source::new();
    for now in [0, 4000] {
        source.send(Codec::H264, now, now);
    }
    source.segmenter.set_layout(&layout(2), 0);
    source.send(Codec::H264, 8500, 8500);
    let expected = [
        (1, 4, 4000, None),
        (2, 5, 5000, None),
        (2, 6, 6000, None),
        (2, 7, 7000, None),
        (2, 8, 8500, None),
    ];
    assert_eq!(source.summary()[4..], expected);
}

#[test]
fn a_resumed_sources_wait_is_bridged_unless_it_left_frames_out() {
    let starts = |skips: bool| {
        let mut source = Source::new();
        source.segmenter.resume(at(0), at(1000));
        if skips {
            source.segmenter.skip_numbers();
        }
        source.send(Codec::H264, 2500, 2500);
        source
            .summary()
            .into_iter()
            .map(|(_, _, from, gap)| (from, gap))
            .collect::<Vec<_>>()
    };
    assert_eq!(starts(false), [(1000, None), (2500, None)]);
    assert_eq!(starts(true), [(2500, None)]);
}

#[test]
fn audio_with_wild_timestamps_does_not_move_the_video() {
    let mut source = Source::new();
    for now in (0..2000).step_by(40) {
        source.send(Codec::H264, now, now);
        source.send(Codec::Alaw, now + 99_000_000, now);
    }
    assert_eq!(source.summary(), [(1, 0, 0, FIRST), (1, 1, 1000, None)]);
}

#[test]
fn a_new_layout_a_clock_step_and_a_new_day_each_start_a_take() {
    let mut source = Source::new();
    source.send_video(0..600, 0);
    source.segmenter.set_layout(&layout(2), 0);
    source.send_video(600..2000, 0);
    source.segmenter.step_clock(true);
    source.send_video(-5_400_000..-5_399_000, 0);
    source.segmenter.restart(GapReason::CameraSilent);
    source.send_video(90_000_000..90_001_000, 0);
    let expected = [
        (1, 0, 0, FIRST),
        (2, 1, 1000, None),
        (3, 0, -5_400_000, Some(GapReason::ClockStepped)),
        (4, 0, 90_000_000, Some(GapReason::CameraSilent)),
    ];
    assert_eq!(source.summary(), expected);
}

#[test]
fn frames_from_before_a_step_back_stay_in_their_session_even_if_they_were_warming_up() {
    let mut source = Source::new();
    source.send(Codec::H264, 0, 0);
    source.segmenter.step_clock(true);
    source.send_video(-9000..-8000, 0);
    source.segmenter.flush();
    let sessions = Vec::from_iter(
        source
            .segmenter
            .take_sealed_blocks()
            .iter()
            .map(|sealed| sealed.take.session.0),
    );
    assert_eq!(sessions, [1, 2]);
}

#[test]
fn frames_that_are_sent_again_keep_their_capture_time() {
    let mut source = Source::new();
    source.segmenter.resume(at(-50_000), at(-30_000));
    for stamp in (20_000..21_000).step_by(40) {
        source.send(Codec::H264, stamp, 0);
    }
    assert_eq!(source.summary(), [(1, 2, -30_000, None)]);
}
