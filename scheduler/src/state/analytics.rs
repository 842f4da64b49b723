//! The cluster's one analytics node, and the quiet periods that it allows to be deleted.

use stagger_model::TokenId;
use stagger_proto::v1;
use tonic::Status;

use super::State;
use super::members::LastSeen;
use crate::catalog::records::Stream;

impl State {
    /// The URL of the running analytics node.
    pub fn analytics_url(&self) -> Result<String, Status> {
        let member = self.nodes.values().find(|member| member.serves_analytics());
        member.map(|member| member.node.url.clone()).ok_or_else(|| {
            Status::unavailable("no node has analytics; start `stagger analytics --join URL`")
        })
    }

    /// Handles the analytics node's heartbeat. Refuses a second analytics node.
    pub async fn report_analytics(
        &mut self,
        report: v1::AnalyticsReport,
        token: TokenId,
    ) -> Result<v1::AnalyticsOrders, Status> {
        let id = report.node.as_ref().map_or(0, |node| node.id);
        if let Some(other) = self
            .nodes
            .values()
            .find(|member| member.serves_analytics() && member.node.id.0 != id)
        {
            return Err(Status::failed_precondition(format!(
                "the node at {} has the analytics, and a cluster has one; stop that, or give it \
                 --no-analytics",
                other.node.url
            )));
        }
        let member = self.on_heartbeat(report.node.clone(), token).await?;
        member.analytics_seen = Some(LastSeen::now(false));
        let id = member.node.id;
        let has_changed_version = report.version != self.rules.version;
        self.analytics = report;
        let streams = self
            .names
            .iter()
            .filter(|(name, _)| has_changed_version && name.label().is_none());
        Ok(v1::AnalyticsOrders {
            version: self.rules.version,
            streams: streams.map(|(name, id)| (id.0, name.to_string())).collect(),
            is_restored: self.is_restored,
            retention_time: self.clock.time().0,
            trust: self.trust_for(id),
        })
    }

    pub(super) fn analytics_problems(&self) -> impl Iterator<Item = String> {
        let is_running = self.analytics_url().is_ok();
        self.analytics
            .problems
            .iter()
            .filter(move |_| is_running)
            .map(|problem| format!("analytics: {problem}"))
    }

    /// The periods of `stream` that a scene's `quiet` rule allows to be deleted. A layer has those
    /// of its parent. Empty while the analytics node is down, so that footage stays for its
    /// `--keep`.
    pub(super) fn quiet_periods(&self, stream: &Stream) -> Vec<v1::Period> {
        let own = self
            .analytics
            .quiet
            .iter()
            .find(|quiet| quiet.stream == self.head_of(stream).id.0);
        own.filter(|_| self.analytics_url().is_ok())
            .map(|quiet| quiet.periods.clone())
            .unwrap_or_default()
    }
}
