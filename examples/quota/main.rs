//! Uses all of a paid API's quota, and no more: `quota [REDIS_URL]`. With a Redis, three processes
//! share the quota.
//!
//! The part to copy is `client.rs`.

mod api;
mod client;
#[path = "../support/mod.rs"]
mod support;

use std::{convert::Infallible, env};

use anyhow::ensure;
use api::{Account, MINUTE, Minute, REQUESTS, TOKENS};
use client::Client;
use futures::future::try_join_all;
use tokio::{process::Command, time::timeout};

const MINUTES: u32 = 5;
/// Tells a replica the API's address.
const API: &str = "QUOTA_EXAMPLE_API";

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let redis = env::args().nth(1);
    let client = Client::new(support::loopback_client()?, redis.as_deref())?;
    if let Ok(url) = env::var(API) {
        return keep_busy(&client, &url).await;
    }

    let account = Account::default();
    let url = format!("{}chat", support::serve(account.router()).await?);
    match redis {
        Some(redis) => _ = try_join_all((0..3).map(|_| run_replica(&url, &redis))).await?,
        None => keep_busy(&client, &url).await?,
    }
    report(&account.minutes());
    Ok(())
}

/// Twenty callers, each with always one more question.
async fn keep_busy(client: &Client, url: &str) -> anyhow::Result<()> {
    let caller = async || -> anyhow::Result<Infallible> {
        loop {
            client.chat(url, "Why is the sky blue?").await?;
        }
    };
    let callers = try_join_all((0..20).map(|_| caller()));
    timeout(MINUTE * MINUTES, callers).await.map_or(Ok(()), |failed| failed.map(drop))
}

async fn run_replica(url: &str, redis: &str) -> anyhow::Result<()> {
    let mut replica = Command::new(env::current_exe()?);
    let status = replica.arg(redis).env(API, url).kill_on_drop(true).status().await?;
    ensure!(status.success(), "a replica ended with {status}");
    Ok(())
}

fn report(minutes: &[Minute]) {
    let sum = |part: fn(&Minute) -> u32| {
        f64::from(minutes.iter().take(MINUTES as usize).map(part).sum::<u32>())
    };
    let percent = |used, quota| 100.0 * used / f64::from(quota * MINUTES);
    let (served, refused) = (sum(|minute| minute.requests), sum(|minute| minute.refused));
    println!("In {MINUTES} minutes of {MINUTE:?} each, the API counted:");
    println!("requests: {:.1}% of the quota", percent(served, REQUESTS));
    println!("tokens: {:.1}% of the quota", percent(sum(|minute| minute.tokens), TOKENS));
    println!("429s: {:.1}% of the requests", 100.0 * refused / (served + refused));
}
