//! The analytics' one error type. The `grpc` module maps it to gRPC statuses.

/// Why an operation of the analytics failed. It displays as one line, with the cause and the next
/// step.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong.
    #[error("{0}")]
    Invalid(String),
    /// The footage cannot be decoded: ffmpeg is missing or fails, or there is no video.
    #[error("{0}")]
    Undecodable(String),
    /// The node has no open files to spare for another decoder.
    #[error(transparent)]
    OpenFiles(#[from] stagger_open_files::Shortage),
    /// Disks or a gateway that are needed are offline.
    #[error("{0}")]
    Unavailable(String),
    /// A query ran past its time limit.
    #[error("it took over 10 s; ask for a shorter time, or fewer cameras")]
    QueryTimeout,
    /// The database failed, or a task panicked.
    #[error("{0}")]
    Internal(String),
    /// A call to another node failed.
    #[error(transparent)]
    Remote(#[from] stagger_presentation_client::Error),
}

impl Error {
    /// An [`Error::Invalid`] with `why` as its message.
    pub fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }
}
