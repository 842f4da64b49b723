//! The `Gateway` gRPC service, and the proxies for the services of other nodes.
//!
//! The node's server has already checked each call's token. A call acts with that token, unless it
//! is a camera's. A status from another node is passed on as it is.

mod drain;
mod export;
mod play;
mod probe;
pub mod proxy;
mod ptz;
mod record;

use futures::stream::BoxStream;
use stagger_node::keyring::Principal;
use stagger_open_files::Purpose;
use stagger_proto::v1::{self, gateway_server};
use tonic::{Request, Response, Status, Streaming};

pub use self::drain::{Drained, OpenCalls};
use self::ptz::PtzCameras;
pub use self::record::Feeds;
use crate::auth::Authenticator;
use crate::error::Error;
use crate::ingest::{Directory, Handovers};
use crate::live::ClientFactory;

/// The replies of a streaming call.
type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Implements the `Gateway` service.
pub struct Service {
    authenticator: Authenticator,
    clients: ClientFactory,
    feeds: Feeds,
    handovers: Handovers,
    ptz: PtzCameras,
}

impl Service {
    pub(crate) fn new(
        authenticator: Authenticator,
        clients: ClientFactory,
        feeds: Feeds,
        handovers: Handovers,
        directory: Directory,
    ) -> Self {
        Self {
            authenticator,
            clients,
            feeds,
            handovers,
            ptz: PtzCameras::new(directory),
        }
    }
}

/// Refuses a new viewer if viewers have used up their share of the open files.
fn check_open_files() -> Result<(), Error> {
    stagger_open_files::reserve(Purpose::Viewer, 0)?;
    Ok(())
}

#[tonic::async_trait]
impl gateway_server::Gateway for Service {
    type RecordStream = Replies<v1::RecordReply>;
    type PlayStream = Replies<v1::PlayReply>;
    type ExportStream = Replies<v1::ExportReply>;

    async fn record(
        &self,
        request: Request<Streaming<v1::RecordRequest>>,
    ) -> Result<Response<Self::RecordStream>, Status> {
        let principal = Principal::from_request(&request)?;
        let replies = self.feeds.record(principal, request.into_inner()).await?;
        Ok(Response::new(replies))
    }

    async fn play(
        &self,
        request: Request<v1::PlayRequest>,
    ) -> Result<Response<Self::PlayStream>, Status> {
        let scheduler = self
            .authenticator
            .with_token(Principal::from_request(&request)?.token);
        check_open_files()?;
        let replies = play::start(self.clients.client(scheduler), request.into_inner()).await?;
        Ok(Response::new(replies))
    }

    async fn export(
        &self,
        request: Request<Streaming<v1::ExportRequest>>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        check_open_files()?;
        let principal = Principal::from_request(&request)?;
        let replies = export::start(
            &self.authenticator,
            &self.clients,
            principal,
            request.into_inner(),
        );
        Ok(Response::new(replies))
    }

    async fn hand_over(
        &self,
        request: Request<v1::HandOverRequest>,
    ) -> Result<Response<v1::HandOverReply>, Status> {
        let reply = self.handovers.hand_over(request.into_inner()).await?;
        Ok(Response::new(reply))
    }

    async fn aim(
        &self,
        request: Request<v1::AimRequest>,
    ) -> Result<Response<v1::AimReply>, Status> {
        let principal = Principal::from_request(&request)?;
        self.ptz
            .move_camera(&principal, request.into_inner())
            .await?;
        Ok(Response::new(v1::AimReply {}))
    }

    async fn probe(
        &self,
        request: Request<v1::ProbeRequest>,
    ) -> Result<Response<v1::ProbeReply>, Status> {
        Ok(Response::new(probe::run(request.into_inner()).await?))
    }
}
