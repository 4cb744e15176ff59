//! An API client with a `ClientPolicy`, against a flaky server of its own.
//!
//! The parts to copy are `api.rs` and `client.toml`.

mod api;
#[path = "../support/mod.rs"]
mod support;

use std::{
    fs,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use axum::{Router, http::StatusCode, routing::any};
use futures::future::join_all;
use reqwest_middleware::RequestBuilder;
use taskwright::http::Attempts;

const SETTINGS: &str = include_str!("client.toml");

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    // The example edits its settings, so it works on a copy.
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, SETTINGS)?;
    let http = api::client(support::loopback_client()?, file.path().into()).await?;
    let url = support::serve(flaky_server()).await?;
    let get = |path| http.get(format!("{url}{path}"));

    println!("A 5xx is retried, and a 429 when the server says:");
    show("GET /flaky", [get("flaky")]).await;
    show("GET /busy", [get("busy")]).await;
    println!("A 404 is not, nor a POST that may have been taken:");
    show("GET /missing", [get("missing")]).await;
    show("POST /down", [http.post(format!("{url}down")).json("cake")]).await;
    println!("When the time runs out, you get the last response:");
    show("GET /down", [get("down")]).await;

    for rate in ["0/s", "100/s"] {
        println!("The file's rate changes from 10/s to {rate}:");
        fs::write(&file, SETTINGS.replace("10/s", rate))?;
        tokio::time::sleep(Duration::from_secs(1)).await;
        show("20 pages", [(); 20].map(|()| get("page"))).await;
    }
    Ok(())
}

/// Sends the requests together, and prints how the last of them ended.
async fn show<const N: usize>(what: &str, requests: [RequestBuilder; N]) {
    let began = Instant::now();
    let outcomes = join_all(requests.map(RequestBuilder::send)).await;
    let outcome = match &outcomes[N - 1] {
        Ok(response) => {
            let attempts = response.extensions().get().map_or(0, Attempts::get);
            format!("{} at attempt {attempts}", response.status())
        }
        Err(error) => error.to_string(),
    };
    println!("  {what}: {outcome} ({:.1} s)", began.elapsed().as_secs_f32());
}

fn flaky_server() -> Router {
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    let two_in_three = |status| {
        any(async move || {
            let fails = REQUESTS.fetch_add(1, Relaxed) % 3 < 2;
            (if fails { status } else { StatusCode::OK }, [("retry-after", "0.5")])
        })
    };
    Router::new()
        .route("/page", any("hello"))
        .route("/down", any(StatusCode::SERVICE_UNAVAILABLE))
        .route("/flaky", two_in_three(StatusCode::BAD_GATEWAY))
        .route("/busy", two_in_three(StatusCode::TOO_MANY_REQUESTS))
}
