//! Tests of a whole cluster inside one process: the real nodes and commands, on virtual time, an
//! emulated network and emulated disks. A minute of such a test takes a second or two.

mod access;
mod admission;
mod changes;
mod environment;
mod recovery;
mod redundancy;
mod retention;
mod simulation;
mod test_cluster;
