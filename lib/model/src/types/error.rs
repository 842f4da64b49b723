//! The error for input that fails validation.

/// A value that failed validation. The message, written for the user, names the rule and a fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
