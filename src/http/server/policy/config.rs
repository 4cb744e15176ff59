//! The settings of a server policy.

use std::{collections::BTreeMap, time::Duration};

use crate::http::{
    ConfigError, Rate,
    config::{check_burst, check_not_zero},
};

/// The settings of a [`ServerPolicy`](super::ServerPolicy).
///
/// ```
/// use taskwright::http::{Plan, ServerConfig};
///
/// let mut pro = Plan::default();
/// pro.rate = Some("100/s".parse()?);
///
/// let mut config = ServerConfig::default();
/// config.rate = Some("100/min".parse()?);
/// config.plans.insert("pro".to_owned(), pro);
/// # Ok::<_, taskwright::http::ConfigError>(())
/// ```
///
/// With the feature `serde` it can be read from a file or from the environment:
///
/// ```toml
/// timeout = "10s"
/// rate = "100/min"
///
/// [plans.pro]
/// rate = "100/s"
/// burst = 500
/// ```
///
/// - A field that is left out has its default. An unknown field, a 0 or a contradiction is an error,
///   so a policy takes every config that has loaded.
/// - A duration is `"30s"`, `"500ms"`, `"1m 30s"` or a number of seconds. A number may be in quotes.
/// - Letter case and surrounding spaces in a value do not matter. In the name of a plan they do.
/// - For a field that is an `Option`, an empty value means `None`. For a `rate` or a `burst`, so does `"none"`.
///   Only the `rate` of a plan may not be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerConfig {
    /// The time for a request until the head of its response, its upload included. It is a
    /// [deadline](crate::deadline), so the handler's own calls keep to it. A gRPC caller can ask for
    /// less. Default: 30 s.
    pub timeout: Duration,
    /// The most requests at once. More wait for up to a second. Default: 1,000.
    pub max_concurrency: usize,
    /// The most requests at once for each client. Default: `None`, which is a quarter of
    /// `max_concurrency`, and at least 1.
    pub max_concurrency_per_client: Option<usize>,
    /// A response that its client does not read for this long stops counting towards those two limits.
    /// It goes on if the client reads again. Default: 30 s.
    pub body_idle_timeout: Duration,
    /// The rate limit of each client that has no plan. It must be set if there are `plans`. Default: none.
    pub rate: Option<Rate>,
    /// How many requests such a client may make at once after a quiet time. It needs a `rate`.
    /// Default: the rate's count, such as 100 for `"100/min"`.
    pub burst: Option<u32>,
    /// Other rate limits by their names, for [`plan`](super::ServerPolicy::plan) to pick from.
    /// Default: none.
    pub plans: BTreeMap<String, Plan>,
}

/// The rate limit of each client on one of the [`plans`](ServerConfig::plans).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(deny_unknown_fields, expecting = "a table with a `rate`"))]
#[non_exhaustive]
pub struct Plan {
    /// `None` is no limit. A file may not leave this out or empty, so write `"none"` for that.
    #[cfg_attr(feature = "serde", serde(deserialize_with = "read::plan_rate"))]
    pub rate: Option<Rate>,
    /// How many requests a client may make at once after a quiet time. Default: the rate's count.
    #[cfg_attr(feature = "serde", serde(default, deserialize_with = "read::burst"))]
    pub burst: Option<u32>,
}

#[cfg(feature = "serde")]
mod read {
    use std::{collections::BTreeMap, time::Duration};

    use serde::{Deserialize, Deserializer, de::Error};

    use super::{Plan, ServerConfig};
    use crate::http::{
        Rate,
        config::deserialize::{FromText, field_readers, field_with, tables},
    };

    /// The fields as a file has them, before they are checked.
    #[derive(Deserialize)]
    #[serde(remote = "ServerConfig", default = "ServerConfig::default", deny_unknown_fields)]
    struct Unchecked {
        #[serde(deserialize_with = "timeout")]
        timeout: Duration,
        #[serde(deserialize_with = "max_concurrency")]
        max_concurrency: usize,
        #[serde(deserialize_with = "max_concurrency_per_client")]
        max_concurrency_per_client: Option<usize>,
        #[serde(deserialize_with = "body_idle_timeout")]
        body_idle_timeout: Duration,
        #[serde(deserialize_with = "rate")]
        rate: Option<Rate>,
        #[serde(deserialize_with = "burst")]
        burst: Option<u32>,
        #[serde(deserialize_with = "plans")]
        plans: BTreeMap<String, Plan>,
    }

    impl<'de> Deserialize<'de> for ServerConfig {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            // Checking here means that a file with several configs is accepted or refused as a whole.
            let config = Unchecked::deserialize(deserializer)?;
            config.check().map_err(D::Error::custom)?;
            Ok(config)
        }
    }

    fn plans<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<BTreeMap<String, Plan>, D::Error> {
        tables("plans", deserializer)
    }

    /// Here `None` is a quarter of the slots, which is not what "none" says, so that word is refused.
    fn max_concurrency_per_client<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<usize>, D::Error> {
        field_with("max_concurrency_per_client", deserializer, |text| match text {
            "" => Ok(None),
            _ => usize::from_text(text).map(Some),
        })
    }

    /// An empty value is more likely a variable that was not set than a wish for no limit.
    pub(super) fn plan_rate<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Rate>, D::Error> {
        const EMPTY: &str = r#"it is empty; write a rate such as "10/s", or "none" for no limit"#;
        field_with("rate", deserializer, |text| match text {
            "" => Err(EMPTY.to_owned()),
            _ => Option::from_text(text),
        })
    }

    field_readers!(timeout, max_concurrency, body_idle_timeout, rate, burst);
}

impl Default for ServerConfig {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            max_concurrency: 1000,
            max_concurrency_per_client: None,
            body_idle_timeout: Duration::from_secs(30),
            rate: None,
            burst: None,
            plans: BTreeMap::new(),
        }
    }
}

impl ServerConfig {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        check_not_zero([
            ("timeout", self.timeout.is_zero()),
            ("max_concurrency", self.max_concurrency == 0),
            ("max_concurrency_per_client", self.max_concurrency_per_client == Some(0)),
            ("body_idle_timeout", self.body_idle_timeout.is_zero()),
        ])?;
        let (per_client, total) = (self.slots_per_client(), self.max_concurrency);
        if per_client > total {
            let cause = format!("{per_client} is more than `max_concurrency`, which is {total}");
            return Err(ConfigError::new("max_concurrency_per_client", cause));
        }
        for (name, plan) in &self.plans {
            check_burst(plan.rate, plan.burst)
                .map_err(|error| error.within(format_args!("plans.{name}")))?;
        }
        if self.rate.is_none() && !self.plans.is_empty() {
            let cause = "it is needed beside `plans`, or a client with no plan or a misspelt one would \
                         have no limit; to exempt clients, give them a plan with `rate = \"none\"`";
            return Err(ConfigError::new("rate", cause));
        }
        check_burst(self.rate, self.burst)
    }

    pub(super) fn slots_per_client(&self) -> usize {
        self.max_concurrency_per_client.unwrap_or((self.max_concurrency / 4).max(1))
    }

    /// Returns the limit of the clients that have no plan.
    pub(super) fn without_plan(&self) -> Plan {
        Plan { rate: self.rate, burst: self.burst }
    }
}
