//! The routes, and the layers on them.

use std::time::Duration;

use axum::{
    Router,
    error_handling::HandleErrorLayer,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, post},
};
use reqwest::{Client, Url};
use taskwright::{
    Backoff, BoxExecutor, Error, Executor, Fault, RetryBudget, Scheduler,
    layer::{LiftLayer, ThrottleLayer, TimeoutLayer},
};
use tokio::time::sleep;
use tower::ServiceBuilder;

use super::support;

#[derive(Clone)]
pub struct Shop {
    /// One limit for both routes. Beyond it and its short queue, the answer is 503.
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
            .bind(move |item: u32| {
                let request = client.get(format!("{supplier}price/{item}")).send();
                async { Ok(request.await?.error_for_status()?.json().await?) }
            });
        Self {
            throttle: ThrottleLayer::new(8).queue_limit(8).named("http"),
            prices: prices.boxed(),
            orders: Scheduler::builder().name("orders").pending_limit(0).build(),
            receipts: Scheduler::builder().name("receipts").limit(2).build(),
        }
    }

    pub fn router(&self) -> Router {
        let limits = ServiceBuilder::new()
            .layer(HandleErrorLayer::new(status_of))
            .layer(TimeoutLayer::new(Duration::from_secs(10)).named("http"))
            .layer(self.throttle.clone());
        let atomic = limits.clone().layer(self.orders.atomic_layer());
        Router::new()
            .route("/quote/{item}", get(quote).layer(limits.layer(LiftLayer::new().named("http"))))
            .route("/order/{item}", post(order).layer(atomic.layer(LiftLayer::new().named("http"))))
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

pub async fn status_of(
    Error::Fault(fault): Error<std::convert::Infallible>,
) -> (StatusCode, String) {
    let status = match fault {
        Fault::Rejected | Fault::Closed | Fault::CircuitOpen => StatusCode::SERVICE_UNAVAILABLE,
        Fault::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        // A panic's message is not for clients to read.
        _ => return (StatusCode::INTERNAL_SERVER_ERROR, "internal error".to_owned()),
    };
    (status, fault.to_string())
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
