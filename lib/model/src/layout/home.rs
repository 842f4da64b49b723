//! The disk on which a strand belongs.

use std::sync::Arc;

use crate::{DiskId, Strand};

/// A strand, and the disk that should hold it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Home {
    pub disk: DiskId,
    pub strand: Arc<Strand>,
}
