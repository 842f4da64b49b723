//! The `Gateway` gRPC service. Each call acts with its caller's token, unless that is a camera's.

mod aim;
mod export;
mod play;
mod probe;
mod record;
mod tracks;

use futures::stream::BoxStream;
use stagger_node::keyring::Bearer;
use stagger_open_files::{self, Purpose};
use stagger_proto::v1::{self, gateway_server};
use tonic::{Request, Response, Status, Streaming};

use crate::Gateway;

type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub struct Service {
    gateway: Gateway,
    calls: record::Calls,
    mounts: aim::Mounts,
}

impl Service {
    pub(crate) fn new(gateway: Gateway) -> Self {
        Self {
            gateway,
            calls: record::Calls::default(),
            mounts: aim::Mounts::default(),
        }
    }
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
        record::start(
            &self.gateway,
            &self.calls,
            Bearer::of(&request)?,
            request.into_inner(),
        )
        .await
        .map(Response::new)
    }

    async fn play(
        &self,
        request: Request<v1::PlayRequest>,
    ) -> Result<Response<Self::PlayStream>, Status> {
        let scheduler = self
            .gateway
            .scheduler
            .with_token(Bearer::of(&request)?.token);
        stagger_open_files::reserve(Purpose::Viewer, 0)
            .map_err(|shortage| Status::resource_exhausted(shortage.to_string()))?;
        play::start(&self.gateway, scheduler, request.into_inner())
            .await
            .map(Response::new)
    }

    async fn export(
        &self,
        request: Request<Streaming<v1::ExportRequest>>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        stagger_open_files::reserve(Purpose::Viewer, 0)
            .map_err(|shortage| Status::resource_exhausted(shortage.to_string()))?;
        Ok(Response::new(export::start(
            self.gateway.clone(),
            Bearer::of(&request)?,
            request.into_inner(),
        )))
    }

    async fn hand_over(
        &self,
        request: Request<v1::HandOverRequest>,
    ) -> Result<Response<v1::HandOverReply>, Status> {
        self.gateway
            .batons
            .hand_over(request.into_inner())
            .await
            .map(Response::new)
    }

    async fn aim(
        &self,
        request: Request<v1::AimRequest>,
    ) -> Result<Response<v1::AimReply>, Status> {
        self.mounts
            .aim(&self.gateway, &Bearer::of(&request)?, request.into_inner())
            .await
            .map(Response::new)
    }

    async fn probe(
        &self,
        request: Request<v1::ProbeRequest>,
    ) -> Result<Response<v1::ProbeReply>, Status> {
        probe::run(request.into_inner()).await.map(Response::new)
    }
}
