//! Pans, tilts and zooms a camera, in ONVIF's generic spaces.

use super::soap::Soap;
use super::xml::escape;
use super::{DEVICE, Media, SCHEMA, device_path, optional, path_of};
use crate::{CameraError, CameraUrl};

const PTZ: &str = "http://www.onvif.org/ver20/ptz/wsdl";
const SPACES: &str = "http://www.onvif.org/ver10/tptz";

/// A client for one camera's pan, tilt and zoom (PTZ) service. Its caller owns it. It keeps no
/// connection open, so a failed request affects no other.
pub struct PtzClient {
    soap: Soap,
    /// Path of the PTZ service.
    path: String,
    /// Token of the profile that requests name, escaped for XML.
    profile: String,
}

impl PtzClient {
    /// Finds the camera's PTZ service. Fails if it has none.
    pub async fn open(address: &CameraUrl) -> Result<Self, CameraError> {
        let (Media { mut soap, .. }, profiles) = Media::open(address).await?;
        let capabilities = optional(
            soap.call(
                device_path(address),
                DEVICE,
                "GetCapabilities",
                "<Category>PTZ</Category>",
            )
            .await,
        )?;
        let path = path_of(capabilities.text_of(&["PTZ", "XAddr"]));
        let path = path.ok_or(CameraError::OnvifFault("it cannot pan or tilt".into()))?;
        let profile = profiles
            .iter()
            .find(|profile| profile.has_ptz)
            .or(profiles.first());
        Ok(Self {
            soap,
            path,
            profile: escape(&profile.ok_or(CameraError::NoSuchProfile)?.token).into(),
        })
    }

    /// Moves to an absolute position. Pan and tilt run from -1 to 1, and zoom from 0 to 1.
    pub async fn move_to(&mut self, [pan, tilt, zoom]: [f64; 3]) -> Result<(), CameraError> {
        let request = format!(
            "<ProfileToken>{}</ProfileToken><Position>\
             <PanTilt xmlns=\"{SCHEMA}\" x=\"{pan:.4}\" y=\"{tilt:.4}\" space=\"{SPACES}/PanTiltSpaces/PositionGenericSpace\"/>\
             <Zoom xmlns=\"{SCHEMA}\" x=\"{zoom:.4}\" space=\"{SPACES}/ZoomSpaces/PositionGenericSpace\"/></Position>",
            self.profile
        );
        self.soap
            .call(&self.path, PTZ, "AbsoluteMove", &request)
            .await?;
        Ok(())
    }
}
