//! Why the scheduler does not do what it was asked.

use stagger_proto::ticket::TicketError;

use crate::records::CatalogError;

/// A failed request. Each message names the cause and the next step, for whoever made the request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request makes no sense, whatever the state of the cluster.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// A name is taken.
    #[error("{0}")]
    Exists(String),
    /// The caller's token or ticket does not allow the request.
    #[error("{0}")]
    Forbidden(String),
    /// Something else must be done first.
    #[error("{0}")]
    Precondition(String),
    /// Admission has refused, as a resource is short.
    #[error("{0}")]
    Refused(String),
    #[error("another recorder has taken the stream over")]
    Deposed,
    /// What the request was based on has changed meanwhile.
    #[error("{0}")]
    Outdated(String),
    /// A fault that may pass. Nodes and recorders retry on it.
    #[error("{0}")]
    Unavailable(String),
    #[error("the scheduler has too many requests at once; try again")]
    Overloaded,
    /// The change is made, but something that it waits for has not happened in time.
    #[error("{0}")]
    TimedOut(String),
    #[error("{0}")]
    Internal(String),
    /// Another node has answered with this gRPC code.
    #[error("{message}")]
    Remote { code: i32, message: String },
}

impl Error {
    pub fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }
}

impl From<CatalogError> for Error {
    fn from(error: CatalogError) -> Self {
        Self::Unavailable(error.0)
    }
}

impl From<TicketError> for Error {
    fn from(error: TicketError) -> Self {
        Self::Forbidden(error.message().into())
    }
}
