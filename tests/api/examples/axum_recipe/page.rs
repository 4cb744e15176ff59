use std::time::Duration;
use axum::{Router, extract::Request};
use taskwright::layer::{BreakerLayer, DeadlineLayer, OptionsLayer, RateLimitLayer, ThrottleLayer};
use taskwright::{Options, http::ServerLayer};

fn client_of(request: &Request) -> Options {
    let key = request.headers().get("x-api-key").and_then(|value| value.to_str().ok());
    Options::new().key(key.unwrap_or("anonymous"))
}

fn with_limits(router: Router) -> Router {
    let (ms, secs) = (Duration::from_millis, Duration::from_secs);
    let limits = tower::ServiceBuilder::new() // the first layer is the outermost
        .layer(DeadlineLayer::new(secs(5)))
        .layer(OptionsLayer::new(client_of))
        .layer(RateLimitLayer::new(10, secs(1)).burst(20).per_key().queue_limit(0))
        .layer(BreakerLayer::new())
        .layer(ThrottleLayer::new(100).shed(ms(5), ms(100)));
    router.layer(ServerLayer::new(limits))
}
