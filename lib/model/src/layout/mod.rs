//! Where footage belongs: striping, redundancy, takes, placement and substitutions.

pub mod crowding;
pub mod home;
pub mod placement;
pub(crate) mod redundancy;
pub mod spreading;
pub(crate) mod strand;
pub(crate) mod striping;
pub mod substitution;
pub(crate) mod take;
