//! A request's way through the policy, and its response.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::{
    HeaderName, HeaderValue, Request, Response, StatusCode, header::RETRY_AFTER, request::Parts,
};
use http_body::Body;
use pin_project::pin_project;
use tower_service::Service;

use super::{
    ServerPolicy,
    rate::{Client, UnderRate},
    rate_headers::RateHeaders,
    settings::Settings,
    slots::CLIENT_HAS_NO_SLOT,
};
use crate::{
    Fault, Key, Refused,
    call::{BehindQueue, Refusal},
    http::{
        HeldBody,
        retry_after::{RETRY_AFTER_MS, exact_millis},
        server::{
            fault_response::{Answers, head_for, respond},
            grpc,
            handler::Handler,
            stack::poll_stack,
        },
    },
    layer::{DeadlineFuture, MonitorFuture},
    util::{clone_fields, opaque_debug, unwind},
};

/// The `Retry-After` of a 429 or 503 whose end is not known. It is the shortest that the header can say.
const ONE_SECOND: HeaderValue = HeaderValue::from_static("1");

/// The service of [`ServerPolicy`]. It is always ready.
pub struct PolicyService<S, F> {
    service: BehindQueue<Handler<S>>,
    policy: Arc<ServerPolicy<F>>,
}

clone_fields!([S: Clone, F] PolicyService<S, F> { service, policy });

impl<S, F> PolicyService<S, F> {
    pub(super) fn new(service: S, policy: ServerPolicy<F>) -> Self {
        Self { service: BehindQueue::new(Handler(service)), policy: Arc::new(policy) }
    }
}

impl<F> ServerPolicy<F> {
    /// Asks the user's functions whose request it is.
    #[inline]
    fn identify<'a>(&self, request: &Parts, settings: &'a Settings) -> Client<'a> {
        let options = (self.options_of)(request);
        let key = options.own_key().map(Key::digest);
        Client {
            rate: key.as_ref().and_then(|_| settings.rate_for(request, self.plan_of.as_deref())),
            key,
            priority: options.priority_or_default(),
            cost: options.cost_or_default(),
        }
    }
}

impl<S, F, RequestBody, B> Service<Request<RequestBody>> for PolicyService<S, F>
where
    S: Service<Request<RequestBody>, Response = Response<B>, Error = Infallible> + Clone,
    B: Body,
    F: Answers<B>,
{
    type Response = Response<HeldBody<B>>;
    type Error = Infallible;
    type Future = PolicyFuture<S, F, Request<RequestBody>, S::Future>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    #[inline(always)]
    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let Self { service, policy } = self;
        let shared = &policy.shared;
        let settings = shared.settings();
        let config = &settings.config;
        let (head, body) = request.into_parts();
        let is_grpc = grpc::is_call(&head.headers);
        let client = unwind::catch(|| policy.identify(&head, &settings));

        let asked = is_grpc.then(|| grpc::timeout(&head.headers)).flatten();
        let asked = asked.filter(|asked| *asked < config.timeout);
        let timeout = asked.unwrap_or(config.timeout);
        let mut balance = None;
        let under_rate = || match &client {
            Ok(client) => {
                let request = Request::from_parts(head, body);
                UnderRate::new(shared, client, &mut balance, service, request)
            }
            Err(panic) => UnderRate::failed(panic.clone()),
        };
        let under_deadline =
            || DeadlineFuture::new(&shared.deadline_meter, timeout, asked.is_some(), under_rate);
        let inner = shared.monitor.watch(under_deadline);

        let reply = Reply {
            rate_headers: client
                .map_or(RateHeaders::None, |client| RateHeaders::new(client, balance)),
            is_grpc,
            body_idle_timeout: config.body_idle_timeout,
            on_fault: policy.on_fault.clone(),
        };
        PolicyFuture { inner, reply }
    }
}

/// The future of [`PolicyService`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct PolicyFuture<S, F, R, A> {
    #[pin]
    inner: MonitorFuture<DeadlineFuture<UnderRate<S, R, A>>>,
    reply: Reply<F>,
}

impl<S, F, R, A, B> Future for PolicyFuture<S, F, R, A>
where
    S: Service<R, Response = Response<B>, Error = Infallible, Future = A> + Clone,
    A: Future<Output = Result<Response<B>, Infallible>>,
    B: Body,
    F: Answers<B>,
{
    type Output = Result<Response<HeldBody<B>>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let reply = &*this.reply;
        poll_stack(
            this.inner,
            cx,
            |mut response, slots| {
                reply.add_headers(&mut response);
                response.map(|body| HeldBody::while_read(body, slots, reply.body_idle_timeout))
            },
            |fault, refusal| reply.to_fault(fault, refusal),
        )
    }
}

/// What is needed to finish a request's response.
struct Reply<F> {
    rate_headers: RateHeaders,
    is_grpc: bool,
    body_idle_timeout: Duration,
    on_fault: Option<Arc<F>>,
}

impl<F> Reply<F> {
    #[inline]
    fn add_headers<B>(&self, response: &mut Response<B>) {
        self.rate_headers.add_to(response);
        let asks_to_wait = matches!(
            response.status(),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
        );
        if asks_to_wait {
            response.headers_mut().entry(RETRY_AFTER).or_insert(ONE_SECOND);
        }
    }

    #[cold]
    fn to_fault<B>(&self, fault: Fault, refusal: Option<Refusal>) -> Response<HeldBody<B>>
    where
        F: Answers<B>,
    {
        let mut head = head_for(&fault, refusal);
        if refusal == Some(CLIENT_HAS_NO_SLOT) {
            *head.status_mut() = StatusCode::TOO_MANY_REQUESTS;
        }
        // Whole seconds would keep a client that is a few milliseconds early from most of its rate.
        if let Some(wait) = head.extensions().get().and_then(Refused::retry_after) {
            head.headers_mut().insert(RETRY_AFTER_MS, exact_millis(wait).into());
        }
        self.add_headers(&mut head);
        if self.is_grpc {
            grpc::convert(&mut head, &fault);
        }
        let Some(on_fault) = self.on_fault.as_deref() else {
            return respond(fault, head, None::<&F>);
        };

        // The user's function may build a response of its own, without the head.
        let ours = head.headers().clone();
        let mut response = respond(fault, head, Some(on_fault));
        if !response.headers().contains_key(RETRY_AFTER) {
            for name in [RETRY_AFTER, HeaderName::from_static(RETRY_AFTER_MS)] {
                if let Some(wait) = ours.get(&name) {
                    response.headers_mut().insert(name, wait.clone());
                }
            }
        }
        self.add_headers(&mut response);
        response
    }
}

opaque_debug!(PolicyService<S, F>, PolicyFuture<S, F, R, A>);
