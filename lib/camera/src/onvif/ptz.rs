//! Pans, tilts and zooms a camera, in ONVIF's generic spaces.

use super::soap::{Service, Soap};
use super::xml::escape;
use super::{DEVICE, Media, SCHEMA, optional};
use crate::login::LoginHistory;
use crate::{CameraError, CameraUrl};

const PTZ: &str = "http://www.onvif.org/ver20/ptz/wsdl";
const SPACES: &str = "http://www.onvif.org/ver10/tptz";

/// A client for one camera's pan, tilt and zoom (PTZ) service. Its caller owns it. It keeps no
/// connection open, so a failed request affects no other.
pub struct PtzClient {
    soap: Soap,
    service: Service,
    /// Whether moves name a zoom. A camera that has none may refuse a move that does.
    has_zoom: bool,
    /// Token of the profile that requests name, escaped for XML.
    profile: String,
}

impl PtzClient {
    /// Finds the camera's PTZ service. Fails if it has none.
    pub async fn open(address: &CameraUrl) -> Result<Self, CameraError> {
        let (Media { mut soap, .. }, profiles) =
            Media::open(address, &LoginHistory::default()).await?;
        let mut device = Service::device(address);
        let capabilities = optional(
            soap.call(
                &mut device,
                DEVICE,
                "GetCapabilities",
                "<Category>PTZ</Category>",
            )
            .await,
        )?;
        let service = device.at(capabilities.text_of(&["PTZ", "XAddr"]));
        let service = service.ok_or(CameraError::OnvifFault("it cannot pan or tilt".into()))?;
        let profile = profiles
            .iter()
            .find(|profile| profile.has_ptz)
            .or(profiles.first())
            .ok_or(CameraError::NoSuchProfile)?;
        Ok(Self {
            soap,
            service,
            has_zoom: !profile.lacks_zoom,
            profile: escape(&profile.token).into(),
        })
    }

    /// Moves to an absolute position. Pan and tilt run from -1 to 1, and zoom from 0 to 1.
    pub async fn move_to(&mut self, [pan, tilt, zoom]: [f64; 3]) -> Result<(), CameraError> {
        let zoom = if self.has_zoom {
            format!(
                "<Zoom xmlns=\"{SCHEMA}\" x=\"{zoom:.4}\" space=\"{SPACES}/ZoomSpaces/PositionGenericSpace\"/>"
            )
        } else {
            String::new()
        };
        let request = format!(
            "<ProfileToken>{}</ProfileToken><Position>\
             <PanTilt xmlns=\"{SCHEMA}\" x=\"{pan:.4}\" y=\"{tilt:.4}\" space=\"{SPACES}/PanTiltSpaces/PositionGenericSpace\"/>\
             {zoom}</Position>",
            self.profile
        );
        self.soap
            .call(&mut self.service, PTZ, "AbsoluteMove", &request)
            .await?;
        Ok(())
    }
}
