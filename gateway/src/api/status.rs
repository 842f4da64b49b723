//! The cluster's status: its nodes, disks and banks.

use serde::Serialize;
use stagger_model::device::profile::Profile as DiskProfile;
use stagger_model::{ClusterId, DiskId, NodeId};
use stagger_proto::v1;
use utoipa::ToSchema;
use utoipa::openapi::{ObjectBuilder, Type};

use super::stream::Stream;
use super::{Timestamp, non_empty};

/// The cluster's status, with the time on the gateway that answered.
#[derive(Debug, Serialize, ToSchema)]
pub struct Status {
    #[serde(flatten)]
    pub cluster: ClusterStatus,
    pub time: Timestamp,
}

/// The cluster's health, and everything in it that the token can see.
#[derive(Debug, Serialize, ToSchema)]
pub struct ClusterStatus {
    #[schema(schema_with = health_schema)]
    pub health: String,
    /// The URL of the active scheduler.
    pub leader: String,
    /// The version of Stagger that the active scheduler runs.
    pub version: String,
    /// The URLs of the schedulers that could take over.
    pub standbys: Vec<String>,
    /// The progress of repair on all disks together. Null if there is nothing to repair or move.
    #[schema(required)]
    pub repair: Option<Repair>,
    /// The cluster's id.
    #[schema(value_type = String)]
    pub cluster: ClusterId,
    /// What needs attention, each with its next step.
    pub problems: Vec<String>,
    /// What makes the site less safe than it looks, such as disks on one drive. Warnings do not
    /// affect `health`.
    pub warnings: Vec<String>,
    pub nodes: Vec<Node>,
    pub banks: Vec<Bank>,
    pub disks: Vec<Disk>,
    pub streams: Vec<Stream>,
    /// The `page` to ask for next. Left out unless there are more streams.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_page: Option<String>,
    /// The number of viewers that have been admitted.
    pub viewers: u32,
    /// The number of requests that are queueing for admission.
    pub waiting: u32,
    /// The deadlines that all disks have missed since each was opened.
    pub missed_deadlines: u64,
    /// The admission policy: conservative, peak or mean.
    pub admission: String,
    /// The fingerprint of the key that signs the manifests of exports.
    pub evidence_key: String,
    /// The archive. Null if the cluster has none.
    #[schema(required)]
    pub archive: Option<Archive>,
    /// The URL of the node that runs the analytics.
    #[schema(required)]
    pub analytics: Option<String>,
    #[schema(required)]
    pub room: Option<Room>,
}

impl From<&v1::ClusterStatus> for ClusterStatus {
    fn from(status: &v1::ClusterStatus) -> Self {
        let mut banks = Vec::new();
        for node in &status.nodes {
            banks.extend(node.banks.iter().map(|device| Bank::new(device, node)));
        }
        Self {
            health: status.health.clone(),
            leader: status.leader.clone(),
            version: status.version.clone(),
            standbys: status.standbys.clone(),
            repair: status.repair.map(Repair::from),
            cluster: ClusterId(status.cluster),
            problems: status.problems.clone(),
            warnings: status.warnings.clone(),
            nodes: status.nodes.iter().map(Node::from).collect(),
            banks,
            disks: status.disks.iter().map(Disk::from).collect(),
            streams: status.streams.iter().map(Stream::from).collect(),
            next_page: non_empty(&status.next_page),
            viewers: status.viewers,
            waiting: status.waiting,
            missed_deadlines: status.missed_deadlines,
            admission: status.admission.clone(),
            evidence_key: status.evidence_key.clone(),
            archive: status.archive.as_ref().map(Archive::from),
            analytics: non_empty(&status.analytics_url),
            room: status.room.map(Room::from),
        }
    }
}

fn health_schema() -> ObjectBuilder {
    ObjectBuilder::new()
        .schema_type(Type::String)
        .enum_values(Some(["ok", "degraded", "down"]))
}

/// A process that has joined the cluster.
#[derive(Debug, Serialize, ToSchema)]
pub struct Node {
    #[schema(value_type = String)]
    pub id: NodeId,
    pub url: String,
    /// The node's failure domain. Nodes of one domain are assumed to fail together.
    pub domain: String,
    /// The version of Stagger that the node runs.
    #[schema(required)]
    pub version: Option<String>,
    /// When the node's TLS certificate expires.
    #[schema(required)]
    pub certificate_expires: Option<Timestamp>,
    /// Any of device-manager, gateway and analytics.
    pub roles: Vec<String>,
    pub up: bool,
    /// The resources that admission may reserve on the node.
    #[schema(required)]
    pub limits: Option<Limits>,
    /// The resources that admission has reserved on the node.
    #[schema(required)]
    pub reserved: Option<Limits>,
}

