//! Tests of the whole core, in virtual time, with a store that commits when a test says so.

mod changes;
mod failover;
mod failures;
mod rates;
mod site;
