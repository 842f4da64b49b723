//! The library's one error type.

use stagger_model::Invalid;
use tonic::Code;

use crate::ErrorKind;

/// Why a call failed.
///
/// It displays as one line for a person, with the cause and the next step. A program should match
/// on [`Self::kind`], and not on that text.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(pub(crate) stagger_blocks::Error);

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self(stagger_blocks::Error::new(code, message))
    }

    /// The category of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }
}

impl From<stagger_blocks::Error> for Error {
    fn from(error: stagger_blocks::Error) -> Self {
        Self(error)
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self(invalid.into())
    }
}

impl From<stagger_media::Error> for Error {
    fn from(error: stagger_media::Error) -> Self {
        Self::new(Code::FailedPrecondition, error.to_string())
    }
}

impl From<stagger_media::block::Unreadable> for Error {
    fn from(unreadable: stagger_media::block::Unreadable) -> Self {
        Self::new(Code::DataLoss, unreadable.to_string())
    }
}
