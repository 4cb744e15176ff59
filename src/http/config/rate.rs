//! A number of requests in a span of time.

use std::{str::FromStr, time::Duration};

use super::{ConfigError, parse_with_units};

/// A number of requests in a span of time, written as `"10/s"`, `"100/min"`, `"5000 / hour"` or
/// `"30 per 10s"`, in any letter case.
///
/// ```
/// use taskwright::http::Rate;
///
/// assert_eq!("100 / Minute".parse::<Rate>(), "100/60s".parse());
/// assert!("100".parse::<Rate>().is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub(in crate::http) count: u32,
    pub(in crate::http) period: Duration,
}

impl FromStr for Rate {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let error = |cause| ConfigError::new("rate", format_args!("{cause}, got {text:?}"));
        let Some(rate) = parse(&text.to_lowercase()) else {
            return Err(error("expected a whole number and a time, as in \"10/s\" or \"1/2min\""));
        };
        if rate.count == 0 || rate.period.is_zero() {
            return Err(error("neither the number nor the time may be 0"));
        }
        Ok(rate)
    }
}

fn parse(text: &str) -> Option<Rate> {
    let (count, period) = text.split_once('/').or_else(|| text.split_once("per"))?;
    let period = period.trim();
    let is_bare_unit = period.starts_with(char::is_alphabetic);
    let period = parse_with_units(&format!("{}{period}", if is_bare_unit { "1" } else { "" }))?;
    Some(Rate { count: count.trim().parse().ok()?, period })
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Rate {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        super::deserialize::field("rate", deserializer)
    }
}
