//! The rate limit of each client on one plan. It refuses a request, and never queues it.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use http::Response;
use pin_project::pin_project;
use tower_service::Service;

use super::{shared::Shared, slots::UnderSlots};
use crate::{
    Fault, Key, Options,
    admission::{Balance, RateLimiter, TokenWait},
    call::{BehindQueue, Progress, Refusal, Signal, poll_inner},
    http::{Handler, Rate},
    snapshot::LayerSnapshot,
    telemetry::{GaugeGuard, Kind, Meter, MeteredCall},
};

pub(super) struct ClientRate {
    limiter: Arc<RateLimiter>,
    meter: Meter,
}

impl ClientRate {
    /// Returns a limit that has no rate yet. `name` is the `executor` label of its metrics.
    pub(super) fn new(name: Arc<str>) -> Self {
        let limiter = RateLimiter::new(Duration::ZERO);
        let limit = limiter.only("per_key");
        limit.set_per_key();
        limit.set_weighted();
        limit.set_evicts();
        Self { limiter, meter: Meter::new(Kind::RateLimit, Some(name)).built() }
    }

    pub(super) fn set(&self, rate: Rate, burst: Option<u32>) {
        let limit = self.limiter.only("rate");
        limit.set_interval(rate.period / rate.count);
        limit.set_burst_and_cap_debts(burst.unwrap_or(rate.count));
    }

    /// Moves the tokens to Redis, unless they are there already.
    #[cfg(feature = "redis")]
    pub(super) fn share(&self, quota: &crate::layer::SharedQuota) {
        let limit = self.limiter.only("shared");
        if !limit.is_shared() {
            limit.share(quota.for_server(self.meter.name()));
        }
    }

    pub(super) fn balance(&self, key: &Key) -> Balance {
        self.limiter.only("balance").balance(key)
    }

    pub(super) fn snapshot(&self) -> LayerSnapshot {
        LayerSnapshot::of(self.meter.kind_label(), self.meter.name().into(), Some(&*self.limiter))
    }

    /// Takes a request's tokens. It returns a wait if Redis has to be asked for them, and sets
    /// `balance` if that is known without Redis.
    #[inline]
    fn take(
        &self,
        key: &Key,
        cost: u32,
        balance: &mut Option<Balance>,
    ) -> Result<Option<Box<TokenWait>>, Refusal> {
        match self.limiter.only("rate").take_or_refuse(key, cost) {
            Some((taken, left)) => {
                *balance = Some(left);
                taken.map(|()| None)
            }
            None => {
                let mut options = Options::new().key(key).cost(cost).into_call_options();
                // A wait for Redis's reply does not count against a queue limit of 0.
                options.enter(|| self.limiter.enter(Some(0))).map_err(as_rate_limited)
            }
        }
    }
}

/// A token that would come after the deadline is a refusal like any other, since none is waited for.
fn as_rate_limited(refusal: Refusal) -> Refusal {
    match refusal {
        Refusal::TokenTooLate(at) => Refusal::RateLimited(at),
        other => other,
    }
}

/// Whose request it is, and what it asks for.
pub(super) struct Client<'a> {
    /// The digest of the user's key.
    pub(super) key: Option<Key>,
    /// It is `None` if there is no key.
    pub(super) rate: Option<&'a Arc<ClientRate>>,
    pub(super) priority: i32,
    pub(super) cost: u32,
}

/// A request from the check of its rate to its response.
#[pin_project]
pub(super) struct UnderRate<S, R, A> {
    #[pin]
    stage: Stage<S, R, A>,
    call: MeteredCall,
}

#[pin_project(project = StageProjection)]
enum Stage<S, R, A> {
    /// One of the user's functions has panicked.
    Failed(Fault),
    Refused(Refusal),
    /// It is empty only while the request moves on to the next stage.
    AskingRedis(Option<Box<AskingRedis<S, R>>>),
    Admitted(#[pin] UnderSlots<S, R, A>),
}

/// A request that waits for Redis's reply, with all that it needs to go on.
struct AskingRedis<S, R> {
    wait: Box<TokenWait>,
    _queue_gauge: GaugeGuard,
    policy: Arc<Shared>,
    key: Option<Key>,
    priority: i32,
    service: BehindQueue<Handler<S>>,
    request: R,
}

impl<S, R, A, B> UnderRate<S, R, A>
where
    S: Service<R, Response = Response<B>, Error = Infallible, Future = A> + Clone,
{
    pub(super) fn failed(fault: Fault) -> Self {
        Self { stage: Stage::Failed(fault), call: MeteredCall::UNMETERED }
    }

    /// Sets `balance` to what the client has left, if it has a rate and that is known at once.
    #[inline(always)]
    pub(super) fn new(
        policy: &Arc<Shared>,
        client: &Client<'_>,
        balance: &mut Option<Balance>,
        service: &mut BehindQueue<Handler<S>>,
        request: R,
    ) -> Self {
        let Client { key, rate, priority, cost } = client;
        let (call, taken) = match rate.zip(key.as_ref()) {
            Some((rate, key)) => (rate.meter.call(), rate.take(key, *cost, balance)),
            None => (MeteredCall::UNMETERED, Ok(None)),
        };
        let stage = match taken {
            Ok(None) => {
                Stage::Admitted(policy.slots.call(key.as_ref(), *priority, service, request))
            }
            Ok(Some(wait)) => Stage::AskingRedis(Some(Box::new(AskingRedis {
                wait,
                _queue_gauge: call.waiting(),
                policy: Arc::clone(policy),
                key: key.clone(),
                priority: *priority,
                service: service.clone(),
                request,
            }))),
            Err(refusal) => Stage::Refused(refusal),
        };
        Self { stage, call }
    }
}

impl<S, R, A, B> Stage<S, R, A>
where
    S: Service<R, Response = Response<B>, Error = Infallible, Future = A> + Clone,
{
    /// Moves on from `AskingRedis` once the reply is there.
    #[inline(never)]
    fn poll_redis(mut self: Pin<&mut Self>, cx: &mut Context<'_>, call: &MeteredCall) {
        let StageProjection::AskingRedis(stage) = self.as_mut().project() else { return };
        let Some(Poll::Ready(taken)) = stage.as_mut().map(|asking| asking.wait.poll(cx)) else {
            return;
        };
        call.left_queue();
        let AskingRedis { policy, key, priority, mut service, request, .. } =
            *stage.take().expect("it has just been polled");
        self.set(match taken {
            Ok(()) => {
                Self::Admitted(policy.slots.call(key.as_ref(), priority, &mut service, request))
            }
            Err(refusal) => Self::Refused(as_rate_limited(refusal)),
        });
    }
}

impl<S, R, A, B> Future for UnderRate<S, R, A>
where
    S: Service<R, Response = Response<B>, Error = Infallible, Future = A> + Clone,
    A: Future<Output = Result<Response<B>, Infallible>>,
{
    type Output = Result<Response<B>, Fault>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.poll(cx.waker(), |call| {
            if matches!(*this.stage, Stage::AskingRedis(_)) {
                this.stage.as_mut().poll_redis(cx, call);
            }
            match this.stage.project() {
                StageProjection::Failed(fault) => Progress::Done(Err(fault.clone()), Signal::NONE),
                StageProjection::Refused(refusal) => Progress::refused(*refusal),
                StageProjection::AskingRedis(_) => Progress::Queued,
                StageProjection::Admitted(inner) => poll_inner(|| inner.poll(cx)),
            }
        })
    }
}
