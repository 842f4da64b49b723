//! Being a node: the server and its limits, access control, joining a cluster, state files,
//! metrics, webhooks, the certificate authority and signed manifests.

pub mod auth_layer;
pub mod authority;
mod conn_limit;
pub mod diagnostics;
pub mod join;
pub mod keyring;
pub mod manifest;
pub mod metrics;
pub mod quic_server;
mod request_log;
mod rights;
pub mod sealing;
pub mod server;
pub mod state_file;
mod throttle;
pub mod webhook;
