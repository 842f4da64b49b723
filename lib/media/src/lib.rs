//! Frames, tracks, the block payload, containers and RTP. This crate knows nothing of the cluster,
//! and has no async code.
//!
//! `aac`, `audio`, `h26x` and `video` read codec headers; nothing is decoded. `rtp` and `container`
//! turn packets and files into [`Frame`]s, and frames back into packets and files. `dts`, `timing`
//! and `splice` work on timestamps. `block` is the form in which frames are stored.

pub mod aac;
pub mod audio;
pub mod block;
mod codec;
pub mod container;
pub mod dts;
mod error;
mod frame;
pub mod h26x;
pub mod rtp;
pub mod splice;
mod ticks;
pub mod timing;
pub mod video;

pub use codec::Codec;
pub use error::Error;
pub use frame::{Frame, MAX_CONFIG_BYTES, MAX_FRAME_BYTES, Track};
