//! Calls to one camera: SOAP over HTTP, with a WS-Security login or HTTP's own.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{Request, Response, StatusCode};
use http_auth::{PasswordClient, PasswordParams};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::xml::{Element, escape};
use super::{DEVICE, optional};
use crate::camera_url::Login;
use crate::error::excerpt;
use crate::net::{ANSWER_TIME, authenticator, connect};
use crate::{CameraError, CameraUrl};

pub const ENVELOPE: &str = "http://www.w3.org/2003/05/soap-envelope";
const SECURITY: &str = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss";
const MAX_REPLY_BYTES: usize = 2 << 20;
const PORT: u16 = 80;

pub struct Soap {
    pub address: CameraUrl,
    /// The reading of the login that is being tried, and another.
    logins: (Option<Login>, Option<Login>),
    authenticator: Option<PasswordClient>,
    /// How far the camera's clock is ahead. It refuses a login that is not dated by that.
    skew: SignedDuration,
}

impl Soap {
    pub async fn open(address: &CameraUrl, path: &str) -> Result<Self, CameraError> {
        let mut soap = Self {
            address: address.clone(),
            logins: (None, None),
            authenticator: None,
            skew: SignedDuration::ZERO,
        };
        let clock = match soap.call(path, DEVICE, "GetSystemDateAndTime", "").await {
            Err(CameraError::LoginNeeded) => Element::default(),
            reply => optional(reply)?,
        };
        soap.skew = time_in(&clock).map_or(SignedDuration::ZERO, |time| {
            time.duration_since(Timestamp::now())
        });
        soap.logins = address.logins();
        Ok(soap)
    }

    pub async fn call(
        &mut self,
        path: &str,
        namespace: &str,
        action: &str,
        arguments: &str,
    ) -> Result<Element, CameraError> {
        let mut is_fresh = false;
        loop {
            let body =
                format!("<s:Body><{action} xmlns=\"{namespace}\">{arguments}</{action}></s:Body>");
            let envelope = format!(
                "<?xml version=\"1.0\" encoding=\"UTF-8\"?><s:Envelope xmlns:s=\"{ENVELOPE}\">{}{body}</s:Envelope>",
                self.header()
            );
            let action = format!("{namespace}/{action}");
            let reply = timeout(ANSWER_TIME, self.post(path, &action, envelope)).await;
            let reply = reply.unwrap_or(Err(CameraError::NoAnswer(ANSWER_TIME)))?;
            let is_denied = reply.status() == StatusCode::UNAUTHORIZED;
            match Element::parse(reply.body()).filter(|envelope| envelope.find(&["Body"]).is_some())
            {
                _ if is_denied => {}
                None if reply.status() == StatusCode::FORBIDDEN => {
                    return Err(CameraError::Forbidden);
                }
                None => return Err(CameraError::NotOnvif),
                Some(envelope) => match envelope.find(&["Fault"]) {
                    None => return Ok(envelope),
                    Some(fault) if is_about_login(fault) => {}
                    Some(fault) => {
                        return Err(CameraError::OnvifFault(excerpt(fault.text_of(&["Text"]))));
                    }
                },
            }
            if self.logins.0.is_none() {
                return Err(CameraError::LoginNeeded);
            }
            let challenges = reply
                .headers()
                .get_all(WWW_AUTHENTICATE)
                .iter()
                .filter_map(|value| value.to_str().ok());
            self.authenticator = authenticator(challenges);
            if std::mem::replace(&mut is_fresh, true) || self.authenticator.is_none() {
                self.logins.0 = Some(self.logins.1.take().ok_or(CameraError::WrongPassword)?);
            }
        }
    }

