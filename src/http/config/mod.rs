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
    field: String,
    cause: String,
}

impl ConfigError {
    pub(super) fn new(field: &str, cause: impl fmt::Display) -> Self {
        Self { field: field.to_owned(), cause: cause.to_string() }
    }

    /// Says that the field is one of the table at `path`.
    pub(super) fn within(self, path: impl fmt::Display) -> Self {
        Self { field: format!("{path}.{}", self.field), ..self }
    }
}

/// Takes the name of each field that must not be 0, and whether it is.
pub(super) fn check_not_zero<const N: usize>(fields: [(&str, bool); N]) -> Result<(), ConfigError> {
    match fields.into_iter().find(|(_, is_zero)| *is_zero) {
        Some((field, _)) => Err(ConfigError::new(field, "it must be more than 0")),
        None => Ok(()),
    }
}

pub(super) fn check_burst(rate: Option<Rate>, burst: Option<u32>) -> Result<(), ConfigError> {
    check_not_zero([("burst", burst == Some(0))])?;
    if burst.is_some() && rate.is_none() {
        return Err(ConfigError::new("burst", "it has no effect without a `rate`"));
    }
    Ok(())
}

/// Reads a duration with units, such as "1m 30s", in any letter case.
fn parse_with_units(text: &str) -> Option<Duration> {
    // humantime would take "1M" for a month.
    humantime::parse_duration(&text.to_lowercase()).ok()
}
