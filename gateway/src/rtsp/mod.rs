//! The RTSP client that takes frames from cameras.
//!
//! retina speaks the protocol. This module adds what a recorder needs on top of it: logins as
//! people type them, time limits, errors that say what to do, decode times, and one timeline for
//! picture and sound.

mod address;
mod assemble;
mod connection;
mod dts;
mod error;
mod handshake;
mod lip_sync;
mod parameters;
mod reorder;
#[cfg(test)]
mod tests;
mod watchdog;

pub use self::address::CameraUrl;
pub use self::connection::Connection;
pub use self::error::CameraError;
pub use self::handshake::{Description, describe};

const VIDEO_TRACK: u8 = 0;
const SOUND_TRACK: u8 = 1;

/// One second of video. RTP fixes this clock rate for H.264 and H.265.
const VIDEO_SECOND: i64 = 90_000;
