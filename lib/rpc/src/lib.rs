//! Calling a node: the pool of channels, the scheduler's client, tokens, TLS, QUIC, and the framing of
//! the two calls that carry footage. It also has the clock and the random numbers that all roles use.

pub mod blobs;
pub mod bulk;
pub mod channel;
mod dial;
pub mod env;
pub mod failure_log;
pub mod in_process;
pub mod quic;
pub mod scheduler_client;
pub mod tls;
pub mod token;
pub mod watched;

pub use self::env::{instant_of, moment, moment_of, now, random};

/// A new identity. Never 0, which on the wire means none.
pub fn random_id() -> u64 {
    u64::from_le_bytes(random()).max(1)
}

/// Answers a request that breaks a rule.
pub fn invalid(why: impl ToString) -> tonic::Status {
    tonic::Status::invalid_argument(why.to_string())
}

/// A panic ends only its own task, and leaves nothing that is shared half changed.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
