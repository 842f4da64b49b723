//! Counts what has come of one track, for its RTCP receiver reports (RFC 3550, section 6.4).
//!
//! Some cameras stop sending when these do not come, and some lower their bit rate by them. The
//! track's input owns the [`Reception`]. Times are in nanoseconds from any fixed moment.

use bytes::{Buf, BufMut};

use super::Packet;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const CNAME: u8 = 1;
/// A sequence number further than this from the highest means that the count has started anew.
const MAX_DROPOUT: u16 = 3000;

/// The counts for one source, since its numbers last started.
#[derive(Clone, Copy, Debug, Default)]
struct Source {
    ssrc: u32,
    /// The first and the highest sequence number, extended past each wrap.
    first: i64,
    highest: i64,
    received: i64,
    /// How many packets had been expected, and received, at the last report.
    reported_expected: i64,
    reported_received: i64,
    /// The last packet's arrival less its timestamp, in ticks.
    transit: u32,
    /// Sixteen times the mean variation in `transit`.
    jitter: u64,
}

/// The statistics of one track.
#[derive(Debug, Default)]
pub struct Reception {
    clock_rate: u32,
    source: Option<Source>,
    /// The middle of the NTP time in the last sender report, and when that arrived.
    sender_report: Option<(u32, i64)>,
}

impl Reception {
    pub fn new(clock_rate: u32) -> Self {
        Self {
            clock_rate,
            ..Self::default()
        }
    }

    pub fn on_packet(&mut self, packet: &Packet) {
        let arrival_ticks =
            (packet.arrival / 1000).wrapping_mul(self.clock_rate.into()) / 1_000_000;
        let transit = (arrival_ticks as u32).wrapping_sub(packet.timestamp);
        let ahead_of = |source: &Source| packet.sequence.wrapping_sub(source.highest as u16) as i16;
        self.source.take_if(|source| {
            source.ssrc != packet.ssrc || ahead_of(source).unsigned_abs() > MAX_DROPOUT
        });
        let source = self.source.get_or_insert(Source {
            ssrc: packet.ssrc,
            first: packet.sequence.into(),
            highest: packet.sequence.into(),
            transit,
            ..Source::default()
        });
        source.highest += i64::from(ahead_of(source).max(0));
        source.received += 1;
        let variation = (transit.wrapping_sub(source.transit) as i32).unsigned_abs();
        source.jitter = source.jitter + u64::from(variation) - ((source.jitter + 8) >> 4);
        source.transit = transit;
    }

    /// Takes an RTCP packet from the camera.
    pub fn on_report(&mut self, report: &[u8], arrival: i64) {
        if report.get(1) == Some(&SENDER_REPORT)
            && let Some(Ok(time)) = report.get(10..).map(|mut rest| rest.try_get_u32())
        {
            self.sender_report = Some((time, arrival));
        }
    }

    /// The compound RTCP packet that the receiver `own_ssrc` sends at `now`.
    pub fn report(&mut self, own_ssrc: u32, now: i64) -> Vec<u8> {
        let blocks = u8::from(self.source.is_some());
        let mut out = vec![0x80 | blocks, RECEIVER_REPORT, 0, 1 + 6 * blocks];
        out.put_u32(own_ssrc);
        if let Some(source) = &mut self.source {
            let expected = source.highest - source.first + 1;
            let newly_expected =
                expected - std::mem::replace(&mut source.reported_expected, expected);
            let newly_received =
                source.received - std::mem::replace(&mut source.reported_received, source.received);
            let fraction_lost = (newly_expected - newly_received) * 256 / newly_expected.max(1);
            out.put_u32(source.ssrc);
            out.put_u8(fraction_lost.clamp(0, 255) as u8);
            out.put_int(
                (expected - source.received).clamp(-(1 << 23), (1 << 23) - 1),
                3,
            );
            out.put_u32(source.highest as u32);
            out.put_u32((source.jitter >> 4) as u32);
            let (time, arrival) = self.sender_report.unwrap_or((0, now));
            out.put_u32(time);
            out.put_u32(((now - arrival) as f64 * 65_536e-9) as u32);
        }
        // The name and its ending zero fill four words with their item's header.
        let name = format!("{own_ssrc:08x}.stgr");
        out.put_slice(&[0x81, SOURCE_DESCRIPTION, 0, 5]);
        out.put_u32(own_ssrc);
        out.put_slice(&[CNAME, name.len() as u8]);
        out.put_slice(name.as_bytes());
        out.put_u8(0);
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_has_the_loss_the_highest_number_and_the_last_sender_report() {
        let mut reception = Reception::new(8000);
        let empty = reception.report(9, 0);
        assert_eq!((&empty[..4], empty.len()), (&[0x80, 201, 0, 1][..], 8 + 24));

        for number in (0..8_u16).filter(|number| ![2, 5].contains(number)) {
            let sequence = number.wrapping_sub(4).to_be_bytes();
            let data = [
                &[0x80, 0][..],
                &sequence,
                &(u32::from(number) * 160).to_be_bytes(),
                &[0, 0, 0, 7],
            ];
            reception.on_packet(
                &Packet::parse(data.concat().into(), i64::from(number) * 20_000_000).unwrap(),
            );
        }
        reception.on_report(
            &[0x80, 200, 0, 6, 0, 0, 0, 7, 1, 2, 3, 4, 5, 6, 7, 8],
            500_000_000,
        );
        let words = |report: Vec<u8>| {
            Vec::from_iter(report.as_chunks().0.iter().copied().map(u32::from_be_bytes))
        };
        assert_eq!(
            words(reception.report(9, 2_000_000_000))[..10],
            [
                0x81c9_0007,
                9,
                7,
                0x4000_0002,
                0x1_0003,
                0,
                0x0304_0506,
                0x1_8000,
                0x81ca_0005,
                9
            ]
        );
        assert_eq!(
            words(reception.report(9, 3_000_000_000))[3],
            2,
            "nothing was lost since"
        );
    }
}
