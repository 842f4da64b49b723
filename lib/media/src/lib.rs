//! Frames, tracks, the block payload and containers. This crate knows nothing of the cluster.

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

pub use audio as sound; // TEMP-MOVE
pub use codec::Codec;
pub use error::Error;
pub use frame::{Frame, MAX_CONFIG_BYTES, MAX_FRAME_BYTES, Track};
