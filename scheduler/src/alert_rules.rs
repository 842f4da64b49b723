//! When a condition becomes an alert, and when that ends. deploy/monitoring/alerts.yml has the same.

use std::collections::BTreeMap;
use std::time::Duration;

use stagger_model::sched::timing::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    CameraSilent,
    RedundancyLost,
    DeadlinesMissed,
    RetentionShort,
    NodeDown,
    NoLeader,
}

impl Kind {
    #[cfg(test)]
    pub const ALL: [Self; 6] = [
        Self::CameraSilent,
        Self::RedundancyLost,
        Self::DeadlinesMissed,
        Self::RetentionShort,
        Self::NodeDown,
        Self::NoLeader,
    ];

    pub fn name(self) -> String {
        format!("Stagger{self:?}")
    }

    /// How long its condition must last.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Condition {
    pub kind: Kind,
    /// The stream, disk or node.
    pub subject: String,
    /// With the next step.
    pub summary: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Firing(Condition),
    Resolved(Condition),
}

#[derive(Debug, Default)]
pub struct Watch {
    /// In place of each kind's own.
    delay: Option<Duration>,
    /// Since when, and whether it has fired.
    known: BTreeMap<(Kind, String), (Condition, Moment, bool)>,
}

impl Watch {
    pub fn new(delay: Option<Duration>) -> Self {
        Self {
            delay,
            known: BTreeMap::new(),
        }
    }

    /// `present` is all that holds now.
    pub fn see(&mut self, present: Vec<Condition>, now: Moment) -> Vec<Change> {
        let (mut before, mut changes) = (std::mem::take(&mut self.known), Vec::new());
        let present: BTreeMap<_, _> = present
            .into_iter()
            .map(|each| ((each.kind, each.subject.clone()), each))
            .collect();
        for (key, condition) in present {
            let (since, had_fired) = before
                .remove(&key)
                .map_or((now, false), |known| (known.1, known.2));
            let fires =
                had_fired || self.delay.unwrap_or(key.0.delay()) <= now.saturating_sub(since);
            changes.extend((fires && !had_fired).then(|| Change::Firing(condition.clone())));
            self.known.insert(key, (condition, since, fires));
        }
        changes.extend(
            before
                .into_values()
                .filter(|gone| gone.2)
                .map(|gone| Change::Resolved(gone.0)),
        );
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alert_fires_once_after_its_delay_and_a_blip_says_nothing() {
        let silent = Condition {
            kind: Kind::CameraSilent,
            subject: "door".into(),
            summary: String::new(),
        };
        let mut watch = Watch::default();
        let mut at = |seconds, holds: bool| {
            watch.see(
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
