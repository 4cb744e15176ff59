//! A stack of layers around a server's service.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Response, StatusCode, header::RETRY_AFTER};
use http_body::Body;
use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::{Handler, HeldBody};
use crate::{
    Fault, Unset,
    call::{Dispatch, Progress, Refusal, RequestFor, Role, boundary, budget, held, poll_inner},
    layer::{Monitor, MonitorLayer},
    util::{clone_fields, opaque_debug},
};

/// Puts one of our layers, or a `ServiceBuilder` of them, around a service whose error is
/// `Infallible`, such as an axum router.
///
/// ```
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use taskwright::{http::ServerLayer, layer::{DeadlineLayer, ThrottleLayer}};
///
/// let limits = tower::ServiceBuilder::new()
///     .layer(DeadlineLayer::new(Duration::from_secs(5)))
///     .layer(ThrottleLayer::new(100).queue_limit(100));
/// let router: Router = Router::new().route("/", get("hello")).layer(ServerLayer::new(limits));
/// ```
///
/// It answers a fault itself, with an empty body:
///
/// | Fault | Status | `Retry-After` |
/// |---|---|---|
/// | a rate limit refused it, or its token would come after the deadline | 429 | until its token |
/// | a breaker is open | 503 | until the pause ends |
/// | a queue is full or is shed, there are too many keys, or a scheduler is closed | 503 | |
/// | a timeout or a deadline | 504 | |
/// | a panic in the service | 500 | |
///
/// To a breaker or an adaptive limit, a panic and a 5xx that [`verdict`](super::verdict) calls
/// `Failed` are failures. Every 4xx is an answer, so a handler's own 429 pauses nothing. What a
/// `ServerLayer` further in has refused does not count. The error that a `when` sees is [`Fault`].
///
/// A request keeps its slots until the server has taken the last frame of the response's body, or
/// has dropped it. Timeouts and deadlines end with the head, so a stream has no time limit. A
/// connection that was upgraded, as for a WebSocket, has no body: give it a permit with
/// [`acquire`](crate::layer::ThrottleLayer::acquire).
pub struct ServerLayer<L, F = Unset> {
    stack: L,
    monitor: MonitorLayer,
    /// `None` if no function was given, so that clones count no reference for it.
    on_fault: Option<Arc<F>>,
}

impl<L> ServerLayer<L> {
    /// In a `ServiceBuilder` the first layer is the outermost. It adds a [monitor](MonitorLayer)
    /// around them.
    pub fn new(stack: L) -> Self {
        Self { stack, monitor: MonitorLayer::new(), on_fault: None }
    }

    /// Lets `f` make the response to a fault. It is given the fault, and the head that would have
    /// been sent. If a layer refused the request, that head has the [`Refused`](crate::Refused) among
    /// its extensions.
    ///
    /// ```
    /// use axum::{Json, response::IntoResponse};
    /// use taskwright::{http::ServerLayer, layer::ThrottleLayer};
    ///
    /// let limits = ServerLayer::new(ThrottleLayer::new(100).queue_limit(0))
    ///     .on_fault(|_fault, head| (head, Json("try again later")).into_response());
    /// ```
    ///
    /// The fault may hold a panic's message, which is not for clients to read.
    pub fn on_fault<B, F: Fn(Fault, Response<()>) -> Response<B>>(self, f: F) -> ServerLayer<L, F> {
        ServerLayer { stack: self.stack, monitor: self.monitor, on_fault: Some(Arc::new(f)) }
    }
}

impl<L, F> ServerLayer<L, F> {
    /// Sets the `executor` label of its monitor. Default: `default`. The layers inside keep their own
    /// names. Where a request passes two `ServerLayer`s, give them different ones.
    #[must_use = "this gives a new layer"]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { monitor: self.monitor.named(name), ..self }
    }
}

/// `Fn(Fault, Response<()>) -> Response<B>`, or [`Unset`].
#[diagnostic::on_unimplemented(
    message = "the function given to `on_fault` must give a `Response<{B}>`, as the service does"
)]
pub trait Answers<B> {
    fn answer(&self, fault: Fault, head: Response<()>) -> Response<Option<B>>;
}

impl<B> Answers<B> for Unset {
    fn answer(&self, _: Fault, head: Response<()>) -> Response<Option<B>> {
        head.map(|()| None)
    }
}

