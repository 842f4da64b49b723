//! Asks for consent before a change that cannot be undone.

use std::io::{self, Write};

use anyhow::{Result, bail};

use crate::cli::Usage;
use crate::cli::output::is_interactive;

/// Succeeds if `yes` is set, or if the user agrees to `consequence` at the terminal. Without a
/// terminal it fails with a usage error that asks for `--yes`.
pub fn confirm(yes: bool, consequence: &str) -> Result<()> {
    if yes {
        return Ok(());
    }
    if !is_interactive() {
        return Err(Usage(format!("{consequence}; add --yes to go ahead")).into());
    }
    write!(io::stderr(), "{consequence}. Go ahead? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        bail!("nothing was changed");
    }
    Ok(())
}
