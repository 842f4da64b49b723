//! Prints what `--json` asks for.

use serde_json::Value;
pub use stagger_gateway::json::*;

pub fn print(value: &Value) {
    super::say(format_args!("{value:#}"));
}
