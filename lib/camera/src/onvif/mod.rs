//! ONVIF: finds cameras on the local network, asks one for its streams, and pans, tilts and zooms
//! it.

mod discovery;
mod ptz;
mod soap;
pub mod xml;

pub use self::discovery::{Device, discover};
pub use self::ptz::PtzClient;
use self::soap::{Service, Soap};
use self::xml::{Element, escape};
use crate::camera_url::Scheme;
use crate::error::excerpt;
use crate::login::LoginHistory;
use crate::{CameraError, CameraUrl};

/// The usual path of a camera's device service.
pub const DEFAULT_PATH: &str = "/onvif/device_service";
const DEVICE: &str = "http://www.onvif.org/ver10/device/wsdl";
const MEDIA_V1: &str = "http://www.onvif.org/ver10/media/wsdl";
/// Only this version of the media service can describe H.265.
const MEDIA_V2: &str = "http://www.onvif.org/ver20/media/wsdl";
const SCHEMA: &str = "http://www.onvif.org/ver10/schema";
/// Maximum number of profiles that are read. A recorder of 64 channels has three for each.
const MAX_PROFILES: usize = 256;

/// One of a camera's streams. What the camera does not say is empty or 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    /// The camera's id for the profile.
    pub token: String,
    pub name: String,
    /// The video encoding, as the camera names it.
    pub codec: String,
    pub width: u32,
    pub height: u32,
    pub frames_per_second: f64,
    /// Whether the profile has a configuration for pan, tilt and zoom.
    pub has_ptz: bool,
    /// Whether that configuration names spaces for pan and tilt, and none for zoom.
    pub lacks_zoom: bool,
}

/// Asks a camera for its streams, each with its RTSP URL, in the camera's order. A profile whose
/// URL the camera refuses is left out.
pub async fn streams(address: &CameraUrl) -> Result<Vec<(Profile, CameraUrl)>, CameraError> {
    let (mut media, profiles) = Media::open(address, &LoginHistory::default()).await?;
    let mut streams = Vec::new();
    let mut last_error = CameraError::NoSuchProfile;
    for profile in profiles {
        match media.url_of(&profile).await {
            Ok(url) => streams.push((profile, url)),
            Err(error @ CameraError::OnvifFault(_)) => last_error = error,
            Err(error) => return Err(error),
        }
    }
    if streams.is_empty() {
        Err(last_error)
    } else {
        Ok(streams)
    }
}

/// The RTSP URL that `url` stands for. For `onvif://`, the camera is asked for the stream that
/// `?profile=` names, or else for its largest.
pub(crate) async fn resolve(
    url: &CameraUrl,
    history: &LoginHistory,
) -> Result<CameraUrl, CameraError> {
    if url.scheme() != Scheme::Onvif {
        return Ok(url.clone());
    }
    let (mut media, profiles) = Media::open(url, history).await?;
    let chosen = match url
        .location()
        .query_pairs()
        .find(|(name, _)| name == "profile")
    {
        Some((_, wanted)) => profiles
            .iter()
            .find(|profile| profile.token == wanted || profile.name == wanted),
        None => profiles
            .iter()
            .rev()
            .max_by_key(|profile| u64::from(profile.width) * u64::from(profile.height)),
    };
    media
        .url_of(chosen.ok_or(CameraError::NoSuchProfile)?)
        .await
}

/// A camera's media service.
struct Media {
    soap: Soap,
    /// [`MEDIA_V1`] or [`MEDIA_V2`].
    namespace: &'static str,
    service: Service,
}

