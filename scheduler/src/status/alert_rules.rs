//! Decides when a condition becomes an alert, and when the alert is resolved.
//!
//! The rules match deploy/monitoring/alerts.yml. Each alerting task owns one [`AlertTracker`], in
//! memory only, so every delay starts again after a restart or a change of leader.

use std::collections::BTreeMap;
use std::time::Duration;

use stagger_model::MonoTime;

/// The kinds of alert. The variant names are part of the alert names that users see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AlertKind {
    CameraSilent,
    RedundancyLost,
    DeadlinesMissed,
    RetentionShort,
    NodeDown,
    /// Only a standby can raise this, and there are standbys only with etcd.
    #[cfg_attr(not(feature = "etcd"), allow(dead_code))]
    NoLeader,
}

impl AlertKind {
    #[cfg(test)]
    pub const ALL: [Self; 6] = [
        Self::CameraSilent,
        Self::RedundancyLost,
        Self::DeadlinesMissed,
        Self::RetentionShort,
        Self::NodeDown,
        Self::NoLeader,
    ];

    /// The alert's name in webhooks and in Prometheus, such as `StaggerNodeDown`.
    pub fn name(self) -> String {
        format!("Stagger{self:?}")
    }

    /// How long a condition of this kind must last before the alert fires.
    pub fn delay(self) -> Duration {
        Duration::from_secs(match self {
            Self::DeadlinesMissed => 0,
            Self::CameraSilent | Self::NodeDown | Self::NoLeader => 60,
            Self::RedundancyLost => 120,
            Self::RetentionShort => 1800,
        })
    }

    pub fn severity(self) -> &'static str {
        if matches!(self, Self::DeadlinesMissed | Self::RetentionShort) {
            "warning"
        } else {
            "critical"
        }
    }
}

/// A fault that is present now, and becomes an alert if it lasts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Condition {
    pub kind: AlertKind,
    /// The stream, disk or node that the fault concerns.
    pub subject: String,
    /// A description of the fault, with advice on what to do next.
    pub summary: String,
}

/// A change in an alert's state, to be sent to the webhooks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Firing(Condition),
    Resolved(Condition),
}

/// Tracks how long each condition has lasted, and which alerts have fired.
#[derive(Debug, Default)]
pub struct AlertTracker {
    /// A delay that overrides [`AlertKind::delay`] for every kind.
    delay: Option<Duration>,
    /// The conditions of the last update, by kind and subject.
    known: BTreeMap<(AlertKind, String), TrackedCondition>,
}

#[derive(Debug)]
struct TrackedCondition {
    condition: Condition,
    /// When the condition was first seen.
    since: MonoTime,
    has_fired: bool,
}

impl AlertTracker {
    pub fn new(delay: Option<Duration>) -> Self {
        Self {
            delay,
            known: BTreeMap::new(),
        }
    }

    /// Takes all conditions that are `present` now, and returns the alerts that fire or resolve.
    pub fn update(&mut self, present: Vec<Condition>, now: MonoTime) -> Vec<Change> {
        let mut before = std::mem::take(&mut self.known);
        let mut changes = Vec::new();
        let present: BTreeMap<_, _> = present
            .into_iter()
            .map(|each| ((each.kind, each.subject.clone()), each))
            .collect();
        for (key, condition) in present {
            let (since, had_fired) = before
                .remove(&key)
                .map_or((now, false), |known| (known.since, known.has_fired));
            let delay = self.delay.unwrap_or(condition.kind.delay());
            let has_fired = had_fired || delay <= now.saturating_sub(since);
            if has_fired && !had_fired {
                changes.push(Change::Firing(condition.clone()));
            }
            let tracked = TrackedCondition {
                condition,
                since,
                has_fired,
            };
            self.known.insert(key, tracked);
        }
        for ended in before.into_values() {
            if ended.has_fired {
                changes.push(Change::Resolved(ended.condition));
            }
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alert_fires_once_after_its_delay_and_a_blip_says_nothing() {
        let silent = Condition {
            kind: AlertKind::CameraSilent,
            subject: "door".into(),
            summary: String::new(),
        };
        let mut tracker = AlertTracker::default();
        let mut at = |seconds, holds: bool| {
            tracker.update(
                Vec::from_iter(holds.then(|| silent.clone())),
                Duration::from_secs(seconds),
            )
        };
        for (seconds, holds) in [(0, true), (59, true), (60, false), (61, true), (120, true)] {
            assert_eq!(at(seconds, holds), []);
        }
        assert_eq!(at(121, true), [Change::Firing(silent.clone())]);
        assert_eq!(at(500, true), []);
        assert_eq!(at(501, false), [Change::Resolved(silent.clone())]);
    }
}
