//! Stagger's gRPC API, and the connection, ticket and token layers that every role shares.

pub mod auth;
mod convert;
pub mod frames;
pub mod link;
pub mod node;
pub mod state_file;
pub mod ticket;

/// The messages and services of the `.proto` files.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("stagger.v1");
}

use std::time::SystemTime;

use ring::rand::SystemRandom;
use stagger_model::WallTime;

/// The largest message in either direction: the largest block, with room for what wraps it.
pub const MAX_MESSAGE_BYTES: usize = 40 << 20;

/// The machine's wall clock.
pub fn now() -> WallTime {
    SystemTime::now().into()
}

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&SystemRandom::new(), &mut bytes)
        .expect("the operating system gives random numbers");
    bytes
}

/// A new identity. Never 0, which on the wire means none.
pub fn random_id() -> u64 {
    u64::from_le_bytes(random()).max(1)
}

/// Answers a request that breaks a rule.
pub fn invalid(why: impl ToString) -> tonic::Status {
    tonic::Status::invalid_argument(why.to_string())
}
