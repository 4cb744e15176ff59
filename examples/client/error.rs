//! What can go wrong, and which of it is worth another attempt.

use std::time::Duration;

use reqwest::{Response, StatusCode, header::RETRY_AFTER};
use taskwright::Fault;

use super::support;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("HTTP {status} from {path}")]
    Status { status: StatusCode, path: String, retry_after: Option<Duration> },
    #[error(transparent)]
    Http(#[from] reqwest::Error),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl ApiError {
    /// Reads `Retry-After` only as seconds. A date leaves the wait to the back-off.
    pub fn of(response: &Response) -> Self {
        let header = response.headers().get(RETRY_AFTER);
        let seconds = header.and_then(|value| value.to_str().ok()?.parse().ok());
        Self::Status {
            status: response.status(),
            path: response.url().path().to_owned(),
            retry_after: seconds.map(Duration::from_secs),
        }
    }

    pub fn is_transient(&self) -> bool {
        match self {
            Self::Status { status, .. } => support::is_transient_status(*status),
            Self::Http(error) => support::is_transient(error),
            Self::Fault(_) => false,
        }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Status { retry_after, .. } => *retry_after,
            _ => None,
        }
    }
}
