//! Bounds the memory that a gateway holds for its viewers.
//!
//! A gateway has one [`Budget`], which all its clients share. Whatever grows with what a viewer asks
//! for, or with how slowly it reads, first takes a [`Reservation`] of it, and holds that for as long as
//! it holds the memory. A viewer for whom there is no room is refused, as it would be by a full disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stagger_model::types::units::show_size;
use tonic::Code;

use crate::Error;

/// How much of the budget may be in use, for a reservation to grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Half, for downloads and other reading that is faster than real time.
    BestEffort,
    /// Seven eighths, for those who watch.
    Viewer,
    /// All of it, so that status and listings are answered however many are watching.
    #[cfg(any(test, feature = "internal"))]
    Answer,
}

/// A limit in bytes, and how much of that is reserved. Clones share both.
#[derive(Clone, Debug)]
pub struct Budget {
    limit: u64,
    used: Arc<AtomicU64>,
}

/// It has no limit.
impl Default for Budget {
    fn default() -> Self {
        Self::new(u64::MAX)
    }
}

impl Budget {
    /// A budget of `limit` bytes.
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            used: Arc::default(),
        }
    }

    /// The most bytes that may be reserved.
    #[cfg(feature = "internal")]
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// The bytes that are reserved now.
    #[cfg(any(test, feature = "internal"))]
    pub fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// The most that may be in use once a reservation of `priority` has grown.
    pub fn ceiling(&self, priority: Priority) -> u64 {
        match priority {
            Priority::BestEffort => self.limit / 2,
            Priority::Viewer => self.limit / 8 * 7,
            #[cfg(any(test, feature = "internal"))]
            Priority::Answer => self.limit,
        }
    }

    /// A reservation of nothing yet.
    pub fn empty(&self) -> Reservation {
        Reservation {
            budget: self.clone(),
            bytes: 0,
        }
    }

    /// Reserves `bytes`, or refuses with the numbers.
    pub fn reserve(&self, priority: Priority, bytes: u64) -> Result<Reservation, Error> {
        let mut reservation = self.empty();
        reservation.resize(priority, bytes)?;
        Ok(reservation)
    }
}

/// Part of a budget. Dropping it gives that back.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    bytes: u64,
}

impl Reservation {
    /// Shrinking always succeeds. If growing is refused, the reservation stays as it was.
    pub fn resize(&mut self, priority: Priority, bytes: u64) -> Result<(), Error> {
        if bytes <= self.bytes {
            self.shrink_to(bytes);
            return Ok(());
        }
        let growth = bytes - self.bytes;
        let ceiling = self.budget.ceiling(priority);
        let grow = |used: u64| used.checked_add(growth).filter(|&total| total <= ceiling);
        if let Err(used) = self
            .budget
            .used
            .try_update(Ordering::Relaxed, Ordering::Relaxed, grow)
        {
            let why = format!(
                "no room in the gateway's memory: this needs {}, and {} is free for it; try again later, or raise the gateway's --viewer-memory",
                show_size(growth),
                show_size(ceiling.saturating_sub(used))
            );
            return Err(Error::new(Code::ResourceExhausted, why));
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Gives back whatever it has beyond `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        let freed = self.bytes.saturating_sub(bytes);
        self.budget.used.fetch_sub(freed, Ordering::Relaxed);
        self.bytes -= freed;
    }
}

impl Drop for Reservation {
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
        let answer = budget.reserve(Priority::Answer, 100).unwrap();
        assert!(budget.reserve(Priority::Answer, 1).is_err());

        download.resize(Priority::BestEffort, 50).unwrap();
        assert_eq!(budget.used(), 450);
        drop((download, viewer, answer));
        assert_eq!(budget.used(), 0);
    }
}
