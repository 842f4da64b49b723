//! What has been learnt of one camera, so that its next connection does better than its last.
//!
//! Whoever reconnects to the camera owns the [`Habits`], in memory only.

use std::time::Duration;

use crate::CameraError;
use crate::login::LoginHistory;

/// The requests that may keep a session alive, in the order in which they are tried.
const KEEP_ALIVE_METHODS: [&str; 3] = ["OPTIONS", "GET_PARAMETER", "SET_PARAMETER"];
/// How long a camera that is not known yet may take to send its first frame.
const DEFAULT_START_TIMEOUT: Duration = Duration::from_secs(20);
const MIN_START_TIMEOUT: Duration = Duration::from_secs(6);
const MAX_START_TIMEOUT: Duration = Duration::from_secs(60);

/// How one connection went.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    /// The time from connecting to the first packet; `None` if none came.
    pub first_packet: Option<Duration>,
    /// The time from PLAY to the last packet.
    pub length: Duration,
    pub keep_alive_method: &'static str,
    /// How long the camera keeps a session without a request.
    pub session_timeout: Duration,
}

/// How a camera logs in, how slowly it starts, and what keeps its session alive.
#[derive(Clone, Debug)]
pub struct Habits {
    pub(super) login: LoginHistory,
    /// Some cameras have accounts of their own for ONVIF.
    pub(super) onvif_login: LoginHistory,
    /// How long to wait for each reply, and for the first frame.
    pub(super) start_timeout: Duration,
    /// The keep-alive to use, whatever the camera lists; `None` until one has failed or worked.
    pub(super) keep_alive_method: Option<&'static str>,
    /// Whether that keep-alive has outlasted the camera's timeout.
    is_keep_alive_proven: bool,
}

impl Default for Habits {
    fn default() -> Self {
        Self {
            login: LoginHistory::default(),
            onvif_login: LoginHistory::default(),
            start_timeout: DEFAULT_START_TIMEOUT,
            keep_alive_method: None,
            is_keep_alive_proven: false,
        }
    }
}

impl Habits {
    /// How long to wait after `error`, so that the camera does not lock its account.
    pub fn delay_after(&self, error: &CameraError) -> Duration {
        match error {
            CameraError::WrongPassword => self.login.delay().max(self.onvif_login.delay()),
            _ => Duration::ZERO,
        }
    }

    /// Notes how long the camera `took` to send, or with `None` that it was given up.
    pub(super) fn learn_start(&mut self, took: Option<Duration>) {
        let needed = took.map_or(self.start_timeout * 2, |took| took * 3);
        self.start_timeout = needed.clamp(MIN_START_TIMEOUT, MAX_START_TIMEOUT);
    }

    pub(super) fn learn(&mut self, outcome: Outcome) {
        let Outcome {
            length,
            session_timeout,
            ..
        } = outcome;
        self.learn_start(outcome.first_packet);

        // Cameras look for expired sessions only now and then.
        let expiry = session_timeout / 2..session_timeout * 2 + Duration::from_secs(10);
        if length >= expiry.end {
            self.keep_alive_method = Some(outcome.keep_alive_method);
            self.is_keep_alive_proven = true;
        } else if expiry.contains(&length) && !std::mem::take(&mut self.is_keep_alive_proven) {
            let methods = KEEP_ALIVE_METHODS.into_iter().cycle();
            self.keep_alive_method = methods
                .skip_while(|&method| method != outcome.keep_alive_method)
                .nth(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has `habits` learn from a connection, and returns the keep-alive and the start timeout of the
    /// next.
    fn after(
        habits: &mut Habits,
        first_packet: Option<u64>,
        seconds: u64,
    ) -> (Option<&'static str>, u64) {
        habits.learn(Outcome {
            first_packet: first_packet.map(Duration::from_secs),
            length: Duration::from_secs(seconds),
            keep_alive_method: habits.keep_alive_method.unwrap_or("OPTIONS"),
            session_timeout: Duration::from_secs(60),
        });
        (habits.keep_alive_method, habits.start_timeout.as_secs())
    }

    #[test]
    fn a_session_that_ends_at_its_timeout_has_the_next_keep_alive_tried_unless_this_one_has_worked()
    {
        let habits = &mut Habits::default();
        assert_eq!(after(habits, Some(0), 5).0, None);
        assert_eq!(after(habits, Some(0), 61).0, Some("GET_PARAMETER"));
        assert_eq!(after(habits, Some(0), 65).0, Some("SET_PARAMETER"));
        assert_eq!(after(habits, Some(0), 3600).0, Some("SET_PARAMETER"));
        assert_eq!(after(habits, Some(0), 60).0, Some("SET_PARAMETER"));
        assert_eq!(after(habits, Some(0), 60).0, Some("OPTIONS"));
    }

    #[test]
    fn a_camera_is_waited_for_as_long_as_it_has_needed_and_longer_each_time_that_it_sends_nothing()
    {
        let habits = &mut Habits::default();
        assert_eq!(after(habits, None, 0).1, 40);
        assert_eq!(after(habits, None, 0).1, 60);
        assert_eq!(after(habits, Some(8), 9).1, 24);
        assert_eq!(after(habits, Some(0), 9).1, 6);
        assert_eq!(after(habits, None, 0).1, 12);
    }
}
