//! When a disk does what: the timetable, prefetching and rounds.

pub mod prefetch;
pub mod rounds;
pub mod schedule;
pub mod timing;
