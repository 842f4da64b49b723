//! What a stream has stored: which blocks exist, their times, and the gaps between them.

pub mod clock;
pub mod coverage;
pub mod export;
pub mod scan;
pub mod supersede;
pub mod survival;
pub mod timeline;
