//! Bounds the memory that a gateway holds for its viewers.
//!
//! A gateway has one [`Budget`], which all its clients share. Whatever grows with what a viewer
//! asks for, or with how slowly it reads, first reserves its size, and keeps that reservation for
//! as long as it holds the memory. A viewer for whom there is no room is refused, as it would be by
//! a busy disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stagger_model::types::units::format_size;
use tonic::Code;

use crate::Error;

/// Who memory is reserved for, which decides how much of the budget may then be in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Downloads, and other reading that is faster than real time. They may fill half of the
    /// budget.
    BestEffort,
    /// People who are watching. They may fill seven eighths of the budget.
    Viewer,
    /// Replies to API calls. They may fill the whole budget, so that status and listings work
    /// however many are watching.
    #[cfg(any(test, feature = "internal"))]
    Response,
}

/// A limit on memory, in bytes, and how much of it is reserved. Clones share both.
#[derive(Clone, Debug)]
pub struct Budget {
    limit: u64,
    used: Arc<AtomicU64>,
}

/// The default budget has no limit.
impl Default for Budget {
    fn default() -> Self {
        Self::new(u64::MAX)
    }
}

impl Budget {
    /// Creates a budget of `limit` bytes.
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            used: Arc::default(),
        }
    }

    /// The size of the budget, in bytes.
    #[cfg(feature = "internal")]
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// The bytes that are reserved now.
    #[cfg(any(test, feature = "internal"))]
    pub fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// The most bytes that may be in use, in all, once a reservation of `priority` has grown.
    pub fn ceiling(&self, priority: Priority) -> u64 {
        match priority {
            Priority::BestEffort => self.limit / 2,
            Priority::Viewer => self.limit / 8 * 7,
            #[cfg(any(test, feature = "internal"))]
            Priority::Response => self.limit,
        }
    }

    /// Creates a reservation of zero bytes, which can be resized later.
    pub fn empty(&self) -> MemoryReservation {
        MemoryReservation {
            budget: self.clone(),
            bytes: 0,
        }
    }

    /// Reserves `bytes`. If there is no room, the error says how much is needed and how much is
    /// free.
    pub fn reserve(&self, priority: Priority, bytes: u64) -> Result<MemoryReservation, Error> {
        let mut reservation = self.empty();
        reservation.resize(priority, bytes)?;
        Ok(reservation)
    }
}

/// Bytes reserved from a [`Budget`]. Dropping the reservation returns them.
#[derive(Debug)]
pub struct MemoryReservation {
    budget: Budget,
    bytes: u64,
}

impl MemoryReservation {
    /// Changes the reservation to `bytes`. Shrinking always succeeds. If growing is refused, the
    /// reservation stays as it was.
    pub fn resize(&mut self, priority: Priority, bytes: u64) -> Result<(), Error> {
        if bytes <= self.bytes {
            self.shrink_to(bytes);
            return Ok(());
        }
        let growth = bytes - self.bytes;
        let ceiling = self.budget.ceiling(priority);
        let grow = |used: u64| used.checked_add(growth).filter(|&total| total <= ceiling);
        let grown = self
            .budget
            .used
            .try_update(Ordering::Relaxed, Ordering::Relaxed, grow);
        if let Err(used) = grown {
            let why = format!(
                "no room in the gateway's memory: this needs {}, and {} is free for it; try \
                 again later, or raise the gateway's --viewer-memory",
                format_size(growth),
                format_size(ceiling.saturating_sub(used))
            );
            return Err(Error::new(Code::ResourceExhausted, why));
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Returns to the budget whatever is reserved beyond `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        let freed = self.bytes.saturating_sub(bytes);
        self.budget.used.fetch_sub(freed, Ordering::Relaxed);
        self.bytes -= freed;
    }
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    #[test]
    fn downloads_leave_room_for_viewers_and_viewers_for_answers() {
        let budget = Budget::new(800);
        let mut download = budget.reserve(Priority::BestEffort, 400).unwrap();
        let refusal = download.resize(Priority::BestEffort, 401).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Refused);
        let viewer = budget.reserve(Priority::Viewer, 300).unwrap();
        assert!(budget.reserve(Priority::Viewer, 1).is_err());
        let answer = budget.reserve(Priority::Response, 100).unwrap();
        assert!(budget.reserve(Priority::Response, 1).is_err());

        download.resize(Priority::BestEffort, 50).unwrap();
        assert_eq!(budget.used(), 450);
        drop((download, viewer, answer));
        assert_eq!(budget.used(), 0);
    }
}
