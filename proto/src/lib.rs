//! Stagger's gRPC API, and the connection, ticket and token layers that every role shares.

pub mod auth;
pub mod authority;
pub mod blobs;
pub mod bulk;
pub mod checkup;
mod convert;
mod dial;
mod door;
pub mod frames;
pub mod guard;
pub mod keyring;
pub mod link;
pub mod manifest;
pub mod metrics;
mod nearby;
pub mod node;
pub mod open_files;
pub mod quic;
mod reports;
pub mod rights;
mod scheduler_link;
pub mod sealing;
pub mod server;
pub mod state_file;
pub mod ticket;
pub mod tls;
mod traffic;
pub mod watched;
pub mod webhook;
pub mod world;

/// The messages and services of the `.proto` files.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("stagger.v1");
}

pub use self::world::{instant_of, moment, moment_of, now, random};

/// The `.proto` files, compiled, with their comments.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The largest message in either direction: the largest block, with room for what wraps it.
pub const MAX_MESSAGE_BYTES: usize = 40 << 20;

/// A new identity. Never 0, which on the wire means none.
pub fn random_id() -> u64 {
    u64::from_le_bytes(random()).max(1)
}

/// Answers a request that breaks a rule.
pub fn invalid(why: impl ToString) -> tonic::Status {
    tonic::Status::invalid_argument(why.to_string())
}

/// For values that go over the wire and onto disks as JSON.
pub fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("it has only strings as keys")
}

/// A panic ends only its own task, and leaves nothing that is shared half changed.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
