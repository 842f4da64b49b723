//! Puts a track's packets in order, drops repeats, and notices which are missing.

use std::collections::{BTreeMap, VecDeque};

use super::Packet;

/// How long a datagram waits for those before it, in nanoseconds.
const PATIENCE: i64 = 200_000_000;
const MOST_HELD: (usize, usize) = (2048, 4 << 20);
/// A number that is further off than this belongs to a new count.
const FAR: u16 = 3000;
/// So many packets in a row that are behind, or that follow a gap, show that the numbers are wrong.
const HABIT: u8 = 32;

#[derive(Debug)]
pub struct Sequencer {
    /// TCP does not, so there nothing waits and nothing is dropped.
    may_reorder: bool,
    source: Option<u32>,
    /// The number that is due, counted on past each wrap.
    next: i64,
    has_begun: bool,
    held: BTreeMap<i64, Packet>,
    held_bytes: usize,
    ready: VecDeque<Packet>,
    behind: u8,
    gaps: u8,
    /// Its number, and enough to know it again. The packet itself would keep the buffer that it was read into.
    last: Option<(u16, Mark)>,
}

/// A packet's timestamp, its length, and its last bytes.
type Mark = (u32, usize, [u8; 16]);

impl Sequencer {
    pub fn new(may_reorder: bool) -> Self {
        let (source, next, has_begun, held, held_bytes, ready, behind, gaps, last) =
            Default::default();
        Self {
            may_reorder,
            source,
            next,
            has_begun,
            held,
            held_bytes,
            ready,
            behind,
            gaps,
            last,
        }
    }

    /// Empty it with [`Self::pop`] before the next.
    pub fn push(&mut self, mut packet: Packet) {
        let mut end = [0; 16];
        end.iter_mut()
            .zip(packet.payload.iter().rev())
            .for_each(|(to, from)| *to = *from);
        let mark = (packet.timestamp, packet.payload.len(), end);
        if let Some((_, last)) = self
            .last
            .replace((packet.sequence, mark))
            .filter(|last| last.0 == packet.sequence)
        {
            if last == mark {
                return;
            }
            // The numbers mean nothing, so packets are taken as they come.
            self.flush();
            self.may_reorder = false;
        }
        let mut ahead = packet.sequence.wrapping_sub(self.next as u16) as i16;
        let is_late = ahead < 0 && self.has_begun;
        self.behind = if is_late { self.behind + 1 } else { 0 };
        // Over TCP, some cameras change their source id at will.
        let is_new_source = self.source.replace(packet.source) != Some(packet.source);
        if is_new_source
            || ahead.unsigned_abs() > FAR
            || self.behind == HABIT
            || is_late && !self.may_reorder
        {
            self.flush();
            packet.follows_loss = !is_new_source && ahead > 0;
            (self.next, self.has_begun, self.behind, ahead) = (packet.sequence.into(), false, 0, 0);
        } else if is_late {
            return;
        }
        if ahead == 0 && self.has_begun && self.held.is_empty() && !packet.follows_loss {
            (self.next, self.gaps) = (self.next + 1, 0);
            return self.ready.push_back(packet);
        }
        self.held_bytes += packet.payload.len();
        if let Some(repeat) = self.held.insert(self.next + i64::from(ahead), packet) {
            self.held_bytes -= repeat.payload.len();
        }
    }

    /// When [`Self::pop`] will give up waiting.
    pub fn deadline(&self) -> Option<i64> {
        let (first, last) = (
            self.held.first_key_value()?.1,
            self.held.last_key_value()?.1,
        );
        Some(first.arrival.min(last.arrival).saturating_add(PATIENCE))
    }

    pub fn pop(&mut self, now: i64) -> Option<Packet> {
        if let Some(packet) = self.ready.pop_front() {
            return Some(packet);
        }
        let is_due = self.has_begun && *self.held.first_key_value()?.0 == self.next;
        let is_full = self.held.len() > MOST_HELD.0 || self.held_bytes > MOST_HELD.1;
        if is_due || is_full || !self.may_reorder || self.deadline()? <= now {
            self.release()
        } else {
            None
        }
    }

    /// Stops waiting for those that are missing.
    pub fn flush(&mut self) {
        while let Some(packet) = self.release() {
            self.ready.push_back(packet);
        }
    }

    fn release(&mut self) -> Option<Packet> {
        let (number, mut packet) = self.held.pop_first()?;
        let is_gap = std::mem::replace(&mut self.has_begun, true) && number > self.next
            || packet.follows_loss;
        self.gaps = if is_gap { HABIT.min(self.gaps + 1) } else { 0 };
        packet.follows_loss = is_gap && self.gaps < HABIT;
        self.next = number + 1;
        self.held_bytes -= packet.payload.len();
        Some(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a packet each 10 ms. A number that follows a loss comes out negative.
    fn ordered(may_reorder: bool, numbers: impl IntoIterator<Item = u16>) -> Vec<i32> {
        ordered_with(may_reorder, numbers.into_iter().map(|number| (number, 0)))
    }

    /// Each with a byte of payload.
    fn ordered_with(may_reorder: bool, packets: impl IntoIterator<Item = (u16, u8)>) -> Vec<i32> {
        let (mut sequencer, mut out) = (Sequencer::new(may_reorder), Vec::new());
        for (now, (number, payload)) in (0..).step_by(10_000_000).zip(packets) {
            let data = [&[0x80, 96][..], &number.to_be_bytes(), &[0; 8], &[payload]].concat();
            sequencer.push(Packet::parse(data.into(), now).unwrap());
            out.extend(std::iter::from_fn(|| sequencer.pop(now)));
        }
        out.extend(std::iter::from_fn(|| sequencer.pop(i64::MAX)));
        out.iter()
            .map(|packet| i32::from(packet.sequence) * if packet.follows_loss { -1 } else { 1 })
            .collect()
    }

    #[test]
    fn datagrams_are_sorted_across_the_wrap_and_from_the_very_first() {
        assert_eq!(
            ordered(true, [65_535, 65_534, 1, 0, 0, 2]),
            [65_534, 65_535, 0, 1, 2]
        );
    }

    #[test]
    fn one_that_is_too_late_is_a_loss_and_stays_out() {
        let sent = (1..30).chain(31..70).chain([30, 70]);
        assert_eq!(
            ordered(true, sent),
            Vec::from_iter((1..30).chain([-31]).chain(32..71))
        );
    }

    #[test]
    fn a_count_that_starts_anew_is_followed() {
        assert_eq!(ordered(true, [9000, 9001, 1, 2]), [9000, 9001, 1, 2]);
        assert_eq!(ordered(true, (1..100).chain(1..100)).last(), Some(&99));
        assert_eq!(
            ordered_with(false, [5, 5, 5, 1, 3].into_iter().zip(0..)),
            [5, 5, 5, 1, -3]
        );
    }

    #[test]
    fn a_packet_that_comes_twice_is_taken_once() {
        assert_eq!(ordered(false, [5, 5, 6]), [5, 6]);
    }

    #[test]
    fn numbers_that_always_skip_stop_meaning_loss() {
        assert!(
            ordered(false, (1..200).step_by(2))[40..]
                .iter()
                .all(|&number| number > 0)
        );
    }
}