impl From<&v1::NodeStatus> for Node {
    fn from(status: &v1::NodeStatus) -> Self {
        let node = status.node.clone().unwrap_or_default();
        Self {
            id: NodeId(node.id),
            url: node.url,
            domain: node.domain,
            version: non_empty(&node.version),
            certificate_expires: node.certificate_expires.map(Timestamp::from_nanos),
            roles: status.roles.clone(),
            up: status.up,
            limits: status.limits.map(Limits::from),
            reserved: status.reserved.map(Limits::from),
        }
    }
}

/// Amounts of a node's memory, network and storage bus.
#[derive(Debug, Serialize, ToSchema)]
pub struct Limits {
    pub memory_bytes: u64,
    pub network_bits_per_second: u64,
    #[schema(required)]
    pub bus_bytes_per_second: Option<u64>,
}

impl From<v1::Limits> for Limits {
    fn from(limits: v1::Limits) -> Self {
        Self {
            memory_bytes: limits.memory_bytes,
            network_bits_per_second: limits.network_bytes_per_second.saturating_mul(8),
            bus_bytes_per_second: limits.bus_bytes_per_second,
        }
    }
}

/// A disk that stores footage.
#[derive(Debug, Serialize, ToSchema)]
pub struct Disk {
    #[schema(value_type = String)]
    pub id: DiskId,
    /// The id of the disk's node.
    #[schema(value_type = String)]
    pub node: NodeId,
    pub path: String,
    /// One of ok, opening, failed, missing, foreign and offline.
    pub state: &'static str,
    /// What is wrong, with the next step.
    #[schema(required)]
    pub problem: Option<String>,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// The bytes of footage that holds keep from being deleted.
    pub held_bytes: u64,
    /// The bytes of temporary copies of archived footage.
    pub staged_bytes: u64,
    /// Whether recordings avoid the disk, because it is too slow or nothing on it can be deleted.
    pub set_aside: bool,
    /// How the disk is read and written: io_uring or threads.
    #[schema(required)]
    pub io: Option<String>,
    pub encrypted: bool,
    /// The disk's measured speeds and seek times.
    #[schema(value_type = Option<Object>, required)]
    pub profile: Option<Profile>,
    /// How many times longer the disk is taking than its profile predicts.
    pub slowdown: f64,
    /// The share of the disk's time that admission has reserved, from 0 to 1.
    pub reserved_time: f64,
    /// The share of the last few seconds in which the disk was busy, from 0 to 1.
    pub used_time: f64,
    /// What more fits on this disk alone, with one copy.
    #[schema(required)]
    pub room: Option<Room>,
    /// The deadlines that the disk has missed since it was opened.
    pub missed_deadlines: u64,
    /// The viewers that the disk has dropped under overload since it was opened.
    pub shed_viewers: u64,
    /// The blocks that were lost with a bank before they reached the disk.
    pub lost_blocks: u64,
    /// The reads that failed, or did not match their checksum, since the disk was opened.
    pub damaged_blocks: u64,
    /// The damaged blocks that have not been repaired yet.
    pub unmended_blocks: u64,
    /// The share of the disk's footage that the current scrub has checked, from 0 to 1.
    pub scrubbed: f64,
    /// The time that a requested scrub still needs. Null if none is running.
    #[schema(required)]
    pub scrub_seconds_left: Option<u64>,
    /// One of draining, drained, rebuilding and rebuilt, if the disk is being taken out of service.
    #[schema(required)]
    pub retirement: Option<String>,
    /// The progress of copying footage to this disk.
    #[schema(required)]
    pub repair: Option<Repair>,
}

impl From<&v1::DiskStatus> for Disk {
    fn from(status: &v1::DiskStatus) -> Self {
        let disk = status.disk.clone().unwrap_or_default();
        Self {
            id: DiskId(disk.id),
            node: NodeId(status.node),
            path: disk.path.clone(),
            state: disk.state().as_str(),
            problem: non_empty(&disk.problem),
            capacity_bytes: disk.capacity_bytes,
            used_bytes: disk.used_bytes,
            held_bytes: disk.held_bytes,
            staged_bytes: disk.staged_bytes,
            set_aside: disk.is_set_aside || disk.is_starved,
            io: non_empty(&disk.io),
            encrypted: disk.is_encrypted,
            profile: disk.read_profile().map(Profile::from),
            slowdown: disk.slowdown.max(1.0),
            reserved_time: status.reserved_time,
            used_time: disk.used_time,
            room: status.room.map(Room::from),
            missed_deadlines: disk.missed_deadlines,
            shed_viewers: disk.shed_viewers,
            lost_blocks: disk.lost_blocks,
            damaged_blocks: disk.damaged_blocks,
            unmended_blocks: disk.unmended_blocks,
            scrubbed: disk.scrubbed,
            scrub_seconds_left: disk.scrub_seconds_left,
            retirement: non_empty(&status.retirement),
            repair: status.repair.map(Repair::from),
        }
    }
}

