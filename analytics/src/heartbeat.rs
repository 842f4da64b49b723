//! Tells the scheduler what is wrong and what may go, and learns the streams' names.

use std::sync::Arc;

use stagger_model::{StreamId, WallTime};
use stagger_node::join::Member;
use stagger_proto::v1;
use stagger_proto::v1::analytics_report::Quiet;
use stagger_rpc::ask;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tonic::Status;

use crate::{Shared, lock};

const MOST_PROBLEMS: usize = 100;

pub struct Heartbeat {
    shared: Arc<Shared>,
    member: Member,
    version: u64,
    outage: Outage,
}

impl Heartbeat {
    pub fn new(shared: Arc<Shared>, member: Member) -> Self {
        Self {
            shared,
            member,
            version: 0,
            outage: Outage::default(),
        }
    }

    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            self.beat().await;
        }
    }

    pub async fn beat(&mut self) {
        const WHAT: &str = "reporting the analytics to the scheduler";
        let reported = async {
            match self.report(None).await? {
                true => self.report(self.known_streams().await).await,
                false => Ok(false),
            }
        };
        match reported.await {
            Ok(_) => self.outage.ended(WHAT),
            Err(status) => self.outage.failed(WHAT, status.message()),
        }
    }

    async fn known_streams(&self) -> Option<Vec<StreamId>> {
        let shared = self.shared.clone();
        let known = self
            .shared
            .aside(async move { shared.store.streams().await });
        // The database may be busy for longer than a node may be silent.
        tokio::time::timeout(HEARTBEAT, known)
            .await
            .ok()
            .and_then(Result::ok)
    }

    /// Returns whether the names have changed. That is followed only with the streams from `before`
    /// the question, so that none that came after it is taken for removed.
    async fn report(&mut self, before: Option<Vec<StreamId>>) -> Result<bool, Status> {
        let (shared, asked) = (self.shared.clone(), self.version);
        let report = v1::AnalyticsReport {
            node: Some(self.member.report()),
            version: asked,
            problems: lock(&shared.problems)
                .values()
                .take(MOST_PROBLEMS)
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
        let orders = ask!(self.member.scheduler, report_analytics, report).await?;
        *lock(&shared.retention_time) = WallTime(orders.retention_time);
        self.member.learn(orders.trust);
        if let Some(before) = before.filter(|_| asked != orders.version) {
            self.version = orders.version;
            let cluster = self.member.keyring.trust()?.cluster;
            self.shared.runtime.spawn(async move {
                let renamed = shared
                    .store
                    .rename(cluster, orders.streams, before, orders.is_restored)
                    .await;
                renamed.unwrap_or_else(|status| tracing::error!("{}", status.message()));
                shared.changed.notify_one();
                shared.untidy.notify_one();
            });
        }
        Ok(asked != orders.version)
    }
}
