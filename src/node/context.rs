//! What the roles of one node share while it is put together.

use std::path::PathBuf;

use stagger_device_manager::DiskKey;
use stagger_node::keyring::Keyring;
use stagger_node::sealing::Key;
use stagger_node::webhook::Webhook;
use stagger_rpc::channel::ChannelPool;
use tonic::server::NamedService;
use tonic::service::RoutesBuilder;

use crate::cli::Usage;
use crate::cli::args::Webhooks;

/// What every role's builder is given.
pub struct Context {
    /// The node's data directory, as an absolute path.
    pub data: PathBuf,
    /// The URL at which other nodes reach this one.
    pub url: String,
    /// The URL at which the node reaches itself.
    pub own_url: String,
    pub keyring: Keyring,
    /// The node's pool of channels, with no token.
    pub channels: ChannelPool,
    pub disk_key: Option<DiskKey>,
}

impl Context {
    /// The key that encrypts what the node keeps for `purpose`, if it has a disk key.
    pub fn sealing_key(&self, purpose: &str) -> Option<Key> {
        self.disk_key.as_ref().map(|key| key.sealing_key(purpose))
    }

    /// Starts a sender for each of the `webhooks`. Messages wait in the folder `spool` of the data
    /// directory, encrypted if there is a `key`.
    pub fn start_webhooks(
        &self,
        webhooks: &Webhooks,
        spool: &str,
        key: Option<Key>,
    ) -> Result<Vec<Webhook>, Usage> {
        let directory = self.data.join(spool);
        let start = |url: &String| {
            let secret = webhooks
                .webhook_secret
                .as_deref()
                .unwrap_or_default()
                .parse()?;
            Webhook::start(url.parse()?, secret, &directory, key.clone())
        };
        let started: Result<_, _> = webhooks.webhook.iter().map(start).collect();
        started.map_err(|why| Usage(why.0))
    }
}

/// The gRPC services of a node's roles.
#[derive(Default)]
pub struct Services {
    pub routes: RoutesBuilder,
    /// The name of each service, for reflection and health.
    pub names: Vec<&'static str>,
}

impl Services {
    pub fn add<S>(&mut self, service: S)
    where
        S: tower::Service<http::Request<tonic::body::Body>, Error = std::convert::Infallible>
            + NamedService
            + Clone
            + Send
            + Sync
            + 'static,
        S::Response: axum::response::IntoResponse,
        S::Future: Send + 'static,
    {
        self.names.push(S::NAME);
        self.routes.add_service(service);
    }
}
