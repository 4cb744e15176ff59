//! An API client with retries, limits for each host and a deadline, against two hosts of its own.
//!
//! The part to copy is in `api.rs` and `error.rs`, with `is_transient` from `../support`.

mod api;
mod error;
mod host;
#[path = "../support/mod.rs"]
mod support;

use std::{fmt::Debug, time::Instant};

use api::Client;
use error::ApiError;
use futures::future::try_join_all;
use host::Host;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false).init();
    let client = Client::new(support::loopback_client()?);
    let (east, west) = (Host::start()?, Host::start()?);

    println!("Each method has its own type:");
    let user = client.user(&east.url, 7).await?;
    println!("  user {} is {}", user.id, user.name);
    println!("  tea is order {}", client.order(&east.url, "tea").await?);

    println!("\nA 5xx is retried, and a 429 when the server says:");
    show("GET /flaky", client.page(&east.url, "flaky")).await;
    show("GET /busy", client.page(&east.url, "busy")).await;

    println!("\nA 404 is not, and a POST never:");
    show("GET /missing", client.page(&east.url, "missing")).await;
    show("POST /orders", client.order(&east.url, "cake")).await;

    println!("\nWhen the next wait would pass the deadline of 5 s, the real error stands:");
    show("GET /down", client.page(&east.url, "down")).await;

    println!("\nEach host gets 10 requests a second and 2 at once, whatever the other does:");
    let pages = try_join_all((0..8).map(|_| client.page(&east.url, "slow")));
    let users = try_join_all((0..11).map(|id| client.user(&west.url, id)));
    tokio::join!(
        show("slow pages from east", async { Ok(pages.await?.len()) }),
        show("users from west", async { Ok(users.await?.len()) }),
    );
    for (name, host) in [("east", east), ("west", west)] {
        println!(
            "  {name} saw {} requests, at most {} at once",
            host.arrivals("/").len(),
            host.peak()
        );
    }
    Ok(())
}

async fn show<T: Debug>(what: &str, call: impl Future<Output = Result<T, ApiError>>) {
    let began = Instant::now();
    let outcome = call.await.map_or_else(|error| error.to_string(), |value| format!("{value:?}"));
    println!("  {what}: {outcome} ({:.1} s)", began.elapsed().as_secs_f32());
}
