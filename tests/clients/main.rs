//! `ServerPolicy` under simulated clients, on the paused clock.
//!
//! A plain run takes one seed. More, with the tables, are run by
//! `CLIENT_SEEDS=1..6 cargo test --release --test clients -- --nocapture --test-threads 1`. Each seed
//! draws other worlds.

mod bad_client;
mod client_policy;
mod server;
#[path = "../../examples/support/mod.rs"]
mod support;
mod within_limits;

use std::{env, ops::Range};

use fastrand::Rng;

/// A generator for each seed.
fn generators() -> impl Iterator<Item = Rng> {
    let seeds = env::var("CLIENT_SEEDS").unwrap_or("1..2".to_owned());
    let parse = |(from, to): (&str, &str)| Some(from.parse().ok()?..to.parse().ok()?);
    let seeds: Option<Range<u64>> = seeds.split_once("..").and_then(parse);
    seeds.expect("CLIENT_SEEDS is a range, as in 1..6").map(Rng::with_seed)
}

fn pick<T: Copy>(random: &mut Rng, values: &[T]) -> T {
    values[random.usize(..values.len())]
}

fn on_paused_clock<T>(world: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(world)
}
