//! Turns a camera for the analytics, which do not have its password.

use std::collections::HashMap;
use std::sync::Mutex;

use stagger_camera::onvif::Mount;
use stagger_camera::rtsp::{CameraError, CameraUrl};
use stagger_model::StreamName;
use stagger_node::keyring::Bearer;
use stagger_proto::v1;
use stagger_rpc::{invalid, lock};
use tonic::Status;

use crate::Gateway;

/// Those that answered last time, by name, since finding one takes several calls.
#[derive(Default)]
pub struct Mounts(Mutex<HashMap<String, (CameraUrl, Mount)>>);

impl Mounts {
    pub async fn aim(
        &self,
        gateway: &Gateway,
        bearer: &Bearer,
        request: v1::AimRequest,
    ) -> Result<v1::AimReply, Status> {
        let v1::AimRequest {
            stream,
            port,
            pan,
            tilt,
            zoom,
        } = request;
        bearer.check_stream(&stream.parse::<StreamName>().map_err(invalid)?)?;
        if !(pan.abs() <= 1.0 && tilt.abs() <= 1.0 && (0.0..=1.0).contains(&zoom)) {
            return Err(invalid(
                "give pan and tilt from -1 to 1, and zoom from 0 to 1",
            ));
        }
        let url = gateway.camera_urls.borrow().get(&stream).cloned();
        let url = url.ok_or_else(|| {
            Status::not_found("this gateway has no such camera; see `stagger camera ls`")
        })?;
        let failed = |error: CameraError| Status::failed_precondition(error.to_string());
        let address = u16::try_from(port)
            .ok()
            .zip(CameraUrl::parse(&url).ok())
            .and_then(|(port, url)| url.device_at(port));
        let address = address.ok_or_else(|| invalid("give a port from 1 to 65535"))?;
        let known = lock(&self.0).remove(&stream);
        let mut mount = match known.filter(|known| known.0 == address) {
            Some((_, mount)) => mount,
            None => Mount::open(&address).await.map_err(failed)?,
        };
        mount.turn_to([pan, tilt, zoom]).await.map_err(failed)?;
        let mut mounts = lock(&self.0);
        mounts.retain(|name, _| gateway.camera_urls.borrow().contains_key(name));
        mounts.insert(stream, (address, mount));
        Ok(v1::AimReply {})
    }
}
