//! A tonic server under a `ServerPolicy`, which reads the caller's deadline and answers in gRPC's codes.

use std::{net::SocketAddr, time::Duration};

use taskwright::{
    Options,
    http::{ServerConfig, ServerPolicy},
};
use tonic::transport::{Server, server::TcpIncoming};

use crate::proto::relay_server::{Relay, RelayServer};

pub const AT_ONCE: usize = 2;

/// Serves on a free loopback port. A call gets `limit`, or less if its caller has less.
pub fn serve(relay: impl Relay, limit: Duration) -> anyhow::Result<SocketAddr> {
    let mut config = ServerConfig::default();
    config.timeout = limit;
    config.max_concurrency = AT_ONCE;
    // Its callers are its own hops, so they need no keys and no limits of their own.
    let policy = ServerPolicy::new("relay", config, |_| Options::new())?;

    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    let address = incoming.local_addr()?;
    let server = Server::builder().layer(policy);
    tokio::spawn(server.serve_with_incoming(RelayServer::new(relay), incoming));
    Ok(address)
}
