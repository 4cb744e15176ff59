//! An axum service with layers on its routes and on an outgoing client, background jobs, metrics
//! and a graceful stop: `service [ADDRESS]`. By default it takes a free loopback port.

mod shop;
#[path = "../support/mod.rs"]
mod support;

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use anyhow::Context;
use axum::{Json, Router, extract::Path, http::StatusCode, routing::get};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;

/// The supplier's one route. It takes a while, and fails the first time and every tenth after.
async fn price(Path(item): Path<u32>) -> Result<Json<u32>, StatusCode> {
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    if REQUESTS.fetch_add(1, Ordering::Relaxed).is_multiple_of(10) {
        return Err(StatusCode::SERVICE_UNAVAILABLE);
    }
    tokio::time::sleep(Duration::from_millis(300)).await;
    Ok(Json(item % 90 + 10))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let stop = support::stop_signal()?;

    let supplier = support::serve(Router::new().route("/price/{item}", get(price))).await?;
    let shop = shop::Shop::new(support::loopback_client()?, supplier);
    let router = shop.router().route("/metrics", get(async move || metrics.render()));

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".to_owned());
    let listener =
        TcpListener::bind(&address).await.with_context(|| format!("cannot listen on {address}"))?;
    println!("listening on http://{}", listener.local_addr()?);
    println!("try GET /quote/1, POST /order/1, GET /track/1, GET /metrics and GET /debug/stuck");

    axum::serve(listener, router).with_graceful_shutdown(stop).await?;
    shop.close(Duration::from_secs(20)).await?;
    println!("stopped");
    Ok(())
}
