//! The cluster's status, and the alerts and metrics that follow from it.
//!
//! The status is gathered on the core's task, in slices that are too short to delay anybody. A small
//! cluster fits in one slice, and so is seen at one moment.

pub mod alert_rules;
pub mod alerts;
pub mod gathering;
mod hardware;
pub mod metrics;
pub mod pages;
mod problems;
pub mod streams;
pub mod view;
pub mod warnings;
