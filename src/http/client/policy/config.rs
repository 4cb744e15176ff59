//! The settings of a client policy.

use std::time::Duration;

use crate::http::{
    ConfigError, Rate,
    config::{check_burst, check_not_zero},
};

const DEFAULT_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);

/// The default burst is what the rate allows in this time. It smooths over timers, and is too little
/// for a server's limit to notice.
const DEFAULT_BURST_TIME: Duration = Duration::from_millis(100);

/// The settings of a [`ClientPolicy`](super::ClientPolicy).
///
/// ```
/// use std::time::Duration;
/// use taskwright::http::{ClientConfig, ClientPolicy};
///
/// let mut config = ClientConfig::default();
/// config.timeout = Duration::from_secs(60);
/// config.rate = Some("100/min".parse()?);
/// let policy = ClientPolicy::new("billing", config)?;
/// # Ok::<_, taskwright::http::ConfigError>(())
/// ```
///
/// With the feature `serde` it can be read from a file or from the environment:
///
/// - A field that is left out has its default. An unknown field, a 0 or a contradiction is an error,
///   so a policy takes every config that has loaded.
/// - A duration is `"30s"`, `"500ms"`, `"1m 30s"` or a number of seconds. A number may be in quotes.
/// - Letter case and surrounding spaces in a value do not matter.
/// - For `rate` and `burst`, an empty value or `"none"` means none.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientConfig {
    /// The time for a whole call, with its queues and retries, until the response's head. A request's
    /// own `timeout` replaces this and `attempt_timeout`. Default: 30 s.
    pub timeout: Duration,
    /// The time for one attempt. A request that cannot be repeated gets the whole `timeout` instead.
    /// If you set it, it may not be longer than `timeout`. Default: 10 s.
    pub attempt_timeout: Duration,
    /// A response's body fails if it gives nothing for this long. Default: 5 minutes.
    pub body_idle_timeout: Duration,
    /// The most attempts, the first included. At most 3 of them may end in a 500 or a timeout.
    /// Default: 8.
    pub max_attempts: u32,
    /// The most requests at once to each host. The policy allows fewer while that does harm.
    /// Default: 1,000.
    pub max_concurrency: usize,
    /// A known rate limit of each host. Retries count too. Default: none.
    pub rate: Option<Rate>,
    /// How many requests may start at once after a quiet time. It needs a `rate`. Default: what that
    /// allows in 100 ms, and at least 1.
    pub burst: Option<u32>,
}

#[cfg(feature = "serde")]
mod read {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, de::Error};

    use super::ClientConfig;
    use crate::http::{Rate, config::deserialize::field_readers};

    /// The fields as a file has them, before they are checked.
    #[derive(Deserialize)]
    #[serde(remote = "ClientConfig", default = "ClientConfig::default", deny_unknown_fields)]
    struct Unchecked {
        #[serde(deserialize_with = "timeout")]
        timeout: Duration,
        #[serde(deserialize_with = "attempt_timeout")]
        attempt_timeout: Duration,
        #[serde(deserialize_with = "body_idle_timeout")]
        body_idle_timeout: Duration,
        #[serde(deserialize_with = "max_attempts")]
        max_attempts: u32,
        #[serde(deserialize_with = "max_concurrency")]
        max_concurrency: usize,
        #[serde(deserialize_with = "rate")]
        rate: Option<Rate>,
        #[serde(deserialize_with = "burst")]
        burst: Option<u32>,
    }

    impl<'de> Deserialize<'de> for ClientConfig {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            // Checking here means that a file with several configs is accepted or refused as a whole.
            let config = Unchecked::deserialize(deserializer)?;
            config.check().map_err(D::Error::custom)?;
            Ok(config)
        }
    }

    field_readers!(
        timeout,
        attempt_timeout,
        body_idle_timeout,
        max_attempts,
        max_concurrency,
        rate,
        burst
    );
}

impl Default for ClientConfig {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            attempt_timeout: DEFAULT_ATTEMPT_TIMEOUT,
            body_idle_timeout: Duration::from_secs(300),
            max_attempts: 8,
            max_concurrency: 1000,
            rate: None,
            burst: None,
        }
    }
}

impl ClientConfig {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        check_not_zero([
            ("timeout", self.timeout.is_zero()),
            ("attempt_timeout", self.attempt_timeout.is_zero()),
            ("body_idle_timeout", self.body_idle_timeout.is_zero()),
            ("max_attempts", self.max_attempts == 0),
            ("max_concurrency", self.max_concurrency == 0),
        ])?;
        // A config that only shortens `timeout` contradicts nothing that its author wrote.
        let Self { timeout, attempt_timeout, .. } = *self;
        if attempt_timeout > timeout && attempt_timeout != DEFAULT_ATTEMPT_TIMEOUT {
            let cause =
                format!("{attempt_timeout:?} is longer than `timeout`, which is {timeout:?}");
            return Err(ConfigError::new("attempt_timeout", cause));
        }
        check_burst(self.rate, self.burst)
    }

    pub(super) fn burst_or_default(&self) -> u32 {
        let of_rate = |rate: Rate| {
            u128::from(rate.count) * DEFAULT_BURST_TIME.as_nanos() / rate.period.as_nanos()
        };
        let default = self.rate.map_or(0, of_rate).try_into().unwrap_or(u32::MAX);
        self.burst.unwrap_or(default.max(1))
    }
}
