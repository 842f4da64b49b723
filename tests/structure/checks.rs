//! Holds the source to the structure that docs/internals/architecture.md describes, and the client
//! library to its released API. These tests read the source, and link none of it.

mod client_api;
mod crates;
mod layers;
mod source;
mod workspace;
