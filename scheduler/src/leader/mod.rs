//! Who leads: the election, and a leader's tasks.

#[cfg(feature = "etcd")]
pub mod election;
pub mod standalone;
pub mod tasks;
