//! Maps this crate's errors to gRPC statuses.

use tonic::Status;

use crate::ticket::TicketError;

impl From<TicketError> for Status {
    fn from(error: TicketError) -> Self {
        Self::permission_denied(error.message())
    }
}
