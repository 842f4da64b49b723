//! Builds the device manager's role.

use std::net::IpAddr;

use anyhow::Result;
use stagger_device_manager::{
    BankSettings, DeviceManager, Hardware, IoMode, machine_memory, machine_network,
};
use stagger_model::admission::NodeLimits;
use stagger_node::join::Member;
use stagger_node::quic_server;

use super::context::{Context, Services};
use crate::cli::args::{Disks, Io};

/// A device manager. Its services answer from the start, and it has no disks until it has joined.
pub struct DeviceManagerRole {
    pub manager: DeviceManager,
    pub hardware: Hardware,
    access: IoMode,
    limits: NodeLimits,
}

/// What a device manager takes from the machine that it runs on.
pub struct Machine {
    /// The address that the node listens on, whose interface gives the network's speed.
    pub address: IpAddr,
    /// The server for pushes over UDP, if the machine has UDP.
    pub udp: Option<quic_server::Server>,
    /// How disks are reached, if that is not for `--io` to say.
    pub disk_access: Option<IoMode>,
}

impl DeviceManagerRole {
    pub fn build(
        context: &Context,
        disks: &Disks,
        machine: Machine,
        services: &mut Services,
    ) -> Self {
        let mut manager = DeviceManager::default();
        let keyring = context.keyring.clone();
        services.add(match machine.udp {
            Some(udp) => manager.listen(udp, keyring),
            None => manager.service(keyring),
        });
        services.add(manager.blob_service());

        let banks = &disks.banks;
        let hardware = Hardware {
            disks: disks.disk.clone(),
            banks: banks.bank.clone(),
            settings: BankSettings {
                cache: banks.bank_cache,
                layout: banks.bank_layout,
                sharing: banks.bank_sharing,
                is_emulated: banks.bank_as_mems,
            },
            key: context.disk_key.clone(),
        };
        let limits = NodeLimits {
            memory_bytes: disks.memory.unwrap_or_else(machine_memory),
            network: disks
                .network
                .unwrap_or_else(|| machine_network(machine.address)),
            bus: disks.bus,
        };
        let access = machine.disk_access.unwrap_or(match disks.io {
            Io::Auto => IoMode::Fastest,
            Io::Threads => IoMode::Threads,
        });
        Self {
            manager,
            hardware,
            access,
            limits,
        }
    }

    /// Opens the disks, and offers them to the scheduler.
    pub async fn start(&mut self, member: Member) -> Result<()> {
        let hardware = self.hardware.clone();
        Ok(self
            .manager
            .start(member, hardware, self.access, self.limits)
            .await?)
    }
}
