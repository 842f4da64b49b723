//! Maps the device manager's errors to gRPC statuses. Callers decide by the code whether to retry.

use tonic::{Code, Status};

use crate::disks::ChangeError;
use crate::worker::DiskError;

impl From<DiskError> for Status {
    fn from(error: DiskError) -> Self {
        let code = match error {
            DiskError::OutOfService { .. }
            | DiskError::Throttled(_)
            | DiskError::Full
            | DiskError::WriteQueueFull
            | DiskError::ListingQueueFull => Code::Unavailable,
            DiskError::NoFreeSpace | DiskError::BlobSpaceFull => Code::ResourceExhausted,
            DiskError::StreamRemoved => Code::NotFound,
            DiskError::TakeIdInUse => Code::InvalidArgument,
            DiskError::FragmentTooLarge { .. } => Code::OutOfRange,
            DiskError::StrandChanged => Code::Aborted,
            DiskError::BlobDamaged => Code::DataLoss,
        };
        Self::new(code, error.to_string())
    }
}

impl From<ChangeError> for Status {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Invalid(why) => Self::invalid_argument(why),
            ChangeError::Refused(why) => Self::failed_precondition(why),
            ChangeError::Io(error) => error.into(),
        }
    }
}
