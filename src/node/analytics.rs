//! Builds the analytics' role.

use anyhow::Result;
use stagger_analytics::Analytics;
use stagger_gateway::Gateway;
use stagger_rpc::scheduler_client::SchedulerChannel;

use super::context::{Context, Services};
use crate::cli::args::Webhooks;

/// Opens the analytics of a node that has `webhooks` for them.
///
/// A `gateway` that has none of its own passes their calls on to another node. It does that too if
/// its own cannot be opened, as recording must go on without them.
pub fn build(
    context: &Context,
    webhooks: Option<&Webhooks>,
    scheduler: &SchedulerChannel,
    gateway: Option<&Gateway>,
    services: &mut Services,
) -> Result<Option<Analytics>> {
    let opened = webhooks.map(|webhooks| open(context, webhooks, scheduler));
    let analytics = match opened.transpose() {
        Err(error) if gateway.is_some() => {
            tracing::error!("there are no analytics: {error}");
            None
        }
        opened => opened?,
    };
    if let Some(analytics) = &analytics {
        services.add(analytics.service());
    } else if let Some(gateway) = gateway {
        services.add(gateway.analytics_proxy());
    }
    Ok(analytics)
}

fn open(context: &Context, webhooks: &Webhooks, scheduler: &SchedulerChannel) -> Result<Analytics> {
    let webhooks =
        context.start_webhooks(webhooks, "webhooks/events", context.sealing_key("webhooks"))?;
    Analytics::open(
        &context.data,
        context.sealing_key("analytics"),
        scheduler,
        webhooks,
    )
    .map_err(anyhow::Error::msg)
}
