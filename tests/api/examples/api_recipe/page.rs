use std::time::Duration;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use taskwright::{Backoff, Executor, layer::{BreakerLayer, RateLimitLayer}};

fn api_client(http: reqwest::Client) -> ClientWithMiddleware {
    let api = Executor::named("api")
        .tokio()
        .with_timeout(Duration::from_secs(2))
        .with_rate_limit(RateLimitLayer::new(10, Duration::from_secs(1)).per_key())
        .with_breaker(BreakerLayer::new().per_key())
        .with_retry(Backoff::default().jitter(0.5))
        .with_deadline(Duration::from_secs(10));
    ClientBuilder::new(http).with(api.into_middleware()).build()
}

async fn page(http: &ClientWithMiddleware, url: &str) -> anyhow::Result<String> {
    Ok(http.get(url).send().await?.error_for_status()?.text().await?)
}
