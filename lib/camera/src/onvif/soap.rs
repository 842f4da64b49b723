//! Calls to one camera: SOAP over HTTP, with WS-Security or HTTP authentication.
//!
//! A media or PTZ client owns its [`Soap`]. Each call has a connection of its own and a timeout. A
//! refusal is retried with the camera's challenge and with the other reading of the credentials.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::xml::{Element, escape};
use super::{DEFAULT_PATH, DEVICE, optional};
use crate::camera_url::Credentials;
use crate::challenge;
use crate::error::excerpt;
use crate::login::{Login, LoginHistory, random_bytes};
use crate::net::{REQUEST_TIMEOUT, connect};
use crate::{CameraError, CameraUrl};

pub const ENVELOPE: &str = "http://www.w3.org/2003/05/soap-envelope";
const SECURITY: &str = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss";
const MAX_REPLY_BYTES: usize = 2 << 20;
const DEFAULT_PORT: u16 = 80;

/// Where one of a camera's services is.
#[derive(Clone, Debug)]
pub struct Service {
    path: String,
    /// The port that has answered, or else the one that the user gave, which may be a router's.
    port: u16,
    /// The port that the camera names, if that is still to be tried.
    other_port: Option<u16>,
}

impl Service {
    /// The device service of the camera at `address`: at the URL's own path, or else the usual one.
    pub fn device(address: &CameraUrl) -> Self {
        let path = Some(address.location().path()).filter(|path| path.len() > 1);
        Self {
            path: path.unwrap_or(DEFAULT_PATH).into(),
            port: address.location().port().unwrap_or(DEFAULT_PORT),
            other_port: None,
        }
    }

    /// The service that this one says is at `url`. Requests go only to the host that the user gave,
    /// whatever the camera calls itself.
    pub fn at(&self, url: &str) -> Option<Self> {
        let url = url::Url::parse(url.split_whitespace().next()?).ok()?;
        Some(Self {
            path: url.path().into(),
            port: self.port,
            other_port: url
                .port()
                .filter(|&port| port != self.port && url.scheme() == "http"),
        })
    }
}

/// A SOAP client for one camera.
pub struct Soap {
    pub address: CameraUrl,
    /// `None` while the camera's clock is read, which needs no login.
    login: Option<Login>,
    /// How far the camera's clock is ahead of ours. It refuses a token that is not dated by its own
    /// clock.
    skew: SignedDuration,
}

impl Soap {
    /// Makes a client, and reads the camera's clock.
    pub async fn open(address: &CameraUrl, history: &LoginHistory) -> Result<Self, CameraError> {
        let mut soap = Self {
            address: address.clone(),
            login: None,
            skew: SignedDuration::ZERO,
        };
        let clock = match soap
            .call(
                &mut Service::device(address),
                DEVICE,
                "GetSystemDateAndTime",
                "",
            )
            .await
        {
            Err(CameraError::CredentialsNeeded) => Element::default(),
            reply => optional(reply)?,
        };
        soap.skew = camera_time(&clock).map_or(SignedDuration::ZERO, |time| {
            time.duration_since(Timestamp::now())
        });
        soap.login = Some(Login::new(address, history.clone()));
        Ok(soap)
    }

    /// Calls `action` of `service`, with `arguments` as XML. Returns the reply's envelope.
    pub async fn call(
        &mut self,
        service: &mut Service,
        namespace: &str,
        action: &str,
        arguments: &str,
    ) -> Result<Element, CameraError> {
        let mut reply = self.call_at(service, namespace, action, arguments).await;
        if let (Err(CameraError::NotOnvif | CameraError::OnvifFault(_)), Some(port)) =
            (&reply, service.other_port)
        {
            let other = Service {
                port,
                ..service.clone()
            };
            match self.call_at(&other, namespace, action, arguments).await {
                Err(
                    CameraError::NotOnvif
                    | CameraError::Refused
                    | CameraError::Unreachable
                    | CameraError::NoAnswer(_),
                ) => {}
                answer => {
                    *service = other;
                    reply = answer;
                }
            }
        }
        service.other_port = None;
        reply
    }

