//! Frames, tracks, the block payload and containers. This crate knows nothing of the cluster.

pub mod aac;
pub mod block;
pub mod container;
mod error;
mod frame;
pub mod h26x;
pub mod splice;

pub use error::Error;
pub use frame::{Codec, Frame, MAX_FRAME_BYTES, Track};
