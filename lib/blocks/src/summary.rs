//! Reads the one field of a block's summary that repair needs.
//!
//! The recorder writes the summary, and `stagger-media` defines it. Decoding the field here keeps
//! media code out of the device manager. A test in the presentation client checks that both
//! decoders agree.

use prost::Message;

/// The part of a block's summary that is read here. Decoding skips the other fields.
#[derive(Message)]
struct PartialSummary {
    #[prost(uint64, tag = "2")]
    first_sequence: u64,
}

/// The sequence number of a block's first frame, from the `summary` in its index entry. `None` if
/// the summary is malformed.
pub fn first_sequence(summary: &[u8]) -> Option<u64> {
    Some(PartialSummary::decode(summary).ok()?.first_sequence)
}
