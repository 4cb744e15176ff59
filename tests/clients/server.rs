//! A server in memory, whose requests say what their handler does.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use futures::stream;
use http::{Request, Response, StatusCode};
use taskwright::{
    Options,
    http::{ServerConfig, ServerLayer, ServerPolicy},
    layer::{DeadlineLayer, OptionsLayer, RateLimitLayer, ThrottleLayer},
};
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneSyncService};

#[derive(Clone, Copy)]
pub enum Work {
    Succeed(Duration),
    Fail(Duration),
    /// The handler waits for an upload that never ends.
    Stall,
    /// The response has a body that never ends.
    Stream,
}

#[derive(Clone, Copy)]
struct Order {
    client: usize,
    work: Work,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub slots: usize,
    /// The count and the seconds of each client's rate.
    pub rate: Option<(u32, u32)>,
    pub burst: Option<u32>,
}

#[derive(Clone)]
pub struct Server(BoxCloneSyncService<Request<Order>, Response<Body>, Infallible>);

async fn handle(request: Request<Order>) -> Result<Response<Body>, Infallible> {
    let mut response = Response::new(Body::empty());
    match request.body().work {
        Work::Succeed(time) => sleep(time).await,
        Work::Fail(time) => {
            sleep(time).await;
            *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        }
        Work::Stall => std::future::pending().await,
        Work::Stream => {
            *response.body_mut() = Body::from_stream(stream::repeat(Ok::<_, Infallible>("more")));
        }
    }
    Ok(response)
}

impl Server {
    pub fn with_policy(limits: Limits) -> Self {
        let mut config = ServerConfig::default();
        config.max_concurrency = limits.slots;
        config.rate = limits.rate.map(|(count, time)| format!("{count}/{time}s").parse().unwrap());
        config.burst = limits.burst;
        let policy = ServerPolicy::new("api", config, |request| {
            Options::new().key(request.extensions.get::<usize>().unwrap())
        });
        let service = policy.unwrap().layer(service_fn(handle));
        Self(BoxCloneSyncService::new(service.map_response(|response| response.map(Body::new))))
    }

    /// The usual stack, as tower with governor gives it: a timeout, a rate for each client, and one
    /// limit on the requests of all. It is made of our layers, since governor has its own clock.
    pub fn with_usual_stack(limits: Limits) -> Self {
        let (count, seconds) = limits.rate.unwrap_or((u32::MAX, 1));
        let rate = RateLimitLayer::new(count, Duration::from_secs(seconds.into()));
        let stack = ServiceBuilder::new()
            .layer(DeadlineLayer::new(ServerConfig::default().timeout))
            .layer(OptionsLayer::new(|it: &Request<Order>| Options::new().key(it.body().client)))
            .layer(rate.burst(limits.burst.unwrap_or(count)).per_key().queue_limit(0))
            .layer(ThrottleLayer::new(limits.slots).queue_limit(0));
        let service = ServerLayer::new(stack).layer(service_fn(handle));
        Self(BoxCloneSyncService::new(service.map_response(|response| response.map(Body::new))))
    }

    pub fn send(&self, client: usize, work: Work) -> impl Future<Output = Response<Body>> + use<> {
        let request = Request::builder().extension(client).body(Order { client, work }).unwrap();
        let response = self.0.clone().oneshot(request);
        async { response.await.unwrap() }
    }
}
