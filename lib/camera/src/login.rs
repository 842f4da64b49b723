//! Logs in to a camera, with as few refusals as it can.
//!
//! A camera may offer a challenge that does not work, and a password may be read in two ways, so
//! several attempts may be needed. But cameras lock an account after about five refusals. Each
//! connection owns a [`Login`], and whoever reconnects keeps the [`LoginHistory`] that they share.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::camera_url::Credentials;
use crate::challenge::{Challenge, Method, Request};
use crate::{CameraError, CameraUrl};

/// A camera is given at most this many logins that it refuses within [`LOCKOUT_WINDOW`].
const MAX_REFUSALS: usize = 4;
const LOCKOUT_WINDOW: Duration = Duration::from_secs(30 * 60);
/// The wait after one refusal. It triples with each further one.
const MIN_RETRY_DELAY: Duration = Duration::from_secs(10);

/// One way to log in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Attempt {
    /// Which reading of the credentials is used.
    reading: usize,
    /// The challenge that is answered; `None` if the credentials go in the body alone.
    method: Option<Method>,
}

#[derive(Debug, Default)]
struct History {
    /// The attempt that the camera last accepted.
    accepted: Option<Attempt>,
    /// The latest refusals since then, oldest first.
    refusals: VecDeque<(Attempt, Instant)>,
}

/// What one camera has made of the logins so far. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct LoginHistory(Arc<Mutex<History>>);

impl LoginHistory {
    fn lock(&self) -> MutexGuard<'_, History> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long to wait before logging in again.
    pub fn delay(&self) -> Duration {
        let refusals = &self.lock().refusals;
        let due = match (refusals.front(), refusals.back()) {
            (Some(&(_, first)), _) if refusals.len() == MAX_REFUSALS => first + LOCKOUT_WINDOW,
            (_, Some(&(_, last))) => last + MIN_RETRY_DELAY * 3_u32.pow(refusals.len() as u32 - 1),
            _ => return Duration::ZERO,
        };
        due.saturating_duration_since(Instant::now())
    }
}

/// The state of authentication on one connection.
pub struct Login {
    /// The readings of the URL's credentials, the likelier first.
    readings: Vec<Credentials>,
    /// The camera's latest challenges, the strongest first.
    challenges: Vec<Challenge>,
    /// The attempt that requests are made with; `None` until the camera has asked for a login.
    attempt: Option<Attempt>,
    /// The attempts that the camera has refused on this connection.
    refused: Vec<Attempt>,
    /// Whether a refusal may be due to an old nonce, and so earns the same attempt another try.
    may_be_stale: bool,
    /// Whether the attempt has had that other try since it was last accepted.
    has_retried: bool,
    /// How many attempts this connection may make.
    max_attempts: usize,
    history: LoginHistory,
}

impl Login {
    pub fn new(url: &CameraUrl, history: LoginHistory) -> Self {
        let (likelier, other) = url.credential_candidates();
        let known = history.lock();
        let is_first = known.accepted.is_none() && known.refusals.is_empty();
        drop(known);
        Self {
            readings: likelier.into_iter().chain(other).collect(),
            challenges: Vec::new(),
            attempt: None,
            refused: Vec::new(),
            may_be_stale: false,
            has_retried: false,
            max_attempts: if is_first { MAX_REFUSALS } else { 1 },
            history,
        }
    }

