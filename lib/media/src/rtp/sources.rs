//! Keeps the packets of a dead session out of a track.
//!
//! Some cameras go on sending an earlier session's packets on the channel of a new one, under
//! another SSRC. Others change their SSRC at will. What tells them apart is whether the old source
//! goes on, so packets of a new source are held until that shows. The track's receiver owns the
//! [`SourceFilter`].

use std::collections::VecDeque;

use super::Packet;

/// A new source is followed once it alone has begun this many frames.
const PROBATION_FRAMES: usize = 4;
/// A source that has been seen beside the followed one must also be alone for this many nanoseconds.
const RIVAL_PROBATION: i64 = 2_000_000_000;
/// How many nanoseconds the first packets wait for those of the announced source.
const ANNOUNCED_TIMEOUT: i64 = 300_000_000;
/// A timestamp that is at most this far ahead of the last goes on from it: a second of video.
const MAX_STEP_TICKS: u32 = 90_000;
/// Maximum size of the held packets, each counted with [`PACKET_OVERHEAD`].
const MAX_HELD_BYTES: usize = 8 << 20;
const PACKET_OVERHEAD: usize = 128;
/// How many rival sources are remembered.
const MAX_RIVALS: usize = 8;

/// The last packet of the source that is being followed.
#[derive(Clone, Copy, Debug)]
struct Followed {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    /// When the first packet with this timestamp arrived, in nanoseconds.
    frame_arrival: i64,
    /// The time from the frame before to this one, in nanoseconds.
    frame_interval: i64,
}

/// Passes on the packets of one source at a time.
#[derive(Debug, Default)]
pub struct SourceFilter {
    /// The SSRC that the camera announced. It is preferred if it turns up, as it need not be true.
    announced: Option<u32>,
    followed: Option<Followed>,
    /// The packets of other sources since the followed one last began a frame.
    held: VecDeque<Packet>,
    held_bytes: usize,
    held_frames: usize,
    /// The sources whose packets have been dropped, the latest last.
    rivals: VecDeque<u32>,
}

impl SourceFilter {
    pub fn new(announced: Option<u32>) -> Self {
        Self {
            announced,
            ..Self::default()
        }
    }

    /// Takes a packet as it arrives, and gives `pass` those that belong to the track.
    pub fn push(&mut self, packet: Packet, mut pass: impl FnMut(Packet)) {
        let is_rival = self.rivals.contains(&packet.ssrc);
        let is_followed = match self.followed {
            _ if self.announced == Some(packet.ssrc) && self.followed.is_none() => true,
            None => self.announced.is_none(),
            Some(followed) => {
                // Two counts that run at different paces meet now and then, so a rival must go on in time too.
                let step = packet.timestamp.wrapping_sub(followed.timestamp);
                let goes_on = packet.sequence == followed.sequence.wrapping_add(1)
                    && (!is_rival || step <= MAX_STEP_TICKS);
                followed.ssrc == packet.ssrc || self.held.is_empty() && goes_on
            }
        };
        if is_followed {
            // A datagram of the last frame may have been overtaken by those of a new source.
            if self
                .followed
                .is_none_or(|followed| followed.timestamp != packet.timestamp)
            {
                self.drop_held();
            }
            if is_rival {
                self.rivals.retain(|&rival| rival != packet.ssrc);
            }
            self.follow(&packet);
            return pass(packet);
        }
        let is_new_frame = self
            .held
            .back()
            .is_none_or(|last| last.timestamp != packet.timestamp);
        self.held_frames += usize::from(is_new_frame);
        self.held_bytes += packet.payload.len() + PACKET_OVERHEAD;
        let alone_for = packet.arrival - self.held.front().unwrap_or(&packet).arrival;
        let usual_pause = self
            .followed
            .map_or(0, |followed| followed.frame_interval.saturating_mul(2));
        let probation = if is_rival {
            usual_pause.max(RIVAL_PROBATION)
        } else {
            usual_pause
        };
        // The payload may lie in a buffer that is needed for the next read.
        self.held.push_back(packet.detached());
        // Frames cannot be counted while the timestamps stand still.
        let has_stood_still = !is_rival && self.held_frames == 1 && alone_for >= RIVAL_PROBATION;
        if (self.held_frames >= PROBATION_FRAMES || has_stood_still) && alone_for >= probation
            || self.held_bytes > MAX_HELD_BYTES
        {
            self.switch(pass);
        }
    }

    /// When to stop waiting for the announced source, and call [`Self::finish`].
    pub fn deadline(&self) -> Option<i64> {
        let first = self.held.front().filter(|_| self.followed.is_none())?;
        Some(first.arrival + ANNOUNCED_TIMEOUT)
    }

    /// Gives `pass` what is held of a new source, without waiting any longer.
    pub fn finish(&mut self, pass: impl FnMut(Packet)) {
        if self
            .held
            .back()
            .is_some_and(|last| !self.rivals.contains(&last.ssrc))
        {
            self.switch(pass);
        }
    }

