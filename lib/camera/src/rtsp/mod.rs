//! The RTSP client that takes frames from cameras.
//!
//! `message` and `sdp` read what a camera says, `control` and `handshake` talk to it, `receiver` and
//! `assemble` make frames of its packets, and `connection` holds them together. Whatever can be
//! understood is accepted, as cheap cameras break the specification in many ways.

pub mod assemble;
mod beat;
mod connection;
mod control;
mod datagrams;
mod handshake;
mod inbox;
pub mod message;
pub mod receiver;
pub mod sdp;
#[cfg(test)]
mod tests;
mod watchdog;

pub use self::connection::Connection;
pub use self::handshake::{Description, describe};
pub use crate::{CameraError, CameraUrl}; // TEMP-MOVE
