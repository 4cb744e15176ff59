//! One recorder for taskwright's series and apalis's, served on loopback.

use std::{future::ready, net::SocketAddr, time::Duration};

use axum::{Router, routing::get};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;

/// Installs the recorder, and serves `/metrics` on a free port.
pub async fn serve() -> anyhow::Result<SocketAddr> {
    let exporter = PrometheusBuilder::new().install_recorder()?;
    // Without upkeep, apalis's histogram keeps every sample until the next scrape.
    let upkept = exporter.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkept.run_upkeep();
        }
    });

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let router = Router::new().route("/metrics", get(move || ready(exporter.render())));
    tokio::spawn(axum::serve(listener, router).into_future());
    Ok(address)
}
