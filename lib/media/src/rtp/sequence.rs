//! Puts a track's packets in order, drops repeats, and notices which are missing.

use std::collections::{BTreeMap, VecDeque};

use super::Packet;

/// How long a packet waits for the missing packets before it, in nanoseconds.
const REORDER_TIMEOUT: i64 = 200_000_000;
// Beyond either limit, held packets are released without waiting.
const MAX_HELD_PACKETS: usize = 2048;
const MAX_HELD_BYTES: usize = 4 << 20;
/// A sequence number further than this from the expected one means that the sender has restarted
/// its count.
const MAX_DROPOUT: u16 = 3000;
/// This many packets in a row that are late, or that follow a gap, show that the sequence numbers
/// are wrong.
const MAX_ANOMALIES: u8 = 32;

/// The reorder buffer of one track, owned by the track's receiver. It gives up on a missing packet
/// after a timeout or when full, and marks the next packet as following a loss.
#[derive(Debug)]
pub struct Sequencer {
    /// Whether the transport can reorder packets. TCP cannot, so there nothing waits and nothing is
    /// dropped as late.
    may_reorder: bool,
    ssrc: Option<u32>,
    /// The sequence number that is due, extended past each wrap.
    next: i64,
    /// Whether a packet has been released since the count started.
    has_begun: bool,
    /// Packets that wait for earlier ones, by extended sequence number.
    held: BTreeMap<i64, Packet>,
    held_bytes: usize,
    /// Packets that are in order, and wait for [`Self::pop`].
    ready: VecDeque<Packet>,
    /// Packets in a row that came late.
    late_run: u8,
    /// Packets in a row that followed a gap.
    gap_run: u8,
    /// The previous packet, for detecting a duplicate.
    last: Option<PacketId>,
}

/// Enough of a packet to recognize it again. Keeping the packet would keep its read buffer alive.
#[derive(Clone, Copy, Debug, PartialEq)]
struct PacketId {
    sequence: u16,
    timestamp: u32,
    length: usize,
    /// The payload's last bytes, in reverse.
    tail: [u8; 16],
}

impl PacketId {
    fn of(packet: &Packet) -> Self {
        let mut tail = [0; 16];
        for (to, from) in tail.iter_mut().zip(packet.payload.iter().rev()) {
            *to = *from;
        }
        Self {
            sequence: packet.sequence,
            timestamp: packet.timestamp,
            length: packet.payload.len(),
            tail,
        }
    }
}

impl Sequencer {
    pub fn new(may_reorder: bool) -> Self {
        Self {
            may_reorder,
            ssrc: None,
            next: 0,
            has_begun: false,
            held: BTreeMap::new(),
            held_bytes: 0,
            ready: VecDeque::new(),
            late_run: 0,
            gap_run: 0,
            last: None,
        }
    }

    /// Adds a packet as it arrives. Call [`Self::pop`] until it returns `None` before the next
    /// push.
    pub fn push(&mut self, mut packet: Packet) {
        let id = PacketId::of(&packet);
        if let Some(last) = self.last.replace(id)
            && last.sequence == id.sequence
        {
            if last == id {
                return;
            }
            // The numbers mean nothing, so packets are taken as they come.
            self.flush();
            self.may_reorder = false;
        }
        let mut ahead = packet.sequence.wrapping_sub(self.next as u16) as i16;
        let is_late = ahead < 0 && self.has_begun;
        self.late_run = if is_late { self.late_run + 1 } else { 0 };
        // Over TCP, some cameras change their source id at will.
        let is_new_ssrc = self.ssrc.replace(packet.ssrc) != Some(packet.ssrc);
        if is_new_ssrc
            || ahead.unsigned_abs() > MAX_DROPOUT
            || self.late_run == MAX_ANOMALIES
            || is_late && !self.may_reorder
        {
            self.flush();
            packet.follows_loss |= !is_new_ssrc && ahead > 0;
            self.next = packet.sequence.into();
            self.has_begun = false;
            self.late_run = 0;
            ahead = 0;
        } else if is_late {
            return;
        }
        if ahead == 0 && self.has_begun && self.held.is_empty() && !packet.follows_loss {
            self.next += 1;
            self.gap_run = 0;
            return self.ready.push_back(packet);
        }
        self.held_bytes += packet.payload.len();
        if let Some(repeat) = self.held.insert(self.next + i64::from(ahead), packet) {
            self.held_bytes -= repeat.payload.len();
        }
    }

    /// When [`Self::pop`] will stop waiting for missing packets, on the clock of their arrival
    /// times. `None` if nothing is held.
    pub fn deadline(&self) -> Option<i64> {
        let (_, first) = self.held.first_key_value()?;
        let (_, last) = self.held.last_key_value()?;
        Some(
            first
                .arrival
                .min(last.arrival)
                .saturating_add(REORDER_TIMEOUT),
        )
    }

    /// The next packet in order, unless an earlier one may still arrive. `now` is on the clock of
    /// the arrival times.
    pub fn pop(&mut self, now: i64) -> Option<Packet> {
        if let Some(packet) = self.ready.pop_front() {
            return Some(packet);
        }
        let is_due = self.has_begun && *self.held.keys().next()? == self.next;
        let is_full = self.held.len() > MAX_HELD_PACKETS || self.held_bytes > MAX_HELD_BYTES;
        if is_due || is_full || !self.may_reorder || self.deadline()? <= now {
            self.release()
        } else {
            None
        }
    }

    /// Stops waiting for missing packets, and makes all held packets ready.
    pub fn flush(&mut self) {
        while let Some(packet) = self.release() {
            self.ready.push_back(packet);
        }
    }

    fn release(&mut self) -> Option<Packet> {
        let (number, mut packet) = self.held.pop_first()?;
        let is_gap = std::mem::replace(&mut self.has_begun, true) && number > self.next
            || packet.follows_loss;
        self.gap_run = if is_gap {
            MAX_ANOMALIES.min(self.gap_run + 1)
        } else {
            0
        };
        packet.follows_loss = is_gap && self.gap_run < MAX_ANOMALIES;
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

    /// Sends each sequence number with one byte of payload.
    fn ordered_with(may_reorder: bool, packets: impl IntoIterator<Item = (u16, u8)>) -> Vec<i32> {
        let mut sequencer = Sequencer::new(may_reorder);
        let mut out = Vec::new();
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
