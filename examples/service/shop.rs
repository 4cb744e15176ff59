//! The routes, and the layers on them.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Sse, sse::Event},
    routing::{get, post},
};
use futures::{StreamExt, stream};
use reqwest::{Client, Url};
use taskwright::{
    Backoff, BoxExecutor, Executor, Fault, RetryBudget, Scheduler, http::ServerLayer,
};
use tokio::time::sleep;

use super::{limits::Limits, support};

#[derive(Clone)]
pub struct Shop {
    limits: Limits,
    /// The outgoing client.
    prices: BoxExecutor<u32, u32, anyhow::Error>,
    /// Requests that must not stop halfway.
    orders: Scheduler,
    /// Work that outlives its request.
    receipts: Scheduler,
}

impl Shop {
    pub fn new(limits: Limits, client: Client, supplier: Url) -> Self {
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
            limits,
            prices: prices.boxed(),
            orders: Scheduler::builder().name("orders").pending_limit(0).build(),
            receipts: Scheduler::builder().name("receipts").limit(2).monitor().build(),
        }
    }

    pub fn router(&self) -> Router {
        let atomic = ServerLayer::new(self.orders.atomic_layer()).named("orders");
        Router::new()
            .route("/quote/{item}", get(quote))
            .route("/order/{item}", post(order).layer(atomic))
            .route("/track/{item}", get(track))
            .route_layer(self.limits.policy.clone())
            // These are outside the limits, so that they answer when those are full. Keep them private.
            .route("/debug/stuck", get(stuck))
            .route("/debug/reload", post(reload))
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

async fn stuck(State(Shop { limits, prices, orders, receipts }): State<Shop>) -> String {
    let (limits, prices) = (limits.policy.snapshot(), prices.snapshot());
    format!("{limits}\n\n{prices}\n\n{}\n\n{}\n", orders.snapshot(), receipts.snapshot())
}

async fn reload(State(shop): State<Shop>) -> Result<&'static str, (StatusCode, String)> {
    match shop.limits.reload() {
        Ok(()) => Ok("the new settings apply\n"),
        Err(error) => Err((StatusCode::CONFLICT, format!("the old settings stay: {error:#}\n"))),
    }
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