    fn follow(&mut self, packet: &Packet) {
        let (frame_arrival, frame_interval) = match self.followed {
            Some(last) if last.timestamp == packet.timestamp => {
                (last.frame_arrival, last.frame_interval)
            }
            Some(last) => (packet.arrival, packet.arrival - last.frame_arrival),
            None => (packet.arrival, 0),
        };
        self.followed = Some(Followed {
            ssrc: packet.ssrc,
            sequence: packet.sequence,
            timestamp: packet.timestamp,
            frame_arrival,
            frame_interval,
        });
    }

    fn take_held(&mut self) -> VecDeque<Packet> {
        self.held_bytes = 0;
        self.held_frames = 0;
        std::mem::take(&mut self.held)
    }

    fn drop_held(&mut self) {
        for packet in self.take_held() {
            if !self.rivals.contains(&packet.ssrc) {
                if self.rivals.len() == MAX_RIVALS {
                    self.rivals.pop_front();
                }
                self.rivals.push_back(packet.ssrc);
            }
        }
    }

    /// Follows the held packets. Those of rivals are taken only if there are no others.
    fn switch(&mut self, mut pass: impl FnMut(Packet)) {
        let mut held = self.take_held();
        let is_rival = |packet: &Packet| self.rivals.contains(&packet.ssrc);
        if let Some(chosen) = held
            .back()
            .map(|last| last.ssrc)
            .filter(|_| held.iter().all(is_rival))
        {
            held.retain(|packet| packet.ssrc == chosen);
            self.rivals.retain(|&rival| rival != chosen);
            held[0].follows_loss = true;
        } else {
            held.retain(|packet| !is_rival(packet));
        }
        for packet in held {
            self.follow(&packet);
            pass(packet);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The SSRC and the number of each frame that passes. `sources` gives those that send a frame,
    /// 25 times a second. The SSRC of one that follows a loss comes out negative.
    fn passed(announced: Option<u32>, sources: impl Fn(u32) -> Vec<u32>) -> Vec<(i64, u32)> {
        let mut filter = SourceFilter::new(announced);
        let mut out = Vec::new();
        let mut pass = |packet: Packet| {
            let sign = if packet.follows_loss { -1 } else { 1 };
            out.push((i64::from(packet.ssrc) * sign, packet.timestamp));
        };
        for number in 0..200_u32 {
            for ssrc in sources(number) {
                let sequence = (number + 1000 * ssrc) as u16;
                let data = [
                    &[0x80, 96][..],
                    &sequence.to_be_bytes(),
                    &number.to_be_bytes(),
                    &ssrc.to_be_bytes(),
                ];
                filter.push(
                    Packet::parse(data.concat().into(), i64::from(number) * 40_000_000).unwrap(),
                    &mut pass,
                );
            }
        }
        filter.finish(&mut pass);
        out
    }

    #[test]
    fn a_source_beside_the_first_or_the_announced_one_is_dropped() {
        let only_first = Vec::from_iter((0..200).map(|number| (1, number)));
        assert_eq!(
            passed(None, |number| if number < 50 {
                vec![1]
            } else {
                vec![7, 1, 8]
            }),
            only_first
        );
        assert_eq!(passed(Some(1), |_| vec![7, 1]), only_first);
        let slow = passed(None, |number| {
            if number % 25 == 0 {
                vec![1]
            } else if number > 25 {
                vec![7]
            } else {
                vec![]
            }
        });
        assert!(slow.iter().all(|&(ssrc, _)| ssrc == 1) && slow.len() == 8);
    }

    #[test]
    fn a_camera_that_changes_its_source_or_announces_a_wrong_one_loses_nothing() {
        let changes: [fn(u32) -> u32; 3] = [
            |number| 1 + number / 22,
            |number| 1 + number / 25 % 2,
            |number| 1 + number,
        ];
        for ssrc in changes {
            let all = Vec::from_iter((0..200).map(|number| (ssrc(number).into(), number)));
            assert_eq!(passed(Some(999), |number| vec![ssrc(number)]), all);
        }
    }

    #[test]
    fn a_slow_camera_is_not_held_up_by_a_source_that_it_announced_wrongly() {
        let mut filter = SourceFilter::new(Some(999));
        let packet = Packet::parse(vec![0x80, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1].into(), 0).unwrap();
        filter.push(packet, |_| panic!("it is not the announced source"));
        assert_eq!(filter.deadline(), Some(ANNOUNCED_TIMEOUT));
    }

    #[test]
    fn a_source_that_was_dropped_is_followed_once_it_is_alone_and_the_loss_is_told() {
        let out = passed(
            None,
            |number| if number < 100 { vec![7, 1] } else { vec![1] },
        );
        assert_eq!(out[99..102], [(7, 99), (-1, 99), (1, 100)]);
        assert_eq!(out.len(), 201);
    }
}
