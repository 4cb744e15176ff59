//! A server's service, as the layers around it need it.

use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll},
};

use http::{Response, StatusCode};
use pin_project::pin_project;
use tower_service::Service;

use super::grpc;
use crate::{
    Fault, Refused, Verdict,
    call::{Progress, Refusal, Signal, UserFuture, boundary, poll_layer},
    http::verdict,
    util::{opaque_debug, polled_after_completion, unwind},
};

/// What a [`ServerLayer`](super::ServerLayer) puts its stack around: your service, with [`Fault`] as
/// its error and a verdict on each response.
#[derive(Clone)]
pub struct Handler<S>(pub(super) S);

impl<S, R, B> Service<R> for Handler<S>
where
    S: Service<R, Response = Response<B>, Error = Infallible>,
{
    type Response = Response<B>;
    type Error = Fault;
    type Future = HandlerFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        self.0.poll_ready(cx).map_err(|never| match never {})
    }

    #[inline(always)]
    fn call(&mut self, request: R) -> Self::Future {
        let _boundary = boundary!(Base);
        match unwind::catch(|| self.0.call(request)) {
            Ok(future) => HandlerFuture { future: Some(UserFuture(future)), panic: None },
            Err(panic) => HandlerFuture { future: None, panic: Some(panic) },
        }
    }
}

/// The future of [`Handler`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct HandlerFuture<F> {
    #[pin]
    future: Option<UserFuture<F>>,
    panic: Option<Fault>,
}

impl<F: Future<Output = Result<Response<B>, Infallible>>, B> Future for HandlerFuture<F> {
    type Output = Result<Response<B>, Fault>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        poll_layer(cx.waker(), || {
            let Some(future) = this.future.as_pin_mut() else {
                let panic = this.panic.take().unwrap_or_else(|| polled_after_completion());
                return Progress::Done(Err(panic), Signal::NONE);
            };
            let poll = || future.poll(cx).map_err(|never| -> Fault { match never {} });
            match unwind::catch_poll(poll) {
                Poll::Ready(outcome) => {
                    let signal = outcome.as_ref().map_or(Signal::NONE, signal_of);
                    Progress::Done(outcome, signal)
                }
                Poll::Pending => Progress::Running,
            }
        })
    }
}

fn signal_of<B>(response: &Response<B>) -> Signal {
    let verdict = match response.status() {
        // A `ServerLayer` further in, such as the limit of one route, has refused the request. The
        // layers here need to know only that the service did not see it, so any reason will do.
        _ if response.extensions().get::<Refused>().is_some() => {
            return Signal::refused(Refusal::QueueFull);
        }
        // A 408 or a 429 is the fault of one client, and must not cost the others.
        status if status.is_client_error() => Verdict::Answered,
        StatusCode::OK if grpc::is_failure(response.headers()) => Verdict::Failed(None),
        status => verdict(status, response.headers()),
    };
    Signal::judged(verdict, true)
}

opaque_debug!(Handler<S>, HandlerFuture<F>);
