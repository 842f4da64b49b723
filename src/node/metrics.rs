//! Gathers a node's `/metrics` from each of its roles.

use anyhow::Result;
use stagger_device_manager::DeviceManager;
use stagger_gateway::Gateway;
use stagger_node::keyring::Principal;
use stagger_node::metrics::MetricsRegistry;
use stagger_node::server::{HttpRoutes, ServerContext};
use stagger_rpc::scheduler_client::SchedulerChannel;

use super::context::Context;
use super::process;
use super::roles::Roles;

pub fn route(
    context: &Context,
    roles: &Roles,
    server: &ServerContext,
    manager: Option<&DeviceManager>,
    gateway: Option<Gateway>,
) -> Result<HttpRoutes> {
    let add_disks = manager.map(DeviceManager::metrics_collector);
    let own_scheduler = match roles.scheduling {
        Some(_) => Some(SchedulerChannel::new(
            &context.own_url,
            context.channels.clone(),
        )?),
        None => None,
    };
    let url = context.url.clone();
    let add = move |mut registry: MetricsRegistry, caller: Principal| {
        // A token that is limited to some streams sees nothing of the node itself.
        if caller.token_info.streams.is_empty() {
            process::add_metrics(&mut registry);
            if let Some(add_disks) = &add_disks {
                add_disks(&mut registry);
            }
            if let Some(gateway) = &gateway {
                gateway.add_metrics(&mut registry);
            }
        }
        let scheduler = own_scheduler
            .as_ref()
            .map(|own| own.with_token(caller.token));
        let url = url.clone();
        async move {
            match scheduler {
                Some(scheduler) => stagger_scheduler::metrics::add(registry, &url, scheduler).await,
                None => registry,
            }
        }
    };
    Ok(stagger_node::metrics::route(
        server.clone(),
        roles.names(),
        add,
    ))
}
