//! What the examples share: an HTTP client, which of its errors to retry, a loopback server and
//! the stop signal.

#![allow(dead_code, reason = "each example uses a part")]

use std::error::Error;

use axum::Router;
use reqwest::{Client, ClientBuilder, StatusCode, Url};
use tokio::net::TcpListener;

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds much faster")]
fn client_builder() -> ClientBuilder {
    // That fails only if it is installed already.
    let _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder().user_agent("taskwright-example")
}

pub fn client() -> reqwest::Result<Client> {
    client_builder().build()
}

/// A client that takes no proxy from the environment, and needs no root certificates.
pub fn loopback_client() -> reqwest::Result<Client> {
    loopback_client_builder().build()
}

pub fn loopback_client_builder() -> ClientBuilder {
    client_builder().no_proxy().tls_certs_only([])
}

/// Whether another attempt may end better. A connection that was refused or lost may, and a
/// malformed URL, a loop of redirects or the wrong JSON will not.
pub fn is_transient(error: &reqwest::Error) -> bool {
    // reqwest calls a body that broke off a decoding error too.
    let is_wrong_json = error.source().is_some_and(|source| source.is::<serde_json::Error>());
    match error.status() {
        Some(status) => is_transient_status(status),
        None => !(error.is_builder() || error.is_redirect() || is_wrong_json),
    }
}

pub fn is_transient_status(status: StatusCode) -> bool {
    status.is_server_error()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// Serves `router` on a free loopback port for as long as the runtime lives.
pub async fn serve(router: Router) -> anyhow::Result<Url> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?).parse()?;
    tokio::spawn(axum::serve(listener, router).into_future());
    Ok(url)
}

/// Ends at Ctrl-C or SIGTERM. It listens from this call on, not from its first poll.
#[cfg(unix)]
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Ends at Ctrl-C.
#[cfg(windows)]
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
