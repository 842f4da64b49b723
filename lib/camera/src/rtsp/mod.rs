//! The RTSP client that takes frames from cameras.
//!
//! It is Stagger's own and not a library, because the usual crates end a session at faults that are
//! ordinary among cameras, such as a damaged packet. Here whatever can be understood is accepted.
//!
//! `message` and `sdp` parse what a camera says, `control` and `handshake` talk to it, `receiver`
//! and `assemble` make frames of its packets, and `connection` holds them together.

pub mod assemble;
mod coalesced_reader;
mod connection;
mod control;
mod habits;
mod handshake;
pub mod message;
mod read_buffer;
pub mod receiver;
pub mod sdp;
#[cfg(test)]
mod tests;
mod true_rate;
mod udp;
mod watchdog;

pub use self::connection::Connection;
pub use self::habits::Habits;
pub use self::handshake::{Description, describe};