    async fn call_at(
        &mut self,
        service: &Service,
        namespace: &str,
        action: &str,
        arguments: &str,
    ) -> Result<Element, CameraError> {
        loop {
            let body =
                format!("<s:Body><{action} xmlns=\"{namespace}\">{arguments}</{action}></s:Body>");
            let envelope = format!(
                "<?xml version=\"1.0\" encoding=\"UTF-8\"?><s:Envelope \
                 xmlns:s=\"{ENVELOPE}\">{}{body}</s:Envelope>",
                self.header()
            );
            let action = format!("{namespace}/{action}");
            let reply = timeout(REQUEST_TIMEOUT, self.post(service, &action, envelope)).await;
            let reply = reply.unwrap_or(Err(CameraError::NoAnswer(REQUEST_TIMEOUT)))?;
            let is_denied = reply.status() == StatusCode::UNAUTHORIZED;
            match Element::parse(reply.body()).filter(|envelope| envelope.find(&["Body"]).is_some())
            {
                _ if is_denied => {}
                None if reply.status() == StatusCode::FORBIDDEN => {
                    return Err(CameraError::Forbidden);
                }
                None => return Err(CameraError::NotOnvif),
                Some(envelope) => match envelope.find(&["Fault"]) {
                    None => {
                        // The device service answers some calls whatever the login.
                        if let Some(login) = self.login.as_mut().filter(|_| namespace != DEVICE) {
                            login.on_success();
                        }
                        return Ok(envelope);
                    }
                    Some(fault) if is_auth_fault(fault) => {}
                    Some(fault) => {
                        return Err(CameraError::OnvifFault(excerpt(fault.text_of(&["Text"]))));
                    }
                },
            }
            let login = self.login.as_mut().ok_or(CameraError::CredentialsNeeded)?;
            let challenges = reply.headers().get_all(WWW_AUTHENTICATE);
            match login.on_refusal(challenges.iter().map(|value| value.as_bytes())) {
                Err(CameraError::UnsupportedAuth) => login.on_plain_refusal()?,
                outcome => outcome?,
            }
        }
    }

    /// The SOAP header with a `UsernameToken`, which proves the password without showing it. Empty
    /// if there are no credentials.
    fn header(&self) -> String {
        let Some(Credentials { username, password }) =
            self.login.as_ref().and_then(Login::credentials)
        else {
            return String::new();
        };
        let nonce = random_bytes();
        let created = format!(
            "{:.0}",
            Timestamp::now().checked_add(self.skew).unwrap_or_default()
        );
        let password_digest = digest(
            &SHA1_FOR_LEGACY_USE_ONLY,
            &[&nonce, created.as_bytes(), password.as_bytes()].concat(),
        );
        let username = escape(username);
        let password_digest = STANDARD.encode(password_digest);
        let nonce = STANDARD.encode(nonce);
        format!(
            "<s:Header><Security xmlns=\"{SECURITY}-wssecurity-secext-1.0.xsd\"><UsernameToken>\
             <Username>{username}</Username>\
             <Password Type=\"{SECURITY}-username-token-profile-1.0#PasswordDigest\">{password_digest}</Password>\
             <Nonce EncodingType=\"{SECURITY}-soap-message-security-1.0#Base64Binary\">{nonce}</Nonce>\
             <Created xmlns=\"{SECURITY}-wssecurity-utility-1.0.xsd\">{created}</Created>\
             </UsernameToken></Security></s:Header>"
        )
    }

    /// Sends one request on a connection of its own, as cameras do not keep connections open
    /// reliably.
    async fn post(
        &mut self,
        Service { path, port, .. }: &Service,
        action: &str,
        envelope: String,
    ) -> Result<Response<Bytes>, CameraError> {
        let host = self.address.host();
        let host = if *port == DEFAULT_PORT {
            host.into()
        } else {
            format!("{host}:{port}")
        };
        let mut request = Request::post(path)
            .header(HOST, host)
            .header(
                CONTENT_TYPE,
                format!("application/soap+xml; charset=utf-8; action=\"{action}\""),
            )
            .header(CONNECTION, "close");
        let signed = challenge::Request {
            method: "POST",
            uri: path,
            body: envelope.as_bytes(),
        };
        if let Some(answer) = self
            .login
            .as_mut()
            .and_then(|login| login.authorization(signed))
        {
            request = request.header(AUTHORIZATION, answer);
        }
        let request = request
            .body(Full::new(Bytes::from(envelope)))
            .map_err(|_| CameraError::NotOnvif)?;
        let socket = TokioIo::new(connect(&self.address, *port).await?);
        let exchange = async {
            let mut builder = hyper::client::conn::http1::Builder::new();
            builder
                .title_case_headers(true)
                .ignore_invalid_headers_in_responses(true);
            let (mut sender, connection) = builder.handshake(socket).await.ok()?;
            let _driver = AbortOnDropHandle::new(tokio::spawn(connection));
            let (head, body) = sender.send_request(request).await.ok()?.into_parts();
            let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.ok()?;
            Some(Response::from_parts(head, body.to_bytes()))
        };
        exchange.await.ok_or(CameraError::NotOnvif)
    }
}

/// Whether a SOAP fault is about authentication. Cameras word that in many ways.
fn is_auth_fault(fault: &Element) -> bool {
    let words = fault
        .all("Value")
        .into_iter()
        .chain(fault.all("Text"))
        .chain(fault.all("faultstring"));
    words
        .map(|element| element.text_of(&[]).to_lowercase())
        .any(|text| text.contains("authoriz") || text.contains("authenticat"))
}

/// The UTC time in a reply to `GetSystemDateAndTime`.
fn camera_time(reply: &Element) -> Option<Timestamp> {
    let [year, month, day, hour, minute, second] =
        ["Year", "Month", "Day", "Hour", "Minute", "Second"]
            .map(|name| reply.text_of(&["UTCDateTime", name]));
    let time = format!("{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}:{second:0>2}");
    Offset::UTC.to_timestamp(time.parse().ok()?).ok()
}