    /// Adopts the challenges in these `WWW-Authenticate` headers, if any can be answered.
    pub fn take_challenges<'a>(&mut self, headers: impl Iterator<Item = &'a [u8]>) {
        let mut challenges: Vec<_> = headers.flat_map(Challenge::parse_all).collect();
        challenges.sort_by_key(|challenge| challenge.method);
        challenges.dedup_by_key(|challenge| challenge.method);
        if !challenges.is_empty() {
            self.challenges = challenges;
            self.attempt = self
                .attempt
                .filter(|attempt| attempt.method.is_some())
                .or(self.next_attempt());
        }
    }

    /// The attempt to make next: the one that was refused longest ago if all have been, and
    /// otherwise the one that worked before, or the strongest.
    fn next_attempt(&self) -> Option<Attempt> {
        let history = self.history.lock();
        let methods = self
            .challenges
            .iter()
            .map(|challenge| Some(challenge.method));
        let methods = methods.chain(self.challenges.is_empty().then_some(None));
        let all = methods.flat_map(|method| {
            (0..self.readings.len()).map(move |reading| Attempt { reading, method })
        });
        all.filter(|attempt| !self.refused.contains(attempt))
            .min_by_key(|&attempt| {
                let has_worked = history.accepted == Some(attempt);
                let refusals = history
                    .refusals
                    .iter()
                    .enumerate()
                    .filter(|(_, (refused, _))| *refused == attempt);
                // A camera that is starting may refuse the right login once.
                let last_refusal = refusals
                    .skip(usize::from(has_worked))
                    .map(|(at, _)| at)
                    .last();
                (last_refusal, !has_worked)
            })
    }

    /// Takes the camera's refusal of a request, with its `WWW-Authenticate` headers. Fails unless the
    /// request should be made again.
    pub fn on_refusal<'a>(
        &mut self,
        headers: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), CameraError> {
        if self.readings.is_empty() {
            return Err(CameraError::CredentialsNeeded);
        }
        let refused = self.attempt;
        self.take_challenges(headers);
        let Some(refused) = refused else {
            return self.attempt.map(drop).ok_or(CameraError::UnsupportedAuth);
        };
        let is_stale = self.may_be_stale || self.challenges.iter().any(Challenge::is_stale);
        if is_stale && !std::mem::replace(&mut self.has_retried, true) {
            return Ok(());
        }
        self.refuse(refused)
    }

    /// Takes the refusal of credentials that were sent in a request's body, with no challenge. Fails
    /// unless there is another reading of them to try.
    pub fn on_plain_refusal(&mut self) -> Result<(), CameraError> {
        let refused = self.attempt.or(self.next_attempt());
        self.refuse(refused.ok_or(CameraError::WrongPassword)?)
    }

    fn refuse(&mut self, attempt: Attempt) -> Result<(), CameraError> {
        let mut history = self.history.lock();
        if history.refusals.len() == MAX_REFUSALS {
            history.refusals.pop_front();
        }
        history.refusals.push_back((attempt, Instant::now()));
        drop(history);
        self.refused.push(attempt);
        let next = self
            .next_attempt()
            .filter(|_| self.refused.len() < self.max_attempts);
        self.attempt = Some(next.ok_or(CameraError::WrongPassword)?);
        Ok(())
    }

    /// Whether requests carry the answer to a challenge.
    pub fn is_answering(&self) -> bool {
        self.attempt.is_some()
    }

    /// Notes that the camera has served a request that needs a login.
    pub fn on_success(&mut self) {
        let accepted = self.attempt.or(self.next_attempt());
        self.may_be_stale = self.attempt.is_some();
        self.has_retried = false;
        *self.history.lock() = History {
            accepted,
            refusals: VecDeque::new(),
        };
    }

    /// The reading of the credentials that is being tried.
    pub fn credentials(&self) -> Option<&Credentials> {
        self.readings
            .get(self.attempt.or(self.next_attempt())?.reading)
    }

    /// The value of the `Authorization` header for `request`; `None` until the camera has asked.
    pub fn authorization(&mut self, request: Request<'_>) -> Option<Vec<u8>> {
        let attempt = self.attempt?;
        let challenge = self
            .challenges
            .iter_mut()
            .find(|challenge| Some(challenge.method) == attempt.method)?;
        Some(challenge.answer(
            &self.readings[attempt.reading],
            request,
            &hex::encode(random_bytes()),
        ))
    }
}

/// Random bytes that are used once, as a nonce or an id.
pub fn random_bytes() -> [u8; 16] {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    bytes
        .expect("the operating system gives random numbers")
        .expose()
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFERED: [&[u8]; 3] = [
        b"Basic realm=a",
        b"Digest realm=a, nonce=b",
        b"Digest realm=a, nonce=b, algorithm=SHA-256",
    ];

    /// Connects to a camera that takes only the method `right`. Returns the methods that it refused,
    /// and whether the login succeeded.
    fn connect(history: &LoginHistory, right: Option<Method>) -> (Vec<Method>, bool) {
        let url = CameraUrl::parse("rtsp://user:secret@192.0.2.1/").unwrap();
        let mut login = Login::new(&url, history.clone());
        let mut refused = Vec::new();
        while login.on_refusal(OFFERED.into_iter()).is_ok() {
            let method = login.attempt.unwrap().method.unwrap();
            if Some(method) == right {
                login.on_success();
                return (refused, true);
            }
            refused.push(method);
        }
        (refused, false)
    }

    #[tokio::test(start_paused = true)]
    async fn each_challenge_is_tried_from_the_strongest_and_the_one_that_works_is_remembered() {
        let history = LoginHistory::default();
        assert_eq!(
            connect(&history, Some(Method::Basic)),
            (vec![Method::Sha256, Method::Md5], true)
        );
        assert_eq!(connect(&history, Some(Method::Basic)), (vec![], true));
        assert_eq!(history.delay(), Duration::ZERO);

        // New firmware takes only another method.
        let mut waited = Duration::ZERO;
        while !connect(&history, Some(Method::Md5)).1 {
            waited += history.delay();
            tokio::time::advance(history.delay()).await;
        }
        assert_eq!(waited.as_secs(), 10 + 30 + 90);
    }

    #[tokio::test(start_paused = true)]
    async fn a_wrong_password_is_never_sent_often_enough_to_lock_the_account() {
        let history = LoginHistory::default();
        let mut times = Vec::new();
        for _ in 0..50 {
            let (refused, _) = connect(&history, None);
            times.extend(refused.iter().map(|_| Instant::now()));
            assert!(history.delay() <= LOCKOUT_WINDOW);
            tokio::time::advance(history.delay()).await;
        }
        assert!(times.len() > 50);
        assert!(
            times
                .windows(5)
                .all(|five| five[4] - five[0] >= LOCKOUT_WINDOW)
        );
    }
}
