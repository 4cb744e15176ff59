//! An API client with retries, limits for each host and a deadline, against two hosts of its own.
//!
//! The part to copy is `api.rs`.

mod api;
mod host;
#[path = "../support/mod.rs"]
mod support;

use std::time::Instant;

use futures::future::join_all;
use host::Host;
use reqwest_middleware::RequestBuilder;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let http = api::client(support::loopback_client()?);
    let (east, west) = (Host::start()?, Host::start()?);
    let get = |host: &Host, path: &str| http.get(format!("{}{path}", host.url));

    println!("A 5xx is retried, and a 429 when the server says:");
    show("GET /flaky", [get(&east, "flaky")]).await;
    show("GET /busy", [get(&east, "busy")]).await;

    println!("\nA 404 is not, nor a POST that may have been taken:");
    show("GET /missing", [get(&east, "missing")]).await;
    show("POST /down", [http.post(format!("{}down", east.url)).json("cake")]).await;

    println!("\nWhen the next wait would pass the deadline of 5 s, the last response stands:");
    show("GET /down", [get(&east, "down")]).await;

    println!("\nEach host gets 10 requests a second and 2 at once, until their bodies end:");
    tokio::join!(
        show("8 streams from east", (0..8).map(|_| get(&east, "stream"))),
        show("11 pages from west", (0..11).map(|_| get(&west, "page"))),
    );
    for (name, host) in [("east", east), ("west", west)] {
        let (requests, peak) = (host.arrivals("/").len(), host.peak());
        println!("  {name} saw {requests} requests, at most {peak} at once");
    }
    Ok(())
}

async fn show(what: &str, requests: impl IntoIterator<Item = RequestBuilder>) {
    let read = async |request: RequestBuilder| {
        let response = request.send().await?;
        anyhow::Ok(format!("{} {:?}", response.status().as_u16(), response.text().await?))
    };
    let began = Instant::now();
    let outcomes = join_all(requests.into_iter().map(read)).await;
    let mut outcomes = Vec::from_iter(
        outcomes.into_iter().map(|one| one.unwrap_or_else(|error| error.to_string())),
    );
    outcomes.dedup();
    println!("  {what}: {} ({:.1} s)", outcomes.join(", "), began.elapsed().as_secs_f32());
}
