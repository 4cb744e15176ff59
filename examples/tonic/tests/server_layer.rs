//! A stack of one's own on tonic's server, as tonic's channel sees it.

use std::{convert::Infallible, time::Duration};

use taskwright::{
    http::ServerLayer,
    layer::{BreakerLayer, DeadlineLayer},
};
use tonic::{
    Code, Request, Status,
    body::Body,
    client::Grpc,
    codegen::http,
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tonic_prost::ProstCodec;

async fn answer(request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
    match request.uri().path() {
        "/Test/Hang" => std::future::pending().await,
        _ => Ok(Status::internal("broken").into_http()),
    }
}

#[tokio::test]
async fn a_deadline_arrives_as_its_code_and_the_services_failures_open_the_breaker() {
    let stack = tower::ServiceBuilder::new()
        .layer(BreakerLayer::new().consecutive(3).pause(Duration::from_secs(600)))
        .layer(DeadlineLayer::new(Duration::from_millis(500)));
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let endpoint =
        Endpoint::try_from(format!("http://{}", incoming.local_addr().unwrap())).unwrap();
    let server = Server::builder().layer(ServerLayer::new(stack));
    tokio::spawn(server.serve_with_incoming(tower::service_fn(answer), incoming));

    let mut client = Grpc::new(endpoint.connect().await.unwrap());
    let mut codes = Vec::new();
    for path in ["/Test/Hang", "/Test/Fail", "/Test/Fail", "/Test/Fail"] {
        client.ready().await.unwrap();
        let codec = ProstCodec::<String, String>::default();
        let outcome = client.unary(Request::new(String::new()), path.parse().unwrap(), codec).await;
        codes.push(outcome.unwrap_err().code());
    }
    assert_eq!(codes, [Code::DeadlineExceeded, Code::Internal, Code::Internal, Code::Unavailable]);
}
