//! The analytics' heartbeat. It tells the scheduler of their problems and of quiet footage, and
//! learns the streams' names and the retention clock. A failure is logged once, and the next
//! heartbeat tries again.

use std::sync::Arc;

use stagger_model::{StreamId, WallTime};
use stagger_node::join::Member;
use stagger_proto::v1;
use stagger_proto::v1::analytics_report::Quiet;
use stagger_rpc::call;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;

use crate::{Shared, lock};

/// The most problems of cameras in one report.
const MAX_PROBLEMS: usize = 100;

/// The task that reports to the scheduler.
pub struct Heartbeat {
    shared: Arc<Shared>,
    member: Member,
    /// The version of the streams' names that the database was last given.
    names_version: u64,
    failure_log: FailureLog,
}

impl Heartbeat {
    pub fn new(shared: Arc<Shared>, member: Member) -> Self {
        Self {
            shared,
            member,
            names_version: 0,
            failure_log: FailureLog::default(),
        }
    }

    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(HEARTBEAT_INTERVAL).await;
            self.beat().await;
        }
    }

    /// Sends one report, and a second if the streams' names have changed.
    pub async fn beat(&mut self) {
        const TASK: &str = "reporting the analytics to the scheduler";
        let reported = async {
            if self.report(None).await? {
                self.report(self.known_streams().await).await
            } else {
                Ok(false)
            }
        };
        match reported.await {
            Ok(_) => self.failure_log.succeeded(TASK),
            Err(message) => self.failure_log.failed(TASK, &message),
        }
    }

    /// The streams in the database; `None` if it does not answer in time.
    async fn known_streams(&self) -> Option<Vec<StreamId>> {
        let shared = self.shared.clone();
        let known = self
            .shared
            .run_in_background(async move { shared.store.streams().await });
        // The database may be busy for longer than a node may be silent.
        tokio::time::timeout(HEARTBEAT_INTERVAL, known)
            .await
            .ok()
            .and_then(Result::ok)
    }

    /// Sends a report, and returns whether the streams' names have changed.
    ///
    /// The change is applied only if `known_before` lists the streams that the database had before
    /// the report, so that none which was added since is taken for removed.
    async fn report(&mut self, known_before: Option<Vec<StreamId>>) -> Result<bool, String> {
        let shared = self.shared.clone();
        let sent_version = self.names_version;
        let report = v1::AnalyticsReport {
            node: Some(self.member.report()),
            version: sent_version,
            problems: lock(&shared.problems)
                .values()
                .take(MAX_PROBLEMS)
                .cloned()
                .chain(shared.actions.problems())
                .collect(),
            quiet: lock(&shared.quiet)
                .iter()
                .map(|(stream, periods)| Quiet {
                    stream: stream.0,
                    periods: periods.clone(),
                })
                .collect(),
        };
        let reply = call!(self.member.scheduler, report_analytics, report)
            .await
            .map_err(|status| status.message().to_owned())?;
        *lock(&shared.retention_time) = WallTime(reply.retention_time);
        self.member.update_auth_config(reply.trust);
        if let Some(known_before) = known_before.filter(|_| sent_version != reply.version) {
            self.names_version = reply.version;
            let config = self.member.keyring.auth_config();
            let cluster = config
                .map_err(|status| status.message().to_owned())?
                .cluster;
            self.shared.runtime.spawn(async move {
                let synced = shared
                    .store
                    .sync_streams(cluster, reply.streams, known_before, reply.is_restored)
                    .await;
                if let Err(error) = synced {
                    tracing::error!("{error}");
                }
                shared.cameras_changed.notify_one();
                shared.sweep_needed.notify_one();
            });
        }
        Ok(sent_version != reply.version)
    }
}
