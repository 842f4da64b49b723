//! Sends JSON to an operator's URL, signed as Standard Webhooks has it, in order and with retries.
//!
//! Each message is also in a spool under `--data` until it is delivered, so it outlasts a restart.

mod spool;

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::{Client, Url, redirect};
use ring::hmac;
use stagger_model::Invalid;
use stagger_rpc::{now, random};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use self::spool::{Message, Spool};
use crate::sealing::Key;

/// A message that finds so many waiting is dropped, and logged.
const QUEUE: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(15);
/// The wait before another try doubles from the first of these to the second.
const WAIT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));
const GIVE_UP: Duration = Duration::from_secs(24 * 3600);

/// Only its host is ever shown, as its path is often a password.
#[derive(Clone)]
pub struct Address(Url);

impl FromStr for Address {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or(Invalid(
            "a webhook is a URL that begins with http:// or https://".into(),
        ))
    }
}

impl std::fmt::Debug for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

/// `whsec_` and base64, or else any text.
#[derive(Clone, Debug)]
pub struct Secret(hmac::Key);

impl FromStr for Secret {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bytes = text
            .trim()
            .strip_prefix("whsec_")
            .map_or(Ok(text.trim().into()), |rest| BASE64_STANDARD.decode(rest));
        let key = bytes
            .ok()
            .filter(|bytes| bytes.len() >= 16)
            .map(|bytes| hmac::Key::new(hmac::HMAC_SHA256, &bytes));
        key.map(Self).ok_or(Invalid("a webhook's secret has at least 16 bytes; make one with `echo whsec_$(openssl rand -base64 24)`".into()))
    }
}

impl Secret {
    fn sign(&self, id: &str, seconds: i64, body: &str) -> String {
        format!(
            "v1,{}",
            BASE64_STANDARD.encode(hmac::sign(
                &self.0,
                format!("{id}.{seconds}.{body}").as_bytes()
            ))
        )
    }
}

/// It stops sending when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Webhook {
    address: Address,
    spool: Arc<Spool>,
    queue: mpsc::Sender<(Instant, Message)>,
    failure: watch::Receiver<Option<String>>,
    _sending: Arc<AbortOnDropHandle<()>>,
}

impl Webhook {
    /// Begins with what it left under `directory`. With a `key`, what waits there is encrypted.
    pub fn start(
        address: Address,
        secret: Secret,
        directory: &Path,
        key: Option<Key>,
    ) -> Result<Self, Invalid> {
        stagger_rpc::tls::install_provider();
        let client = Client::builder()
            .timeout(PATIENCE)
            .redirect(redirect::Policy::none())
            .user_agent("Stagger");
        // Plain HTTP must work on a machine that has no authorities' certificates.
        let client = if address.0.scheme() == "http" {
            client.tls_certs_only([])
        } else {
            client
        };
        let client = client.build().map_err(|error| {
            Invalid(format!(
                "cannot send webhooks ({}); install ca-certificates",
                cause(error)
            ))
        })?;
        let (queue, mut waiting) = mpsc::channel(QUEUE);
        let (report, failure) = watch::channel(None);
        let (spool, left) = Spool::open(directory, address.0.as_str(), key);
        for message in left {
            let _ = queue.try_send((Instant::now(), message));
        }
        let spool = Arc::new(spool);
        let courier = Courier {
            client,
            address: address.clone(),
            secret,
            report,
        };
        let delivered = spool.clone();
        let sending = tokio::spawn(async move {
            while let Some((since, message)) = waiting.recv().await {
                courier.deliver(since, &message).await;
                delivered.remove(&message);
            }
        });
        let _sending = AbortOnDropHandle::new(sending).into();
        Ok(Self {
            address,
            spool,
            queue,
            failure,
            _sending,
        })
    }

    pub fn send(&self, message: &serde_json::Value) {
        let Ok(place) = self.queue.try_reserve() else {
            return tracing::error!(
                "the webhook at {:?} has {QUEUE} messages waiting, so this is dropped: {message}",
                self.address
            );
        };
        let id = format!("msg_{}", hex::encode(random::<12>()));
        place.send((Instant::now(), self.spool.add(id, message.to_string())));
    }

    /// Set while its last try has failed.
    pub fn problem(&self) -> Option<String> {
        let why = self.failure.borrow().clone()?;
        Some(format!(
            "the webhook at {:?} fails ({why}), and is being tried again; check its receiver, or --webhook",
            self.address
        ))
    }
}

fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    causes.last().map(ToString::to_string).unwrap_or_default()
}

struct Courier {
    client: Client,
    address: Address,
    secret: Secret,
    report: watch::Sender<Option<String>>,
}

impl Courier {
    async fn deliver(&self, since: Instant, Message { id, body, .. }: &Message) {
        let mut wait = WAIT.0;
        while let Err(why) = self.post(id, body).await {
            if self.report.send_replace(Some(why.clone())).is_none() {
                tracing::warn!("the webhook at {:?} fails: {why}", self.address);
            }
            if since.elapsed() > GIVE_UP {
                return tracing::error!(
                    "the webhook at {:?} has failed for a day, so this is dropped: {body}",
                    self.address
                );
            }
            sleep(wait).await;
            wait = (wait * 2).min(WAIT.1);
        }
        self.report.send_replace(None);
    }

    async fn post(&self, id: &str, body: &str) -> Result<(), String> {
        let seconds = now().timestamp().as_second();
        let request = self
            .client
            .post(self.address.0.clone())
            .header("content-type", "application/json");
        let request = request
            .header("webhook-id", id)
            .header("webhook-timestamp", seconds)
            .header("webhook-signature", self.secret.sign(id, seconds, body));
        let status = request
            .body(body.to_owned())
            .send()
            .await
            .map_err(cause)?
            .status();
        status
            .is_success()
            .then_some(())
            .ok_or(format!("it answers {status}"))
    }
}
