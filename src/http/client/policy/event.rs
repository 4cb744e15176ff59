//! What a client policy tells its user about attempts.

use std::time::Duration;

use reqwest::StatusCode;
use reqwest_middleware::Error;

/// How many attempts a [`ClientPolicy`](super::ClientPolicy) made. It is among the extensions of each
/// response.
///
/// ```
/// # fn log(response: reqwest::Response) {
/// use taskwright::http::Attempts;
///
/// let attempts = response.extensions().get::<Attempts>().map(|attempts| attempts.get());
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempts(pub(super) u32);

impl Attempts {
    /// The count, which is 1 if there was no retry.
    pub fn get(&self) -> u32 {
        self.0
    }
}

/// An attempt that has failed and will be retried. See
/// [`ClientPolicy::on_retry`](super::ClientPolicy::on_retry).
#[derive(Debug)]
pub struct RetryEvent<'a> {
    pub(super) host: &'a str,
    pub(super) attempt: u32,
    pub(super) wait: Duration,
    pub(super) outcome: Result<StatusCode, &'a Error>,
}

impl RetryEvent<'_> {
    /// The host and port, as in `"example.org:443"`.
    pub fn host(&self) -> &str {
        self.host
    }

    /// The number of the attempt that failed. The first is 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// The wait before the next attempt, which may then have to queue as well.
    pub fn wait(&self) -> Duration {
        self.wait
    }

    /// The status, if the attempt got a response.
    pub fn status(&self) -> Option<StatusCode> {
        self.outcome.ok()
    }

    /// The error, if it got none.
    pub fn error(&self) -> Option<&Error> {
        self.outcome.err()
    }
}
