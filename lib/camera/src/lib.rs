//! Speaks to cameras: RTSP for their frames, and ONVIF to find, describe and turn them.
//!
//! This crate knows nothing of the cluster. The RTSP client is Stagger's own, because the usual crates
//! end a session at faults that are ordinary among cameras, such as a damaged packet.

pub mod onvif;
pub mod rtsp;
