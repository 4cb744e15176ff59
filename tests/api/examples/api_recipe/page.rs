use std::time::Duration;
use taskwright::{Backoff, DynExecutor, Executor, Fault, layer::{BreakerLayer, RateLimitLayer}};

#[derive(Debug, thiserror::Error)]
enum ApiError {
    #[error(transparent)]
    Http(#[from] reqwest::Error),
    #[error(transparent)]
    Fault(#[from] Fault), // all that the layers have to report
}

impl ApiError {
    /// The host is in trouble. A malformed URL or a 404 says nothing of the kind.
    fn is_outage(&self) -> bool {
        match self {
            Self::Http(error) => match error.status() {
                Some(status) => status.is_server_error() || status == 408,
                None => !(error.is_builder() || error.is_redirect()),
            },
            Self::Fault(fault) => *fault == Fault::TimedOut,
        }
    }

    /// Another attempt may end better.
    fn is_transient(&self) -> bool {
        let too_many = Some(reqwest::StatusCode::TOO_MANY_REQUESTS);
        self.is_outage() || matches!(self, Self::Http(error) if error.status() == too_many)
    }
}

struct Client {
    http: reqwest::Client,
    api: DynExecutor<ApiError>,
}

impl Client {
    fn new(http: reqwest::Client) -> Self {
        let api = Executor::named("api")
            .tokio()
            .with_timeout(Duration::from_secs(2))
            .with_rate_limit(RateLimitLayer::new(10, Duration::from_secs(1)))
            .with_breaker(BreakerLayer::new().when(ApiError::is_outage))
            .with_retry(Backoff::default().jitter(0.5).when(ApiError::is_transient))
            .with_deadline(Duration::from_secs(10));
        Self { http, api: api.into_dyn() }
    }

    async fn page(&self, url: &str) -> Result<String, ApiError> {
        let get = || async { Ok(self.http.get(url).send().await?.error_for_status()?.text().await?) };
        self.api.run(get).await
    }

    async fn order(&self, url: &str) -> Result<(), ApiError> {
        let post = || async { Ok(self.http.post(url).send().await?.error_for_status().map(drop)?) };
        self.api.task().once().run(post).await // not safe to repeat
    }
}
