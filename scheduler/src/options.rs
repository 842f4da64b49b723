//! How a scheduler is configured.

use std::path::PathBuf;
use std::time::Duration;

use stagger_model::admission::AdmissionPolicy;
use stagger_node::keyring::Keyring;
use stagger_node::webhook::Webhook;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::token::Token;

/// A scheduler's configuration.
#[derive(Clone, Debug)]
pub struct Options {
    /// The URL at which other nodes reach this scheduler.
    pub url: String,
    /// The admission policy.
    pub policy: AdmissionPolicy,
    /// How long a disk may be away before its footage is rebuilt on other disks.
    pub rebuild_after: Duration,
    /// How long audit entries are kept.
    pub audit_keep: Duration,
    /// The file that holds audit entries until the catalog has them. If `None`, they wait only in
    /// memory.
    pub audit_spool: Option<PathBuf>,
    /// Default settings for new cameras and feeds.
    pub new_streams: stagger_proto::v1::StreamSettings,
    /// The receivers of alerts.
    pub webhooks: Vec<Webhook>,
    /// Overrides the time for which a condition must last before any alert fires.
    pub alert_after: Option<Duration>,
    /// The node's keyring. The scheduler gives it the cluster's tokens on loading and on each
    /// change.
    pub keyring: Keyring,
    /// Connections to other nodes. Calls on them carry the token of the original caller.
    pub channels: ChannelPool,
}

/// Supplies the first admin token. Called only when a new cluster is created in an empty catalog.
pub type AdminTokenSource = Box<dyn Fn() -> std::io::Result<Token> + Send + Sync>;
