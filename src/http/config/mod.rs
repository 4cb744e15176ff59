//! The values in a policy's config, read as people type them.

#[cfg(feature = "serde")]
pub(super) mod deserialize;
mod rate;

use std::{fmt, time::Duration};

pub use self::rate::Rate;

/// A setting that cannot be used. Its message names the field and the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid `{field}`: {cause}")]
pub struct ConfigError {
    field: &'static str,
    cause: String,
}

impl ConfigError {
    pub(super) fn new(field: &'static str, cause: impl fmt::Display) -> Self {
        Self { field, cause: cause.to_string() }
    }
}

/// Reads a duration with units, such as "1m 30s", in any letter case.
fn parse_with_units(text: &str) -> Option<Duration> {
    // humantime would take "1M" for a month.
    humantime::parse_duration(&text.to_lowercase()).ok()
}
