//! Sends the alerts of deploy/monitoring/alerts.yml to webhooks, for sites with no Prometheus.

use std::time::Duration;

use serde_json::json;
use stagger_model::Redundancy;
use stagger_model::types::units::format_duration;
use stagger_node::manifest::format_time;
use stagger_proto::v1;
use stagger_rpc::{monotonic_now, now};

use super::alert_rules::{AlertKind, AlertTracker, Change, Condition};
use crate::options::Options;

const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Polls for alert conditions and sends each change to the webhooks. Returns at once if there are
/// no webhooks.
///
/// `current_conditions` returns all present conditions, or `None` while they are not known yet.
pub async fn watch<F: Future<Output = Option<Vec<Condition>>>>(
    options: Options,
    current_conditions: impl Fn() -> F,
) {
    let mut tracker = AlertTracker::new(options.alert_after);
    while !options.webhooks.is_empty() {
        let began = monotonic_now();
        let changes = match current_conditions().await {
            Some(present) => tracker.update(present, monotonic_now()),
            None => Vec::new(),
        };
        for change in changes {
            let (kind, condition) = match change {
                Change::Firing(condition) => ("alert.firing", condition),
                Change::Resolved(condition) => ("alert.resolved", condition),
            };
            let data = json!({
                "alert": condition.kind.name(),
                "severity": condition.kind.severity(),
                "subject": condition.subject,
                "summary": condition.summary,
                "scheduler": options.url,
            });
            let message = json!({"type": kind, "timestamp": format_time(now()), "data": data});
            for webhook in &options.webhooks {
                webhook.send(&message);
            }
        }
        // In a large cluster, wait longer, so that checking takes at most 5% of the time.
        tokio::time::sleep(MIN_CHECK_INTERVAL.max((monotonic_now() - began) * 20)).await;
    }
}

/// Extracts the alert conditions from a cluster's status.
pub fn conditions(status: &v1::ClusterStatus) -> Vec<Condition> {
    let mut found = Vec::new();
    let mut add = |holds: bool, kind, subject: &str, summary: &dyn Fn() -> String| {
        if holds {
            found.push(Condition {
                kind,
                subject: subject.into(),
                summary: summary(),
            });
        }
    };
    for stream in status
        .streams
        .iter()
        .flat_map(|head| std::iter::once(head).chain(&head.layers))
    {
        let v1::StreamStatus {
            name,
            state,
            problem,
            redundancy,
            recorded_as,
            ..
        } = stream;
        let step = if problem.is_empty() {
            "see `stagger status`"
        } else {
            problem
        };
        add(
            stream.is_live() && state != "recording",
            AlertKind::CameraSilent,
            name,
            &|| format!("{name} is not recording: {step}"),
        );
        let [wanted, has] = [redundancy, recorded_as]
            .map(|text| text.parse::<Redundancy>().ok().map(|each| each.parity()));
        add(
            has.is_some() && has < wanted,
            AlertKind::RedundancyLost,
            name,
            &|| format!("{name} is recorded as {recorded_as}, and not {redundancy}: {step}"),
        );
        let short = shortfall(stream);
        add(short.is_some(), AlertKind::RetentionShort, name, &|| {
            short.clone().unwrap_or_default()
        });
    }
    for disk in status.disks.iter().flat_map(|status| &status.disk) {
        let id = stagger_model::DiskId(disk.id).to_string();
        let path = &disk.path;
        add(
            disk.state() != v1::DiskState::Ok,
            AlertKind::RedundancyLost,
            &id,
            &|| format!("disk {path}: {}", disk.problem),
        );
        add(
            disk.overloaded && disk.missed_deadlines > 0,
            AlertKind::DeadlinesMissed,
            &id,
            &|| format!("disk {path} has missed deadlines; check the drive and what else uses it"),
        );
    }
    for (is_up, node) in status
        .nodes
        .iter()
        .filter_map(|status| Some((status.up, status.node.as_ref()?)))
    {
        add(!is_up, AlertKind::NodeDown, &node.url, &|| {
            format!("node {} does not answer; start it", node.url)
        });
    }
    found
}

/// Returns a warning if the forecast retention of `stream` is more than 5% below its `--keep`, or
/// below its `--keep-min` if it has no `--keep`.
pub(crate) fn shortfall(stream: &v1::StreamStatus) -> Option<String> {
    let asked = if stream.keep_seconds > 0 {
        stream.keep_seconds
    } else {
        stream.minimum_seconds
    };
    let kept = stream
        .forecast_seconds
        .filter(|&kept| kept < asked - asked / 20)?;
    let [kept, asked] = [kept, asked].map(|seconds| format_duration(Duration::from_secs(seconds)));
    Some(format!(
        "the disks will keep {kept} of {}, and not {asked}; add a disk with `stagger disk add`, \
         or lower --keep or --rate with `stagger set`",
        stream.name
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn webhooks_and_prometheus_have_the_same_alerts_after_the_same_times() {
        let rules = include_str!("../../../deploy/monitoring/alerts.yml");
        assert_eq!(rules.matches("- alert: ").count(), AlertKind::ALL.len());
        for kind in AlertKind::ALL {
            let rule = rules
                .split("- alert: ")
                .find(|rule| rule.starts_with(&kind.name()))
                .unwrap();
            let minutes = rule.split_once("for: ").map_or(0, |(_, rest)| {
                rest.split('m').next().unwrap().parse().unwrap()
            });
            assert_eq!(kind.delay().as_secs(), minutes * 60, "{kind:?}");
            assert!(rule.contains(kind.severity()), "{kind:?}");
        }
    }

    #[test]
    fn each_fault_in_a_status_is_its_own_condition() {
        let well = v1::StreamStatus {
            kind: v1::StreamKind::Camera.into(),
            state: "recording".into(),
            redundancy: "mirror".into(),
            recorded_as: "mirror".into(),
            keep_seconds: 100,
            forecast_seconds: Some(96),
            ..Default::default()
        };
        let disk = v1::Disk {
            state: v1::DiskState::Ok.into(),
            missed_deadlines: 3,
            ..Default::default()
        };
        let kinds = |stream: v1::StreamStatus, disk: v1::Disk| {
            let status = v1::ClusterStatus {
                streams: vec![stream],
                disks: vec![v1::DiskStatus {
                    disk: Some(disk),
                    ..Default::default()
                }],
                ..Default::default()
            };
            Vec::from_iter(conditions(&status).into_iter().map(|each| each.kind))
        };
        assert_eq!(kinds(well.clone(), disk.clone()), []);
        assert_eq!(
            kinds(
                well.clone(),
                v1::Disk {
                    overloaded: true,
                    ..disk.clone()
                }
            ),
            [AlertKind::DeadlinesMissed]
        );
        for (stream, kind) in [
            (
                v1::StreamStatus {
                    state: "offline".into(),
                    ..well.clone()
                },
                AlertKind::CameraSilent,
            ),
            (
                v1::StreamStatus {
                    recorded_as: "none".into(),
                    ..well.clone()
                },
                AlertKind::RedundancyLost,
            ),
            (
                v1::StreamStatus {
                    forecast_seconds: Some(90),
                    ..well
                },
                AlertKind::RetentionShort,
            ),
        ] {
            assert_eq!(kinds(stream, disk.clone()), [kind]);
        }
    }
}
