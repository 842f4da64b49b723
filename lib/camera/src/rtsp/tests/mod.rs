//! The client against scripted cameras on loopback.

mod camera;
mod dialects;
mod errors;
mod frames;
mod network;
mod payloads;
mod timing;

/// Parameter sets from x264: 64x48 baseline, and 128x96 with B-frames.
pub const SPS: &str = "6742c00ad9047b011000000300100000030320f1226480";
pub const B_FRAME_SPS: &str = "6764000aacd9420db011000003000100000300320f122596";
const PPS: &str = "68cb83cb20";
const KEY: &str = "658880";
const OTHER: &str = "419a80";

pub fn unhex(text: &str) -> Vec<u8> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}
