//! The stack: timeout, retry and throttle around reqwest.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use reqwest::{Client, StatusCode};
use taskwright::{Backoff, BoxExecutor, Executor, Fault};

use super::support;

pub const AT_ONCE: usize = 4;

/// A URL, and how often it has been tried.
pub struct Target {
    pub url: String,
    attempts: AtomicU32,
}

impl Target {
    pub fn new(url: impl Into<String>) -> Arc<Self> {
        Arc::new(Self { url: url.into(), attempts: AtomicU32::new(0) })
    }

    pub fn attempts(&self) -> u32 {
        self.attempts.load(Ordering::Relaxed)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("HTTP {0}")]
    Status(StatusCode),
    #[error(transparent)]
    Http(#[from] reqwest::Error),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl FetchError {
    fn may_pass(&self) -> bool {
        match self {
            Self::Status(status) => support::is_transient_status(*status),
            Self::Http(error) => support::is_transient(error),
            Self::Fault(fault) => *fault == Fault::TimedOut,
        }
    }
}

/// Gives the size of each page.
pub fn fetcher(client: Client, timeout: Duration) -> BoxExecutor<Arc<Target>, usize, FetchError> {
    Executor::named("fetch")
        .tokio()
        .with_timeout(timeout)
        .with_retry(Backoff::default().sleep(Duration::from_millis(100)).when(FetchError::may_pass))
        .with_throttle(AT_ONCE)
        .with_cancel_on_shutdown()
        .bind(move |target| fetch(client.clone(), target))
        .boxed()
}

async fn fetch(client: Client, target: Arc<Target>) -> Result<usize, FetchError> {
    target.attempts.fetch_add(1, Ordering::Relaxed);
    let mut response = client.get(&target.url).send().await?;
    if !response.status().is_success() {
        return Err(FetchError::Status(response.status()));
    }
    let mut size = 0;
    while let Some(chunk) = response.chunk().await? {
        size += chunk.len();
    }
    Ok(size)
}
