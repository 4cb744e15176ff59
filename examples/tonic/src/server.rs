//! Our layers on a tonic server.

use std::{convert::Infallible, net::SocketAddr, time::Duration};

use taskwright::layer::{DeadlineLayer, LiftLayer, ThrottleLayer};
use tonic::{
    Status,
    transport::{Server, server::TcpIncoming},
};
use tower::ServiceBuilder;

use crate::{
    grpc_timeout,
    proto::relay_server::{Relay, RelayServer},
    status,
};

pub const AT_ONCE: usize = 2;

/// Serves on a free loopback port. A call gets `limit`, or less if its caller has less.
pub fn serve(relay: impl Relay, limit: Duration) -> anyhow::Result<SocketAddr> {
    // Outermost first. A handler's `Status` is a response by now, so these layers see a success.
    let layers = ServiceBuilder::new()
        .map_err(status::flatten)
        .layer(DeadlineLayer::new(limit).from_request(grpc_timeout::read))
        .layer(ThrottleLayer::new(AT_ONCE).queue_limit(0))
        .layer(LiftLayer::new())
        .map_err(|never: Infallible| -> Status { match never {} });

    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    let address = incoming.local_addr()?;
    let server = Server::builder().layer(layers);
    tokio::spawn(server.serve_with_incoming(RelayServer::new(relay), incoming));
    Ok(address)
}
