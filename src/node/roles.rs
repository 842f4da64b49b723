//! Which roles a node has, and the settings of each, from the command that starts it.

use std::path::Path;

use anyhow::Result;
use stagger_archive::Location;
use stagger_device_manager::{DiskSpec, known_disks};
use stagger_model::types::units::GIB;

use crate::cli::Usage;
use crate::cli::args::{Command, Disks, Encryption, Node, Players, Scheduling, Webhooks};

/// The size of the disk that `serve` makes when it is given none.
const DEFAULT_DISK_BYTES: u64 = GIB;

/// The roles of one node.
pub struct Roles {
    pub node: Node,
    /// The schedulers to join, unless this node is one.
    pub join: Option<String>,
    /// The settings of its scheduler, if it is one.
    pub scheduling: Option<Scheduling>,
    /// The settings of its device manager, if it is one.
    pub disks: Option<Disks>,
    pub gateway: bool,
    /// Whether its gateway records the built-in camera.
    pub demo: bool,
    /// Whether its gateway passes on calls to device managers that clients cannot reach.
    pub relay: bool,
    /// Where its gateway archives footage.
    pub archive: Option<Location>,
    pub players: Players,
    /// The webhooks of its analytics, if it has that role.
    pub analytics: Option<Webhooks>,
    pub encryption: Encryption,
}

impl Roles {
    /// Gives a device manager that was started with no `--disk` the disks that it has had before. If
    /// it has had none, `serve` gets one small disk under `data`.
    pub fn add_default_disks(&mut self, data: &Path) -> Result<()> {
        let Some(disks) = self.disks.as_mut().filter(|disks| disks.disk.is_empty()) else {
            return Ok(());
        };
        disks.disk = known_disks(data)?;
        if disks.disk.is_empty() {
            if self.join.is_some() {
                let why = "a device manager needs a disk, as in --disk /srv/video:500GiB";
                return Err(Usage(why.into()).into());
            }
            disks.disk.push(DiskSpec {
                path: data.join("disk"),
                size: Some(DEFAULT_DISK_BYTES),
            });
        }
        Ok(())
    }

    /// The name of each role, as metrics give it.
    pub fn names(&self) -> Vec<&'static str> {
        let roles = [
            ("scheduler", self.scheduling.is_some()),
            ("device-manager", self.disks.is_some()),
            ("gateway", self.gateway),
            ("analytics", self.analytics.is_some()),
        ];
        roles
            .into_iter()
            .filter_map(|(name, has_role)| has_role.then_some(name))
            .collect()
    }

    /// Whether blocks pass through the node.
    pub fn has_footage(&self) -> bool {
        self.disks.is_some() || self.gateway || self.analytics.is_some()
    }

    /// The roles that `command` runs. Gives the command back if it does not run a node.
    pub fn of(command: Command) -> Result<Self, Box<Command>> {
        let none = |node| Self {
            node,
            join: None,
            scheduling: None,
            disks: None,
            gateway: false,
            demo: false,
            relay: false,
            archive: None,
            players: Players::default(),
            analytics: None,
            encryption: Encryption { disk_key: None },
        };
        Ok(match command {
            Command::Serve {
                node,
                disks,
                scheduling,
                demo,
                archiving,
                players,
                no_analytics,
            } => Self {
                players,
                analytics: (!no_analytics).then(|| scheduling.webhooks.clone()),
                archive: archiving.archive,
                scheduling: Some(scheduling),
                encryption: disks.encryption.clone(),
                disks: Some(disks),
                gateway: true,
                demo,
                ..none(node)
            },
            Command::Scheduler { node, scheduling } => Self {
                scheduling: Some(scheduling),
                ..none(node)
            },
            Command::DeviceManager { node, join, disks } => Self {
                join: Some(join.join),
                encryption: disks.encryption.clone(),
                disks: Some(disks),
                ..none(node)
            },
            Command::Gateway {
                node,
                join,
                demo,
                relay,
                archiving,
                players,
                encryption,
            } => Self {
                encryption,
                players,
                join: Some(join.join),
                gateway: true,
                demo,
                relay,
                archive: archiving.archive,
                ..none(node)
            },
            Command::Analytics {
                node,
                join,
                webhooks,
                encryption,
            } => Self {
                join: Some(join.join),
                analytics: Some(webhooks),
                encryption,
                ..none(node)
            },
            other => return Err(other.into()),
        })
    }
}