    /// A `UsernameToken`, which proves the password without showing it.
    fn header(&self) -> String {
        let Some(Login { username, password }) = &self.logins.0 else {
            return String::new();
        };
        let nonce = nonce();
        let created = format!(
            "{:.0}",
            Timestamp::now().checked_add(self.skew).unwrap_or_default()
        );
        let proof = digest(
            &SHA1_FOR_LEGACY_USE_ONLY,
            &[&nonce, created.as_bytes(), password.as_bytes()].concat(),
        );
        let (username, proof, nonce) = (
            escape(username),
            STANDARD.encode(proof),
            STANDARD.encode(nonce),
        );
        format!(
            "<s:Header><Security xmlns=\"{SECURITY}-wssecurity-secext-1.0.xsd\"><UsernameToken>\
             <Username>{username}</Username>\
             <Password Type=\"{SECURITY}-username-token-profile-1.0#PasswordDigest\">{proof}</Password>\
             <Nonce EncodingType=\"{SECURITY}-soap-message-security-1.0#Base64Binary\">{nonce}</Nonce>\
             <Created xmlns=\"{SECURITY}-wssecurity-utility-1.0.xsd\">{created}</Created>\
             </UsernameToken></Security></s:Header>"
        )
    }

    /// Each on a connection of its own, as cameras do not keep them open reliably.
    async fn post(
        &mut self,
        path: &str,
        action: &str,
        envelope: String,
    ) -> Result<Response<Bytes>, CameraError> {
        let port = self
            .address
            .location()
            .port()
            .map(|port| format!(":{port}"))
            .unwrap_or_default();
        let mut request = Request::post(path)
            .header(HOST, format!("{}{port}", self.address.host()))
            .header(
                CONTENT_TYPE,
                format!("application/soap+xml; charset=utf-8; action=\"{action}\""),
            )
            .header(CONNECTION, "close");
        if let (Some(authenticator), Some(Login { username, password })) =
            (&mut self.authenticator, &self.logins.0)
        {
            let asked = PasswordParams {
                username,
                password,
                uri: path,
                method: "POST",
                body: Some(envelope.as_bytes()),
            };
            request = request.header(
                AUTHORIZATION,
                authenticator
                    .respond(&asked)
                    .map_err(|_| CameraError::UnsupportedLogin)?,
            );
        }
        let request = request
            .body(Full::new(Bytes::from(envelope)))
            .map_err(|_| CameraError::NotOnvif)?;
        let socket = TokioIo::new(connect(&self.address, PORT).await?);
        let exchange = async {
            let mut builder = hyper::client::conn::http1::Builder::new();
            builder
                .title_case_headers(true)
                .ignore_invalid_headers_in_responses(true);
            let (mut sender, connection) = builder.handshake(socket).await.ok()?;
            let _driver = AbortOnDropHandle::new(tokio::spawn(connection));
            let (head, body) = sender.send_request(request).await.ok()?.into_parts();
            Some(Response::from_parts(
                head,
                Limited::new(body, MAX_REPLY_BYTES)
                    .collect()
                    .await
                    .ok()?
                    .to_bytes(),
            ))
        };
        exchange.await.ok_or(CameraError::NotOnvif)
    }
}

fn is_about_login(fault: &Element) -> bool {
    let words = fault
        .all("Value")
        .into_iter()
        .chain(fault.all("Text"))
        .chain(fault.all("faultstring"));
    words
        .map(|element| element.text_of(&[]).to_lowercase())
        .any(|text| text.contains("authoriz") || text.contains("authenticat"))
}

fn time_in(reply: &Element) -> Option<Timestamp> {
    let [year, month, day, hour, minute, second] =
        ["Year", "Month", "Day", "Hour", "Minute", "Second"]
            .map(|name| reply.text_of(&["UTCDateTime", name]));
    let time = format!("{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}:{second:0>2}");
    Offset::UTC.to_timestamp(time.parse().ok()?).ok()
}

/// Random bytes that are used once, for a message's id or a password's digest.
pub(super) fn nonce() -> [u8; 16] {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    bytes
        .expect("the operating system gives random numbers")
        .expose()
}
