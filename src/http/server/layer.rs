//! A stack of layers around a server's service.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use http::Response;
use http_body::Body;
use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::{
    Handler,
    fault_response::{Answers, head_for, respond},
    grpc,
    stack::poll_stack,
};
use crate::{
    Fault, Unset,
    call::{Dispatch, Refusal, RequestFor},
    http::HeldBody,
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
/// | Fault | Status | `Retry-After` | gRPC code |
/// |---|---|---|---|
/// | a rate limit refused it, or its token would come after the deadline | 429 | until its token | `ResourceExhausted` |
/// | a breaker is open | 503 | until the pause ends | `Unavailable` |
/// | a queue is full or is shed, or there are too many keys | 503 | | `ResourceExhausted` |
/// | a scheduler is closed | 503 | | `Unavailable` |
/// | a timeout or a deadline | 504 | | `DeadlineExceeded` |
/// | a panic in the service | 500 | | `Internal` |
///
/// The code is in a `grpc-status` header of every such response, which tonic's client reads. Some
/// other gRPC clients go by the HTTP status instead, so give them a
/// [`ServerPolicy`](super::ServerPolicy).
///
/// To a breaker or an adaptive limit, a panic and a 5xx that [`verdict`](crate::http::verdict) calls
/// `Failed` are failures. So are the gRPC codes `Unknown`, `DeadlineExceeded`, `Internal`,
/// `Unavailable` and `DataLoss`, unless they come only at the end of a stream. Every 4xx is an answer,
/// so a handler's own 429 pauses nothing. What a `ServerLayer` further in has refused does not count.
/// The error that a `when` sees is [`Fault`]. A client cannot know that a 503 was a refusal, so our
/// middleware does not repeat a POST after one.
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

/// A request that the stack `S` takes, and fails with a [`Fault`]. A plain bound on the error could carry
/// no advice.
#[diagnostic::on_unimplemented(
    message = "the layers inside a `ServerLayer` must take this request and fail with `taskwright::Fault`",
    label = "a layer in this stack may have another error, such as tower's `BoxError`",
    note = "in place of tower's `timeout`, use `taskwright::layer::DeadlineLayer`; in place of its `load_shed` or `buffer`, use `ThrottleLayer` with a `queue_limit`",
    note = "other middleware goes beside the `ServerLayer`, in a `.layer(..)` of its own"
)]
pub trait FailsWithFault<S>: RequestFor<S, Error = Fault> {}

#[diagnostic::do_not_recommend]
impl<S, R: RequestFor<S, Error = Fault>> FailsWithFault<S> for R {}

impl<S, F, R, B> Service<R> for Server<S, F>
where
    S: Service<R> + Clone,
    R: FailsWithFault<S, Response = Response<B>>,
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
        poll_stack(
            this.inner,
            cx,
            |response, slots| response.map(|body| HeldBody::new(body, slots)),
            |fault, refusal| response_to(fault, refusal, this.on_fault.as_deref()),
        )
    }
}

#[cold]
fn response_to<B>(
    fault: Fault,
    refusal: Option<Refusal>,
    on_fault: Option<&impl Answers<B>>,
) -> Response<HeldBody<B>> {
    let mut head = head_for(&fault, refusal);
    // A request may be of any type here, so there is no telling whether it is a gRPC call.
    grpc::add_status(&mut head, &fault);
    respond(fault, head, on_fault)
}

opaque_debug!(ServerLayer<L, F>, Server<S, F>, ServerFuture<S, F, R, A>);
