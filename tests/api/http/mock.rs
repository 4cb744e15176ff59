//! An upstream at the end of the middleware chain, for tests on the paused clock.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures::{FutureExt, Stream, StreamExt, future::BoxFuture};
use http::Extensions;
use reqwest::{Body, Request, Response, ResponseBuilderExt};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Middleware, Next};
use tokio::time::Instant;

use crate::{examples::support::loopback_client, support::*};

pub type Reply = http::Response<Body>;

/// Gets the request, and its number from 1.
type Answer = dyn Fn(Request, usize) -> BoxFuture<'static, Reply> + Send + Sync;

#[derive(Clone)]
pub struct Mock {
    answer: Arc<Answer>,
    began: Instant,
    arrivals: Log<Duration>,
    pub requests: Count,
    pub peak: Peak,
}

impl Mock {
    pub fn new<F>(answer: impl Fn(Request, usize) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self {
            answer: Arc::new(move |request, nth| answer(request, nth).boxed()),
            began: Instant::now(),
            arrivals: Log::new(),
            requests: Count::default(),
            peak: Peak::default(),
        }
    }

    /// Answers after 10 ms with the status for the request's number.
    pub fn statuses(status: impl Fn(usize) -> u16 + Send + Sync + 'static) -> Self {
        Self::new(move |_, nth| after(ms(10), reply(status(nth))))
    }

    pub fn hanging() -> Self {
        Self::new(|_, _| std::future::pending())
    }

    pub fn behind(&self, middleware: impl Middleware) -> ClientWithMiddleware {
        ClientBuilder::new(loopback_client().unwrap()).with(middleware).with(self.clone()).build()
    }

    /// When each request came.
    pub fn arrivals(&self) -> Vec<Duration> {
        self.arrivals.get()
    }
}

#[async_trait::async_trait]
impl Middleware for Mock {
    async fn handle(
        &self,
        request: Request,
        _: &mut Extensions,
        _: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let _running = self.peak.enter();
        self.arrivals.push(self.began.elapsed());
        let with_url = http::Response::builder().url(request.url().clone()).body(()).unwrap();
        let mut reply = (self.answer)(request, self.requests.hit()).await;
        reply.extensions_mut().extend(with_url.into_parts().0.extensions);
        Ok(reply.into())
    }
}

pub fn reply(status: u16) -> Reply {
    reply_with(status, &[])
}

pub fn reply_with(status: u16, headers: &[(&str, &str)]) -> Reply {
    let builder = http::Response::builder().status(status);
    let builder =
        headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value));
    builder.body(format!("status {status}").into()).unwrap()
}

/// A body of unknown length.
pub fn streamed(chunks: impl Stream<Item = &'static str> + Send + 'static) -> Body {
    Body::wrap_stream(chunks.map(Ok::<_, Infallible>))
}
