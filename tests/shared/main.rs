//! Rate limits that are shared through a real Redis, on the real clock:
//! `cargo test --all-features --test shared -- --include-ignored --test-threads 1`.

#![cfg(unix)]

mod cluster;
mod example;
mod failures;
mod far;
mod layers;
mod many_keys;
mod processes;
mod proxy;
mod rate_changes;
mod release;
mod replica;
mod schedules;
mod sentinel;
mod server;
mod server_policy;
mod settings;
mod support;
#[cfg(feature = "redis-tls")]
mod tls;
mod worker;
mod worlds;

#[test]
#[ignore = "the entry of the processes that other tests start"]
fn replica() {
    replica::serve_if_asked();
}
