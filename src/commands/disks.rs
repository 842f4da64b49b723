//! `stagger disk`.

use anyhow::{Result, anyhow};
use stagger_device_manager::DiskSpec;
use stagger_model::DiskId;
use stagger_model::units::show_size;
use stagger_presentation_client::Error;
use stagger_proto::{ask, v1};

use super::site::Cluster;
use crate::output::{quoted, say};

pub fn format(spec: &DiskSpec, force: bool) -> Result<()> {
    let disk = stagger_device_manager::format(spec, force)
        .map_err(|error| anyhow!("disk {spec}: {error}"))?;
    let (id, capacity, path) = (disk.id, show_size(disk.capacity_bytes), quoted(&spec.to_string()));
    say(format_args!(
        "Formatted disk {id}, with {capacity} for footage. Use it with --disk {path}"
    ));
    Ok(())
}

pub async fn forget(cluster: &Cluster, id: DiskId) -> Result<()> {
    ask!(cluster.scheduler, forget_disk, v1::DiskRequest { id: id.0 })
        .await
        .map_err(Error::from)?;
    say(format_args!("Disk {id} is no longer expected."));
    Ok(())
}
