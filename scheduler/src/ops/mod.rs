//! The leader's workflows: all that needs both the core and IO, be that the store, a key or another
//! node.

pub mod admin_recovery;
pub mod audit;
pub mod catch_up;
pub mod copier;
pub mod copying;
pub mod evidence;
mod inventory_scan;
pub mod keys;
pub mod leadership;
pub mod locate;
pub mod node_calls;
pub mod rebuild;
pub mod status;
pub mod takes;
pub mod upgrade;