impl Media {
    /// Finds the newest version of the media service that lists any profiles, and returns those
    /// too.
    async fn open(
        address: &CameraUrl,
        history: &LoginHistory,
    ) -> Result<(Self, Vec<Profile>), CameraError> {
        let mut device = Service::device(address);
        let mut soap = Soap::open(address, history).await?;
        let mut services = Vec::new();
        let service_list = optional(
            soap.call(
                &mut device,
                DEVICE,
                "GetServices",
                "<IncludeCapability>false</IncludeCapability>",
            )
            .await,
        )?;
        for namespace in [MEDIA_V2, MEDIA_V1] {
            let service = service_list
                .all("Service")
                .into_iter()
                .find(|service| service.text_of(&["Namespace"]) == namespace);
            if let Some(service) =
                service.and_then(|service| device.at(service.text_of(&["XAddr"])))
            {
                services.push((namespace, service));
            }
        }
        if services.is_empty() {
            let capabilities = optional(
                soap.call(
                    &mut device,
                    DEVICE,
                    "GetCapabilities",
                    "<Category>Media</Category>",
                )
                .await,
            )?;
            services.push((
                MEDIA_V1,
                device
                    .at(capabilities.text_of(&["Media", "XAddr"]))
                    .unwrap_or(device),
            ));
        }
        let mut last_error = CameraError::NoSuchProfile;
        for (namespace, mut service) in services {
            let wanted = if namespace == MEDIA_V1 {
                ""
            } else {
                "<Type>VideoEncoder</Type><Type>PTZ</Type>"
            };
            let reply = soap
                .call(&mut service, namespace, "GetProfiles", wanted)
                .await;
            match reply.map(|reply| profiles(&reply)) {
                Ok(profiles) if profiles.is_empty() => {}
                Ok(profiles) => {
                    return Ok((
                        Self {
                            soap,
                            namespace,
                            service,
                        },
                        profiles,
                    ));
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    /// Asks the camera for the RTSP URL of a profile.
    async fn url_of(&mut self, profile: &Profile) -> Result<CameraUrl, CameraError> {
        let setup = if self.namespace == MEDIA_V1 {
            format!(
                "<StreamSetup><Stream xmlns=\"{SCHEMA}\">RTP-Unicast</Stream>\
                 <Transport xmlns=\"{SCHEMA}\"><Protocol>RTSP</Protocol></Transport></StreamSetup>"
            )
        } else {
            "<Protocol>RTSP</Protocol>".into()
        };
        let request = format!(
            "{setup}<ProfileToken>{}</ProfileToken>",
            escape(&profile.token)
        );
        let reply = self
            .soap
            .call(&mut self.service, self.namespace, "GetStreamUri", &request)
            .await?;
        self.soap
            .address
            .stream_at(reply.text_of(&["Uri"]))
            .ok_or(CameraError::OnvifFault("it named no rtsp:// url".into()))
    }
}

/// Turns a refusal into an empty reply, for a request that a camera need not support.
fn optional(reply: Result<Element, CameraError>) -> Result<Element, CameraError> {
    match reply {
        Err(CameraError::OnvifFault(_) | CameraError::NotOnvif) => Ok(Element::default()),
        reply => reply,
    }
}

/// The profiles in a reply to `GetProfiles`, in either version of the media service.
pub fn profiles(reply: &Element) -> Vec<Profile> {
    let profile = |element: &Element| {
        let encoder = element
            .find(&["VideoEncoderConfiguration"])
            .or(element.find(&["VideoEncoder"]));
        let text = |path| encoder.map_or("", |encoder| encoder.text_of(path));
        let ptz = element
            .find(&["PTZConfiguration"])
            .or(element.find(&["PTZ"]));
        let has_space = |name| ptz.is_some_and(|ptz| ptz.find(&[name]).is_some());
        Some(Profile {
            token: element
                .token
                .clone()
                .filter(|token| !token.contains(char::is_control))?,
            has_ptz: ptz.is_some(),
            // The misspelling is that of the ONVIF schema.
            lacks_zoom: has_space("DefaultAbsolutePantTiltPositionSpace")
                && !has_space("DefaultAbsoluteZoomPositionSpace"),
            name: excerpt(element.text_of(&["Name"])),
            codec: excerpt(text(&["Encoding"])),
            width: text(&["Resolution", "Width"]).parse().unwrap_or(0),
            height: text(&["Resolution", "Height"]).parse().unwrap_or(0),
            frames_per_second: text(&["FrameRateLimit"])
                .parse()
                .ok()
                .filter(|rate: &f64| rate.is_finite())
                .unwrap_or(0.0),
        })
    };
    reply
        .all("Profiles")
        .into_iter()
        .filter_map(profile)
        .take(MAX_PROFILES)
        .collect()
}
