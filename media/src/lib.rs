//! Frames, tracks, the block payload and containers. This crate knows nothing of the cluster.

pub mod block;
mod frame;
mod splice;

pub use frame::{Codec, Frame, MAX_FRAME_BYTES, Track};