/// A fast device that buffers and caches blocks for a group of disks.
#[derive(Debug, Serialize, ToSchema)]
pub struct Bank {
    #[schema(value_type = String)]
    pub id: DiskId,
    /// The id of the device's node.
    #[schema(value_type = Option<String>, required)]
    pub node: Option<NodeId>,
    pub path: String,
    /// One of the states that a disk can have.
    pub state: &'static str,
    /// What is wrong, with the next step.
    #[schema(required)]
    pub problem: Option<String>,
    pub encrypted: bool,
    /// The device's group. The devices of a group serve the same disks.
    pub group: u32,
    /// The size of the device's buffer.
    pub buffer_bytes: u64,
    /// The bytes that are in the buffer.
    pub buffered_bytes: u64,
    /// The size of the device's cache.
    pub cache_bytes: u64,
    /// The bytes that are in the cache.
    pub cached_bytes: u64,
    /// The share of viewers' recent reads that the group's cache served, from 0 to 1.
    #[schema(required)]
    pub hit_rate: Option<f64>,
    /// The mean rate of writing since the device was opened.
    pub written_bytes_per_day: u64,
    /// The share of the group's time that admission has reserved, from 0 to 1.
    pub reserved_time: f64,
    /// The share of the group's buffer that admission has reserved, from 0 to 1.
    pub reserved_space: f64,
    /// The device's measured speeds.
    #[schema(value_type = Option<Object>, required)]
    pub profile: Option<Profile>,
}

impl Bank {
    fn new(device: &v1::BankDevice, node: &v1::NodeStatus) -> Self {
        let profile = serde_json::from_str::<DiskProfile>(&device.profile)
            .ok()
            .and_then(|profile| profile.checked().ok());
        Self {
            id: DiskId(device.id),
            node: node.node.as_ref().map(|node| NodeId(node.id)),
            path: device.path.clone(),
            state: device.state().as_str(),
            problem: non_empty(&device.problem),
            encrypted: device.is_encrypted,
            group: device.group,
            buffer_bytes: device.buffer_bytes,
            buffered_bytes: device.buffered_bytes,
            cache_bytes: device.cache_bytes,
            cached_bytes: device.cached_bytes,
            hit_rate: device.hit_rate,
            written_bytes_per_day: device.written_bytes_per_day,
            reserved_time: device.reserved_time,
            reserved_space: device.reserved_space,
            profile: profile.map(Profile::from),
        }
    }
}

/// A disk's profile as it is stored, with a figure that is derived from it.
#[derive(Debug, Serialize)]
pub struct Profile {
    #[serde(flatten)]
    pub stored: DiskProfile,
    /// The time of a random access, in milliseconds.
    pub access_ms: f64,
}

impl From<DiskProfile> for Profile {
    fn from(stored: DiskProfile) -> Self {
        let access_ms = stored.access().as_secs_f64() * 1e3;
        Self { stored, access_ms }
    }
}

/// The progress of restoring redundancy, or of moving footage between disks.
#[derive(Debug, Serialize, ToSchema)]
pub struct Repair {
    pub done_bytes: u64,
    pub left_bytes: u64,
    #[schema(required)]
    pub seconds_left: Option<u64>,
}

impl From<v1::Repair> for Repair {
    fn from(repair: v1::Repair) -> Self {
        Self {
            done_bytes: repair.done_bytes,
            left_bytes: repair.left_bytes,
            seconds_left: repair.seconds_left,
        }
    }
}

/// How many more cameras of one bit rate would be admitted, or else how many viewers.
#[derive(Debug, Serialize, ToSchema)]
pub struct Room {
    pub bits_per_second: u64,
    pub cameras: u64,
    pub viewers: u64,
}

impl From<v1::Room> for Room {
    fn from(room: v1::Room) -> Self {
        Self {
            bits_per_second: room.bytes_per_second * 8,
            cameras: room.cameras,
            viewers: room.viewers,
        }
    }
}

/// The object store or folder to which footage is copied.
#[derive(Debug, Serialize, ToSchema)]
pub struct Archive {
    #[schema(required)]
    pub location: Option<String>,
    /// The URLs of the gateways that can reach the archive.
    pub gateways: Vec<String>,
    /// The length of the footage that is due to be copied.
    pub backlog_seconds: u64,
    /// What is wrong, with the next step.
    #[schema(required)]
    pub problem: Option<String>,
}

impl From<&v1::ArchiveStatus> for Archive {
    fn from(archive: &v1::ArchiveStatus) -> Self {
        Self {
            location: non_empty(&archive.location),
            gateways: archive.gateways.clone(),
            backlog_seconds: archive.backlog_seconds,
            problem: non_empty(&archive.problem),
        }
    }
}
