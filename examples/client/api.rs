//! The client. Once it is built, all calls are ordinary reqwest.

use std::time::Duration;

use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use taskwright::{
    Backoff, Executor,
    layer::{RateLimitLayer, ThrottleLayer},
};

/// A call has its response within 5 s: the last one, if the next wait would not fit. It ends as
/// `TimedOut` if the time runs out in a queue or in a request. Clones share the limits.
pub fn client(http: reqwest::Client) -> ClientWithMiddleware {
    let api = Executor::tokio()
        .with_rate_limit(RateLimitLayer::new(10, Duration::from_secs(1)).per_key())
        .with_throttle(ThrottleLayer::new(None).per_key(2))
        // Outside the limits, so that retries keep to them too.
        .with_retry(Backoff::default().forever().sleep(Duration::from_millis(200)))
        .with_deadline(Duration::from_secs(5));
    ClientBuilder::new(http).with(api.into_middleware()).build()
}
