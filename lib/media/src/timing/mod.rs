//! Corrects cameras' timestamps, and keeps audio in step with video.

pub mod drift;
pub mod lip_sync;
pub mod rate_check;
pub mod retime;
