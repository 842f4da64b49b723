//! The error for input that fails validation.

/// A value that breaks a rule. The message says which, and what would do instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
