//! Packages video for players and browsers: as one MP4 file, as HLS, or as the console's stream.
//!
//! It makes playlists and bytes, and knows nothing of HTTP.

pub mod console_stream;
mod hls;
mod hls_audio;
mod live_hls;
mod mp4;
mod mp4_layout;
mod ttl_cache;
mod write_log;

use stagger_presentation_client::{Client, Error as ClientError};
use stagger_proto::v1;

pub use self::hls::HlsSessions;
pub use self::live_hls::LivePlaylists;
pub use self::mp4::Mp4File;
pub use self::mp4_layout::{Mp4Layout, Mp4Layouts};
pub use self::write_log::{LoggedWrite, WriteLog};
use crate::auth::AuthContext;
use crate::error::Error;
use crate::live::ClientFactory;
use crate::params::{Query, VideoParams};

/// An authorized request for one stream's video.
pub struct VideoRequest {
    auth: AuthContext,
    clients: ClientFactory,
    /// Reads footage as the caller.
    pub client: Client,
    pub query: Query,
    /// What the URL asks for, limited to what the caller may see.
    pub params: VideoParams,
    /// The stream's status, with its layers.
    stream: v1::StreamStatus,
}

impl VideoRequest {
    /// Parses a request for the stream `name`, and checks that the caller may see it.
    pub async fn new(
        auth: AuthContext,
        clients: ClientFactory,
        name: &str,
        query: Query,
    ) -> Result<Self, Error> {
        // A player that has run ahead reads as an export does, but is audited as a viewer.
        let purpose = match query.get("download") {
            Some(_) => v1::Purpose::Export,
            None => v1::Purpose::Viewing,
        };
        let client = clients.client(auth.scheduler.clone()).with_purpose(purpose);
        let mut params = VideoParams::parse(name, &query)?;
        let stream = params.authorize(&auth).await?;
        Ok(Self {
            auth,
            clients,
            client,
            query,
            params,
            stream,
        })
    }

    /// The resolutions that the request allows, in the order in which to try them. Never empty.
    fn renditions(&self) -> Result<Vec<&v1::StreamStatus>, ClientError> {
        self.params.quality.resolutions(&self.stream)
    }

    /// A client for blocks that only the gateway sees, which the audit log therefore leaves out.
    fn sampling_client(&self) -> Client {
        self.clients
            .client(self.auth.scheduler_for_sampling())
            .with_purpose(v1::Purpose::Sample)
    }

    /// A client for work that outlasts the request, and that other viewers share.
    fn shared_client(&self) -> Client {
        self.clients.client(self.auth.scheduler_for_shared_work())
    }
}

/// The `quality` that asks for exactly the stream or layer with this name.
fn quality_of(name: &str) -> &str {
    name.split_once('/').map_or("main", |(_, label)| label)
}
