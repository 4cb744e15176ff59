//! The routes, and the layers on them.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, Request, State},
    http::StatusCode,
    response::{IntoResponse, Sse, sse::Event},
    routing::{get, post},
};
use futures::{StreamExt, stream};
use reqwest::{Client, Url};
use taskwright::{
    Backoff, BoxExecutor, Executor, Fault, Options, RetryBudget, Scheduler,
    http::ServerLayer,
    layer::{BreakerLayer, OptionsLayer, RateLimitLayer, ThrottleLayer, TimeoutLayer},
};
use tokio::time::sleep;
use tower::ServiceBuilder;

use super::support;

#[derive(Clone)]
pub struct Shop {
    /// One limit for all routes. Beyond it and its short queue, the answer is 503.
    throttle: ThrottleLayer,
    /// The outgoing client.
    prices: BoxExecutor<u32, u32, anyhow::Error>,
    /// Requests that must not stop halfway.
    orders: Scheduler,
    /// Work that outlives its request.
    receipts: Scheduler,
}

impl Shop {
    pub fn new(client: Client, supplier: Url) -> Self {
        let backoff = Backoff::default()
            .sleep(Duration::from_millis(20))
            .jitter(0.5)
            .budget(RetryBudget::new(0.02, 5))
            .when(is_transient);
        let prices = Executor::named("supplier")
            .tokio()
            .with_timeout(Duration::from_secs(2))
            .with_retry(backoff)
            .with_monitor()
            .bind(move |item: u32| {
                let request = client.get(format!("{supplier}price/{item}")).send();
                async { Ok(request.await?.error_for_status()?.json().await?) }
            });
        Self {
            throttle: ThrottleLayer::new(8).queue_limit(8).named("http"),
            prices: prices.boxed(),
            orders: Scheduler::builder().name("orders").pending_limit(0).build(),
            receipts: Scheduler::builder().name("receipts").limit(2).monitor().build(),
        }
    }

    pub fn router(&self) -> Router {
        let rate = RateLimitLayer::new(5, Duration::from_secs(1)).burst(30).per_key();
        let limits = ServiceBuilder::new()
            .layer(OptionsLayer::new(client_of))
            .layer(rate.queue_limit(0).named("http"))
            .layer(BreakerLayer::new().named("http"))
            .layer(self.throttle.clone())
            .layer(TimeoutLayer::new(Duration::from_secs(10)).named("http"));
        let atomic = ServerLayer::new(self.orders.atomic_layer()).named("orders");
        Router::new()
            .route("/quote/{item}", get(quote))
            .route("/order/{item}", post(order).layer(atomic))
            .route("/track/{item}", get(track))
            .route_layer(ServerLayer::new(limits).named("http"))
            .route("/debug/stuck", get(stuck))
            .with_state(self.clone())
    }

    /// Each part stops after the one that feeds it.
    pub async fn close(&self, grace: Duration) -> Result<(), Fault> {
        let orders = self.orders.wait_and_close(grace).await;
        let receipts = self.receipts.wait_and_close(grace).await;
        self.prices.shutdown_timeout(grace).await.and(orders).and(receipts)
    }
}

fn is_transient(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(support::is_transient)
        || error.downcast_ref() == Some(&Fault::TimedOut)
}

/// A real service checks the key first, or a client could take a new one for each request.
fn client_of(request: &Request) -> Options {
    let key = request.headers().get("x-api-key").and_then(|value| value.to_str().ok());
    Options::new().key(key.unwrap_or("anonymous"))
}

/// Outside the limits, so that it answers when they are full. Keep such a route private.
async fn stuck(State(Shop { throttle, prices, orders, receipts }): State<Shop>) -> String {
    let (throttle, prices) = (throttle.snapshot(), prices.snapshot());
    format!("{throttle}\n\n{prices}\n\n{}\n\n{}\n", orders.snapshot(), receipts.snapshot())
}

async fn quote(
    State(shop): State<Shop>,
    Path(item): Path<u32>,
) -> Result<String, (StatusCode, String)> {
    match shop.prices.submit(item).await {
        Ok(price) => Ok(format!("item {item} costs {price}\n")),
        Err(error) => {
            tracing::warn!(item, "no price: {error:#}");
            Err((StatusCode::BAD_GATEWAY, "the supplier gave no price".to_owned()))
        }
    }
}

async fn order(State(shop): State<Shop>, Path(item): Path<u32>) -> StatusCode {
    println!("charged {item}");
    sleep(Duration::from_millis(300)).await;
    println!("shipped {item}");
    let receipt = shop.receipts.spawn(async move {
        sleep(Duration::from_millis(200)).await;
        println!("receipt {item}");
    });
    receipt.await.map_or(StatusCode::SERVICE_UNAVAILABLE, |_| StatusCode::ACCEPTED)
}

/// It has its slot until the last event.
async fn track(Path(item): Path<u32>) -> impl IntoResponse {
    Sse::new(stream::iter(["packed", "on its way", "delivered"]).then(move |stage| async move {
        sleep(Duration::from_millis(500)).await;
        anyhow::Ok(Event::default().data(format!("item {item} is {stage}")))
    }))
}
