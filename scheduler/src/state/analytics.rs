//! The one node that has the analytics, and what it says may be deleted.

use stagger_model::TokenId;
use stagger_proto::v1;
use tonic::Status;

use super::State;
use super::members::Heard;
use crate::catalog::records::Stream;

impl State {
    pub fn analytics_url(&self) -> Result<String, Status> {
        let member = self.nodes.values().find(|member| member.serves_analytics());
        member.map(|member| member.node.url.clone()).ok_or_else(|| {
            Status::unavailable("no node has analytics; start `stagger analytics --join URL`")
        })
    }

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
                "the node at {} has the analytics, and a cluster has one; stop that, or give it --no-analytics",
                other.node.url
            )));
        }
        let member = self.hear(report.node.clone(), token).await?;
        member.analytics_heard = Some(Heard::now(false));
        let (id, is_news) = (member.node.id, report.version != self.rules.version);
        self.analytics = report;
        let streams = self
            .names
            .iter()
            .filter(|(name, _)| is_news && name.label().is_none());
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

    /// Without word from the analytics, all footage stays for its `--keep`. A layer goes with its stream.
    pub(super) fn quiet(&self, stream: &Stream) -> Vec<v1::Period> {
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
