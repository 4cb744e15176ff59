//! An axum service with limits for each client, layers on an outgoing client, background jobs, metrics
//! and a graceful stop: `service [ADDRESS [FILE]]`. By default it takes a free loopback port, and the
//! limits of `limits.toml`.

mod limits;
mod shop;
#[path = "../support/mod.rs"]
mod support;

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use anyhow::Context;
use axum::{Json, Router, extract::Path, http::StatusCode, routing::get};
use metrics_exporter_prometheus::PrometheusBuilder;
use taskwright::Scheduler;
use tokio::net::TcpListener;

const LIMITS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/service/limits.toml");

/// In seconds. Without them the exporter gives summaries, which cannot be added up over replicas.
const BUCKETS: &[f64] = &[0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

/// The supplier's one route. It fails the first time and every tenth after, does not know item 0,
/// and is slow for items from 1000 on.
async fn price(Path(item): Path<u32>) -> Result<Json<u32>, StatusCode> {
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    if REQUESTS.fetch_add(1, Ordering::Relaxed).is_multiple_of(10) {
        return Err(StatusCode::SERVICE_UNAVAILABLE);
    }
    if item == 0 {
        return Err(StatusCode::NOT_FOUND);
    }
    tokio::time::sleep(Duration::from_millis(if item < 1000 { 300 } else { 700 })).await;
    Ok(Json(item % 90 + 10))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let metrics = PrometheusBuilder::new().set_buckets(BUCKETS)?.install_recorder()?;
    // The exporter keeps each sample until it is scraped or tidied.
    let (chores, exporter) = (Scheduler::builder().name("chores").build(), metrics.clone());
    chores.job().every(Duration::from_secs(5), move |_| {
        exporter.run_upkeep();
        async {}
    })?;
    let stop = support::stop_signal()?;

    let supplier = support::serve(Router::new().route("/price/{item}", get(price))).await?;
    let limits = limits::Limits::load(std::env::args().nth(2).unwrap_or(LIMITS.to_owned()).into())?;
    let shop = shop::Shop::new(limits, support::loopback_client()?, supplier);
    let router = shop.router().route("/metrics", get(async move || metrics.render()));

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".to_owned());
    let listener =
        TcpListener::bind(&address).await.with_context(|| format!("cannot listen on {address}"))?;
    println!("listening on http://{}", listener.local_addr()?);
    println!("try GET /quote/1, POST /order/1 and GET /track/1, with X-Api-Key: ada or cy");
    println!("and GET /metrics, GET /debug/stuck and POST /debug/reload");

    let app = router.into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener, app).with_graceful_shutdown(stop).await?;
    shop.close(Duration::from_secs(20)).await?;
    println!("stopped");
    Ok(())
}
