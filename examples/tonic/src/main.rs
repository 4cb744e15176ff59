//! taskwright's layers on a tonic server and on typed calls, with `Status` as the error throughout.
//!
//! For a server, copy `server.rs`. For a client, copy `client.rs`, `status.rs` and `grpc_timeout.rs`.
//! The program checks what it prints, on loopback, and fails if any of it does not hold.

mod checks;
mod client;
mod grpc_timeout;
mod hop;
mod proto;
mod server;
mod status;

use std::time::Duration;

use taskwright::Promise;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    // A timeout, since a deadline would travel with the calls that are being checked.
    check_all().within(Duration::from_secs(60)).await
}

async fn check_all() -> anyhow::Result<()> {
    println!("A status from inside arrives unchanged:");
    checks::a_status_arrives_unchanged().await?;

    println!("\nFaults arrive as fitting codes:");
    checks::faults_arrive_as_codes().await?;

    println!("\nA deadline of 1 s at the first hop shrinks on its way, and stops the last:");
    checks::a_deadline_shrinks_and_stops_the_last_hop().await
}
