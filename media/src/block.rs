//! Block payload.
