//! The `stagger` binary.

use std::process::ExitCode;

fn main() -> ExitCode {
    stagger::main()
}
