//! Drives 1,000 remote tasks on a loopback HTTP service, watching them all with a few requests.

mod client;
mod server;
#[path = "../support/mod.rs"]
mod support;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use client::TaskError;
use taskwright::{Fault, promise};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let books = Arc::new(Mutex::new(server::Books::default()));
    let base = support::serve(server::router(Arc::clone(&books))).await?;
    let squares = client::squares(support::loopback_client()?, base, Duration::from_secs(4));

    let outcomes = promise::collect_outcomes((1..=1000).map(|input| squares.submit(input))).await;
    // This also waits for the deletes.
    squares.shutdown().await;

    let done = outcomes.iter().flatten().count();
    let is_timeout = |outcome: &&_| matches!(outcome, Err(TaskError::Fault(Fault::TimedOut)));
    let timed_out = outcomes.iter().filter(is_timeout).count();
    println!("{done} done, {timed_out} timed out, {} failed", outcomes.len() - done - timed_out);

    let books = books.lock().unwrap();
    let deleted = books.tasks.iter().filter(|task| task.deletes > 0).count();
    println!("{} tasks created, {deleted} deleted", books.tasks.len());
    println!("{} status requests", books.status_requests);
    Ok(())
}
