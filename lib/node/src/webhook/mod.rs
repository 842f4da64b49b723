//! Sends JSON to an operator's URL, in order and with retries, signed as Standard Webhooks
//! specifies.
//!
//! One task for each webhook delivers its queue. Each message is also in a spool under `--data`
//! until it is delivered, so it survives a restart. A message is dropped and logged if the queue is
//! full, or if it still fails a day after it was queued.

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

/// The most messages that may wait. A further one is dropped, and logged.
const QUEUE_CAPACITY: usize = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// The delay before the first retry. It doubles after each failure.
const RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(300);
/// A message that still fails this long after it was queued is dropped.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// A webhook's URL. `Debug` shows only its origin, since its path is often a password.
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

/// The key that signs a webhook's messages. It is parsed from `whsec_` and base64, or else from any
/// text.
#[derive(Clone, Debug)]
pub struct Secret(hmac::Key);

impl FromStr for Secret {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let bytes = match text.strip_prefix("whsec_") {
            Some(encoded) => BASE64_STANDARD.decode(encoded).ok(),
            None => Some(text.into()),
        };
        match bytes {
            Some(bytes) if bytes.len() >= 16 => Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &bytes))),
            _ => Err(Invalid(
                "a webhook's secret has at least 16 bytes; make one with `echo whsec_$(openssl \
                 rand -base64 24)`"
                    .into(),
            )),
        }
    }
}

impl Secret {
    /// The value of the `webhook-signature` header.
    fn sign(&self, id: &str, seconds: i64, body: &str) -> String {
        let signature = hmac::sign(&self.0, format!("{id}.{seconds}.{body}").as_bytes());
        format!("v1,{}", BASE64_STANDARD.encode(signature))
    }
}

/// A handle to one webhook's queue. Delivery stops when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Webhook {
    address: Address,
    spool: Arc<Spool>,
    /// Each message, with when it was queued.
    queue: mpsc::Sender<(Instant, Message)>,
    /// Why the last attempt failed; `None` if it succeeded.
    failure: watch::Receiver<Option<String>>,
    _task: Arc<AbortOnDropHandle<()>>,
}

impl Webhook {
    /// Starts delivery, beginning with the messages that are left under `directory`. With a `key`,
    /// the spool is encrypted.
    pub fn start(
        address: Address,
        secret: Secret,
        directory: &Path,
        key: Option<Key>,
    ) -> Result<Self, Invalid> {
        stagger_rpc::tls::install_provider();
        let client = Client::builder()
            .timeout(REQUEST_TIMEOUT)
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
                root_cause(error)
            ))
        })?;
        let (queue, mut waiting) = mpsc::channel(QUEUE_CAPACITY);
        let (last_failure, failure) = watch::channel(None);
        let (spool, undelivered) = Spool::open(directory, address.0.as_str(), key);
        for message in undelivered {
            let _ = queue.try_send((Instant::now(), message));
        }
        let spool = Arc::new(spool);
        let delivery = DeliveryTask {
            client,
            address: address.clone(),
            secret,
            last_failure,
        };
        let delivered = spool.clone();
        let task = tokio::spawn(async move {
            while let Some((queued_at, message)) = waiting.recv().await {
                delivery.deliver(queued_at, &message).await;
                delivered.remove(&message);
            }
        });
        let _task = AbortOnDropHandle::new(task).into();
        Ok(Self {
            address,
            spool,
            queue,
            failure,
            _task,
        })
    }

    /// Queues a message, without waiting for its delivery.
    pub fn send(&self, message: &serde_json::Value) {
        let Ok(permit) = self.queue.try_reserve() else {
            return tracing::error!(
                "the webhook at {:?} has {QUEUE_CAPACITY} messages waiting, so this is dropped: \
                 {message}",
                self.address
            );
        };
        let id = format!("msg_{}", hex::encode(random::<12>()));
        permit.send((Instant::now(), self.spool.add(id, message.to_string())));
    }

    /// A line for `stagger status`, while the last attempt has failed.
    pub fn problem(&self) -> Option<String> {
        let why = self.failure.borrow().clone()?;
        Some(format!(
            "the webhook at {:?} fails ({why}), and is being tried again; check its receiver, or \
             --webhook",
            self.address
        ))
    }
}

/// The deepest cause of an error, without the URL.
fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// Posts the messages of one webhook.
struct DeliveryTask {
    client: Client,
    address: Address,
    secret: Secret,
    last_failure: watch::Sender<Option<String>>,
}

impl DeliveryTask {
    /// Posts a message until that succeeds, or [`DELIVERY_TIMEOUT`] has passed.
    async fn deliver(&self, queued_at: Instant, Message { id, body, .. }: &Message) {
        let mut delay = RETRY_DELAY;
        while let Err(why) = self.post(id, body).await {
            if self.last_failure.send_replace(Some(why.clone())).is_none() {
                tracing::warn!("the webhook at {:?} fails: {why}", self.address);
            }
            if queued_at.elapsed() > DELIVERY_TIMEOUT {
                return tracing::error!(
                    "the webhook at {:?} has failed for a day, so this is dropped: {body}",
                    self.address
                );
            }
            sleep(delay).await;
            delay = (delay * 2).min(MAX_RETRY_DELAY);
        }
        self.last_failure.send_replace(None);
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
            .map_err(root_cause)?
            .status();
        status
            .is_success()
            .then_some(())
            .ok_or(format!("it answers {status}"))
    }
}
