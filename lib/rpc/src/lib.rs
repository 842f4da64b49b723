//! Calling a node: the pool of channels, the scheduler's client, tokens, TLS, QUIC, and the framing
//! of the two calls that carry footage. It also has the clock and the random numbers that all roles
//! use.

pub mod blobs;
pub mod bulk;
pub mod channel;
mod dial;
pub mod env;
pub mod failure_log;
pub mod in_process;
pub mod liveness;
pub mod quic;
pub mod scheduler_client;
pub mod tls;
pub mod token;
pub mod url;

pub use self::env::{instant_of, monotonic_now, monotonic_time_of, now, random};

/// A new random id. Never 0, which on the wire means none.
pub fn random_id() -> u64 {
    u64::from_le_bytes(random()).max(1)
}

/// An `INVALID_ARGUMENT` status with `why` as its message.
pub fn invalid(why: impl ToString) -> tonic::Status {
    tonic::Status::invalid_argument(why.to_string())
}

/// Locks a mutex, ignoring poisoning: a panic ends only its own task, and leaves no shared value
/// half changed.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
