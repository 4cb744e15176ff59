//! gRPC under the layers for servers, as tonic makes and reads its responses. examples/tonic has a
//! real channel and server.

use std::{convert::Infallible, future::pending};

use http::{Request, Response};
use taskwright::{
    Scheduler,
    http::ServerLayer,
    layer::{BreakerLayer, BreakerState, DeadlineLayer, RateLimitLayer, ThrottleLayer},
};
use tonic::{Code, Status, body::Body};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};

use crate::support::*;

/// A tonic service, whose path says what it does: `/hang`, `/panic`, or a code to end with.
async fn service(request: Request<Body>) -> Result<Response<Body>, Infallible> {
    match &request.uri().path()[1..] {
        "hang" => pending().await,
        "panic" => panic!("a secret"),
        code => Ok(Status::new(Code::from_bytes(code.as_bytes()), "").into_http()),
    }
}

fn call(path: impl std::fmt::Display) -> Request<Body> {
    let request = Request::post(format!("/{path}")).header("content-type", "application/grpc");
    request.body(Body::empty()).unwrap()
}

async fn code_of<B>(
    server: impl Service<Request<Body>, Response = Response<B>, Error = Infallible>,
    request: Request<Body>,
) -> Code {
    let response = server.oneshot(request).await.unwrap();
    Status::from_header_map(response.headers()).expect("it has a code").code()
}

#[tokio::test(start_paused = true)]
async fn a_code_that_blames_the_server_is_a_failure_and_any_other_an_answer() {
    let failures =
        [Code::Unknown, Code::DeadlineExceeded, Code::Internal, Code::Unavailable, Code::DataLoss];
    for code in (0..=16).map(Code::from_i32) {
        let breaker = BreakerLayer::new().consecutive(1);
        let server = ServerLayer::new(breaker.clone()).layer(service_fn(service));
        assert_eq!(code_of(server, call(code as i32)).await, code);
        assert_eq!(breaker.state() == BreakerState::Open, failures.contains(&code), "{code:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_layer_gives_each_fault_its_code() {
    macro_rules! under {
        ($stack:expr) => {
            ServerLayer::new($stack).layer(service_fn(service))
        };
    }
    let deadline = DeadlineLayer::new(secs(1));
    assert_eq!(code_of(under!(deadline.clone()), call("hang")).await, Code::DeadlineExceeded);
    assert_eq!(code_of(under!(deadline.clone()), call("panic")).await, Code::Internal);
    let full = ThrottleLayer::new(0).queue_limit(0);
    assert_eq!(code_of(under!(full), call(0)).await, Code::ResourceExhausted);

    for queue_limit in [Some(0), None] {
        let rate = RateLimitLayer::new(1, secs(60)).queue_limit(queue_limit);
        let server = under!(ServiceBuilder::new().layer(deadline.clone()).layer(rate));
        assert_eq!(code_of(server.clone(), call(0)).await, Code::Ok);
        assert_eq!(code_of(server, call(0)).await, Code::ResourceExhausted);
    }

    let (breaker, jobs) = (BreakerLayer::new(), Scheduler::new());
    breaker.force_open();
    jobs.close().await;
    assert_eq!(code_of(under!(breaker), call(0)).await, Code::Unavailable);
    assert_eq!(code_of(under!(jobs.atomic_layer()), call(0)).await, Code::Unavailable);
}