impl<B, F: Fn(Fault, Response<()>) -> Response<B>> Answers<B> for F {
    fn answer(&self, fault: Fault, head: Response<()>) -> Response<Option<B>> {
        self(fault, head).map(Some)
    }
}

fn head_for(fault: &Fault, refusal: Option<Refusal>) -> Response<()> {
    let mut head = Response::new(());
    let refused = refusal.and_then(Refusal::to_refused);
    let wait = refused.as_ref().and_then(|refused| refused.retry_after());
    *head.status_mut() = match (refusal, fault) {
        (Some(Refusal::RateLimited(_)), _) => StatusCode::TOO_MANY_REQUESTS,
        (Some(Refusal::TokenTooLate(_)), _) if wait.is_some() => StatusCode::TOO_MANY_REQUESTS,
        (_, Fault::Rejected | Fault::CircuitOpen | Fault::Closed | Fault::Cancelled) => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        (_, Fault::TimedOut) => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    if let Some(wait) = wait {
        let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
        head.headers_mut().insert(RETRY_AFTER, seconds.max(1).into());
    }
    if let Some(refused) = refused {
        head.extensions_mut().insert(refused);
    }
    head
}

clone_fields!([L: Clone, F] ServerLayer<L, F> { stack, monitor, on_fault });

impl<S, L: Layer<Handler<S>>, F> Layer<S> for ServerLayer<L, F> {
    type Service = Server<Monitor<L::Service>, F>;

    fn layer(&self, service: S) -> Self::Service {
        let stack = self.monitor.layer(self.stack.layer(Handler(service)));
        Server { stack, on_fault: self.on_fault.clone() }
    }
}

/// The service of [`ServerLayer`]. It is always ready.
pub struct Server<S, F = Unset> {
    stack: S,
    on_fault: Option<Arc<F>>,
}

clone_fields!([S: Clone, F] Server<S, F> { stack, on_fault });

impl<S, F, R, B> Service<R> for Server<S, F>
where
    S: Service<R> + Clone,
    R: RequestFor<S, Response = Response<B>, Error = Fault>,
    B: Body,
    F: Answers<B>,
{
    type Response = Response<HeldBody<B>>;
    type Error = Infallible;
    type Future = ServerFuture<S, F, R, R::Future>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    #[inline(always)]
    fn call(&mut self, request: R) -> Self::Future {
        let inner = Dispatch::now(&mut self.stack, request);
        ServerFuture { inner, on_fault: self.on_fault.clone() }
    }
}

/// The future of [`Server`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct ServerFuture<S, F, R, A> {
    #[pin]
    inner: Dispatch<S, R, A, Fault>,
    on_fault: Option<Arc<F>>,
}

impl<S, F, R, A, B> Future for ServerFuture<S, F, R, A>
where
    R: RequestFor<S, Future = A, Error = Fault>,
    A: Future<Output = Result<Response<B>, Fault>>,
    B: Body,
    F: Answers<B>,
{
    type Output = Result<Response<HeldBody<B>>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        // The layers inside leave tokio's budget to whoever polls them with `poll_inner`.
        budget::poll(cx.waker(), || {
            let _boundary = boundary!(Server);
            let _role = Role::COLLECTS_SLOTS.enter();
            let slots = held::Collector::new();
            match poll_inner(|| this.inner.poll(cx)) {
                Progress::Queued | Progress::Running => Poll::Pending,
                Progress::Done(Ok(response), _) => {
                    Poll::Ready(Ok(response.map(|body| HeldBody::new(body, slots.take()))))
                }
                Progress::Done(Err(fault), signal) => {
                    Poll::Ready(Ok(response_to(fault, signal.refusal(), this.on_fault.as_deref())))
                }
            }
        })
    }
}

#[cold]
fn response_to<B>(
    fault: Fault,
    refusal: Option<Refusal>,
    on_fault: Option<&impl Answers<B>>,
) -> Response<HeldBody<B>> {
    let head = head_for(&fault, refusal);
    // The user's function may build a response of its own. A `ServerLayer` further out must still
    // find the `Refused` in it.
    let extensions = head.extensions().clone();
    let mut response = match on_fault {
        Some(on_fault) => on_fault.answer(fault, head),
        None => Unset.answer(fault, head),
    };
    response.extensions_mut().extend(extensions);
    response.map(HeldBody::unheld)
}

opaque_debug!(ServerLayer<L, F>, Server<S, F>, ServerFuture<S, F, R, A>);
