//! Stagger's gRPC API: the generated messages and services, their conversion to the model's checked
//! types, and the encoding of tickets.

mod convert;
mod grpc;
mod reports;
pub mod ticket;

/// The messages and services of the `.proto` files.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("stagger.v1");
}

/// The `.proto` files, compiled, with their comments.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
/// This build's version of Stagger.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The size limit of a message in either direction: the largest block, plus its envelope.
pub const MAX_MESSAGE_BYTES: usize = 40 << 20;

/// Serializes a value that is sent or stored as JSON. Panics if it has a map with keys that are not
/// strings.
pub fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("it has only strings as keys")
}
