//! The values that everything else is made of: identities, names, times, units and roles.

pub mod access;
pub(crate) mod block;
pub mod camera_url;
pub(crate) mod error;
pub(crate) mod id;
pub(crate) mod name;
pub mod parse;
pub mod ranges;
pub(crate) mod time;
pub mod units;
