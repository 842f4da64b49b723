//! The `Aim` call: pans, tilts and zooms (PTZ) a camera for the analytics, which do not have its
//! password.
//!
//! Finding a camera's PTZ service takes several ONVIF calls, so the service keeps each one that
//! worked. After a failure it is found anew.

use std::collections::HashMap;
use std::sync::Mutex;

use stagger_camera::onvif::PtzClient;
use stagger_camera::{CameraError, CameraUrl};
use stagger_model::StreamName;
use stagger_node::keyring::Principal;
use stagger_proto::v1;
use stagger_rpc::lock;

use crate::error::Error;
use crate::ingest::Directory;

/// Moves the cameras that this gateway records.
pub struct PtzCameras {
    directory: Directory,
    /// The cameras whose last move succeeded, by the name of their stream.
    known: Mutex<HashMap<String, PtzCamera>>,
}

struct PtzCamera {
    /// The address of the camera's ONVIF device service.
    address: CameraUrl,
    mount: PtzClient,
}

impl PtzCameras {
    pub fn new(directory: Directory) -> Self {
        Self {
            directory,
            known: Mutex::default(),
        }
    }

    /// Moves a camera to an absolute position.
    pub async fn move_camera(
        &self,
        principal: &Principal,
        request: v1::AimRequest,
    ) -> Result<(), Error> {
        let v1::AimRequest {
            stream,
            port,
            pan,
            tilt,
            zoom,
        } = request;
        principal.check_stream(&stream.parse::<StreamName>().map_err(Error::invalid)?)?;
        if !(pan.abs() <= 1.0 && tilt.abs() <= 1.0 && (0.0..=1.0).contains(&zoom)) {
            return Err(Error::invalid(
                "give pan and tilt from -1 to 1, and zoom from 0 to 1",
            ));
        }
        let Some(url) = self.directory.camera_url(&stream) else {
            return Err(Error::NotFound(
                "this gateway has no such camera; see `stagger camera ls`".into(),
            ));
        };
        let address = onvif_address(&url, port)
            .ok_or_else(|| Error::invalid("give a port from 1 to 65535"))?;

        let failed = |error: CameraError| Error::FailedPrecondition(error.to_string());
        let cached = lock(&self.known).remove(&stream);
        let mut mount = match cached.filter(|camera| camera.address == address) {
            Some(camera) => camera.mount,
            None => PtzClient::open(&address).await.map_err(failed)?,
        };
        mount.move_to([pan, tilt, zoom]).await.map_err(failed)?;

        let mut known = lock(&self.known);
        known.retain(|name, _| self.directory.camera_url(name).is_some());
        known.insert(stream, PtzCamera { address, mount });
        Ok(())
    }
}

/// The ONVIF device service at `port` on the host of `camera_url`.
fn onvif_address(camera_url: &str, port: u32) -> Option<CameraUrl> {
    CameraUrl::parse(camera_url)
        .ok()?
        .device_at(port.try_into().ok()?)
}
