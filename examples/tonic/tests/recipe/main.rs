//! "gRPC" of docs/recipes.md, on tonic's own channel and server.

include!("page.rs");

use std::convert::Infallible;

use tonic::{
    body::Body,
    client::Grpc,
    codegen::http,
    transport::{Channel, Endpoint, Server, server::TcpIncoming},
};
use tonic_prost::ProstCodec;

/// What tonic's code generator makes, with one name that it panics on.
#[derive(Clone)]
struct GreeterClient(Grpc<Channel>);

impl GreeterClient {
    async fn greet(&mut self, request: Request<String>) -> Result<Response<String>, Status> {
        assert!(request.get_ref() != "panic", "a secret");
        self.0.ready().await.unwrap();
        self.0.unary(request, "/Greeter/Greet".parse().unwrap(), ProstCodec::default()).await
    }
}

/// A client of a server that never answers.
async fn greeter(server: Server) -> Greeter {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let endpoint = Endpoint::try_from(format!("http://{}", incoming.local_addr().unwrap()));
    let hang = |_| std::future::pending::<Result<http::Response<Body>, Infallible>>();
    tokio::spawn(server.serve_with_incoming(tower::service_fn(hang), incoming));
    Greeter::new(GreeterClient(Grpc::new(endpoint.unwrap().connect().await.unwrap())))
}

#[test]
fn the_code_under_test_is_that_of_the_page() {
    let shown = include_str!("../../../../docs/recipes.md");
    let block = format!("```rust,ignore\n{}```\n", include_str!("page.rs"));
    assert!(shown.contains(&block), "copy it to page.rs");
}

#[tokio::test]
async fn a_call_at_its_deadline_is_deadline_exceeded() {
    let greeter = greeter(Server::builder()).await;
    let calls = (0..20).map(|_| greeter.greet("Ada"));
    let outcomes = taskwright::promise::collect_outcomes(calls).await;
    let codes = Vec::from_iter(outcomes.into_iter().map(|outcome| outcome.unwrap_err().code()));
    assert_eq!(codes, [Code::DeadlineExceeded; 20]);
}

#[tokio::test]
async fn a_call_that_the_server_times_out_is_deadline_exceeded() {
    let greeter = greeter(Server::builder().timeout(Duration::from_millis(10))).await;
    assert_eq!(greeter.greet("Ada").await.unwrap_err().code(), Code::DeadlineExceeded);
}

#[tokio::test]
async fn a_panic_is_internal_and_its_text_stays_inside() {
    let status = greeter(Server::builder()).await.greet("panic").await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::Internal, "internal error"));
}

#[tokio::test]
async fn a_call_after_shutdown_is_unavailable() {
    let greeter = greeter(Server::builder()).await;
    greeter.calls.shutdown().await;
    assert_eq!(greeter.greet("Ada").await.unwrap_err().code(), Code::Unavailable);
}
