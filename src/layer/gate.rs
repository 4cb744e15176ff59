//! The one service and future of every layer that decides whether and when a call may start.
//!
//! A call through such a layer takes three steps, of which a layer supplies only its own rules:
//!
//! 1. **Admit**, in `call`. [`Gate::admit`] refuses the call, or gives it a [`Pass`]. This happens
//!    at once rather than at the first poll, so that queues are in order of call.
//! 2. **Wait**, if the pass says so. The inner service is not called, and holds nothing for the call,
//!    until [`Pass::poll_wait`] is ready. Meanwhile the layers outside see the call as queued.
//! 3. **Finish**. [`Pass::finish`] sees the result. It is not called if the call is dropped, or is
//!    refused during its wait. So whatever a pass holds, its `Drop` must give back.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;

use crate::{
    FromFault,
    admission::Reservation,
    call::{
        BehindQueue, Dispatch, Marks, Progress, Refusal, RequestFor, Role, Signal, done, held,
        poll_inner,
    },
    telemetry::{GaugeGuard, Meter, MeteredCall, Metric},
    util::clone_fields,
};

/// The rule by which a layer admits calls. The layer type itself implements this.
pub(crate) trait Gate: HasMeter {
    type Pass;

    /// Decides about a new call, whose options and deadline are current.
    fn admit(self: &Arc<Self>) -> Result<Self::Pass, Refusal>;

    /// Sets the gauges of the layer's own state, if it has any.
    fn report_state(&self) {}
}

/// `gate_layer!` implements this.
pub(crate) trait HasMeter {
    fn meter(&self) -> &Meter;
}

/// What one call holds in a gate, from its admission to its end. `E` is the call's error type.
pub(crate) trait Pass<E>: Sized {
    /// What the other layers have to know about this one.
    const ROLE: Role = Role::NONE;

    /// Whether [`into_slot`](Self::into_slot) gives a slot.
    const HAS_SLOT: bool = false;

    /// Whether the call is in the layer's queue. It must stay so until `poll_wait` is ready.
    fn is_queued(&self) -> bool {
        false
    }

    /// Waits until a queued call may start, or is refused after all.
    fn poll_wait(&mut self, _cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        Poll::Ready(Ok(()))
    }

    /// Runs each poll of the inner call. A layer that times the service looks at its progress here.
    #[inline(always)]
    fn observe<T>(&mut self, poll: impl FnOnce() -> Progress<T>) -> Progress<T> {
        poll()
    }

    /// Runs when a layer further in has given the call a key, which this one has therefore not seen.
    /// A layer that is `per_key` logs the mistake here. Other layers need not implement it.
    fn missed_key(&self) {}

    /// Sees the result of the inner call, which has been dropped by now. The pass is dropped next.
    fn finish<T>(&mut self, _outcome: &Result<T, E>, _signal: Signal) {}

    /// Gives up the call's slot, if it has one, for a caller that keeps it in a `Permit`.
    fn into_slot(self) -> Option<Reservation> {
        None
    }
}

/// The service behind each gate's public one.
pub(super) struct GateService<S, G> {
    inner: BehindQueue<S>,
    gate: Arc<G>,
}

clone_fields!([S: Clone, G] GateService<S, G> { inner, gate });

impl<S, G: Gate> GateService<S, G> {
    pub(super) fn new(inner: S, gate: G) -> Self {
        gate.report_state();
        Self { inner: BehindQueue::new(inner), gate: Arc::new(gate) }
    }

    #[inline(always)]
    pub(super) fn call<R, F, E>(&mut self, request: R) -> GateFuture<S, R, F, E, G::Pass>
    where
        S: Clone,
        R: RequestFor<S, Future = F, Error = E>,
        E: FromFault,
        G::Pass: Pass<E>,
    {
        GateFuture::new(&self.gate, &mut self.inner, request)
    }
}

/// The future behind each gate's public one.
#[pin_project]
pub(crate) struct GateFuture<S, R, F, E, P> {
    // This is declared before the pass, so that dropped work is gone before its slot is free.
    #[pin]
    inner: Dispatch<S, R, F, E>,
    /// `None` if the call was refused, or has ended.
    pass: Option<P>,
    queue_gauge: GaugeGuard,
    call: MeteredCall,
}

impl<S: Clone, R, F, E, P> GateFuture<S, R, F, E, P>
where
    R: RequestFor<S, Future = F, Error = E>,
    E: FromFault,
    P: Pass<E>,
{
    /// Admits, queues or refuses a call.
    #[inline(always)]
    pub(super) fn new(
        gate: &Arc<impl Gate<Pass = P>>,
        inner: &mut BehindQueue<S>,
        request: R,
    ) -> Self {
        let call = gate.meter().call();
        if call.is_metered() {
            // A clone of the layer in another executor may have changed the state that they share.
            gate.report_state();
        }
        Self::admitted(call, gate.admit(), inner, request)
    }

    /// As [`new`](Self::new), for a call that has asked for its pass itself.
    #[inline(always)]
    pub(crate) fn admitted(
        call: MeteredCall,
        admission: Result<P, Refusal>,
        inner: &mut BehindQueue<S>,
        request: R,
    ) -> Self {
        let mut queue_gauge = GaugeGuard::default();
        match admission {
            Ok(pass) if pass.is_queued() => {
                queue_gauge = call.waiting();
                Self { inner: inner.later(request), pass: Some(pass), queue_gauge, call }
            }
            Ok(pass) => Self { inner: inner.now(request), pass: Some(pass), queue_gauge, call },
            Err(refusal) => {
                Self { inner: Dispatch::refused(refusal), pass: None, queue_gauge, call }
            }
        }
    }
}

impl<S, R, F, T, E, P> Future for GateFuture<S, R, F, E, P>
where
    R: RequestFor<S, Future = F, Error = E>,
    F: Future<Output = Result<T, E>>,
    E: FromFault,
    P: Pass<E>,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        this.call.poll(cx.waker(), |call| {
            let _role = P::ROLE.enter();
            let Some(pass) = this.pass else { return Progress::refused(this.inner.take_refusal()) };
            if pass.is_queued() {
                match poll_wait(pass, this.queue_gauge, cx, call) {
                    Poll::Pending => return Progress::Queued,
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(refusal)) => {
                        *this.pass = None;
                        this.inner.set(Dispatch::Done);
                        return Progress::refused(refusal);
                    }
                }
            }

            let progress = pass.observe(|| poll_inner(|| this.inner.as_mut().poll(cx)));
            if Marks::ADDS_KEY.is_inside() {
                pass.missed_key();
            }

            let (outcome, signal) = done!(progress);
            this.inner.set(Dispatch::Done);
            pass.finish(&outcome, signal);
            if P::HAS_SLOT && outcome.is_ok() && held::are_collected() {
                keep_slot(this.pass);
            }
            *this.pass = None;
            Progress::Done(outcome, signal)
        })
    }
}

#[inline(never)]
fn keep_slot<E>(pass: &mut Option<impl Pass<E>>) {
    if let Some(slot) = pass.take().and_then(Pass::into_slot) {
        held::keep(slot);
    }
}

/// Most calls never wait, so this is kept out of their code.
#[inline(never)]
fn poll_wait<E>(
    pass: &mut impl Pass<E>,
    queue_gauge: &mut GaugeGuard,
    cx: &mut Context<'_>,
    call: &MeteredCall,
) -> Poll<Result<(), Refusal>> {
    let admitted = std::task::ready!(pass.poll_wait(cx));
    *queue_gauge = GaugeGuard::default();
    call.left_queue();
    if admitted == Err(Refusal::Shed) {
        call.add(Metric::ShedTotal, 1.0);
    }
    Poll::Ready(admitted)
}

/// Declares the public service and future of a layer that is a [`Gate`], and implements `Layer`.
///
/// The layer must be `Clone` and have a field `meter`. A layer that is generic over a predicate for
/// errors, as `BreakerLayer<W>` is for its method `when`, names that type parameter.
macro_rules! gate_layer {
    ($layer:ident $(<$when:ident>)?, $service:ident, $future:ident, $pass:ty) => {
        impl<S $(, $when)?> tower_layer::Layer<S> for $layer $(<$when>)? {
            type Service = $service<S $(, $when)?>;

            fn layer(&self, inner: S) -> Self::Service {
                let gate = Self { meter: self.meter.built(), ..self.clone() };
                $service(crate::layer::gate::GateService::new(inner, gate))
            }
        }

        impl $(<$when>)? crate::layer::gate::HasMeter for $layer $(<$when>)? {
            #[inline]
            fn meter(&self) -> &crate::telemetry::Meter {
                &self.meter
            }
        }

        #[doc = concat!("The service of [`", stringify!($layer), "`].")]
        pub struct $service<S $(, $when = crate::AnyError)?>(
            crate::layer::gate::GateService<S, $layer $(<$when>)?>,
        );

        crate::util::clone_fields!([S: Clone $(, $when)?] $service<S $(, $when)?> { 0 });

        impl<S, $($when,)? R> tower_service::Service<R> for $service<S $(, $when)?>
        where
            S: tower_service::Service<R> + Clone,
            R: crate::call::RequestFor<S, Error: crate::FromFault>,
            $($when: crate::util::setting::Picks<R::Error>,)?
        {
            type Response = R::Response;
            type Error = R::Error;
            type Future = $future<S, $($when,)? R, R::Future, R::Error>;

            /// Always ready. The inner service's readiness is awaited inside each call.
            #[inline]
            fn poll_ready(
                &mut self,
                _: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Result<(), Self::Error>> {
                std::task::Poll::Ready(Ok(()))
            }

            #[inline(always)]
            fn call(&mut self, request: R) -> Self::Future {
                $future(self.0.call(request))
            }
        }

        #[doc = concat!("The future of [`", stringify!($service), "`].")]
        #[pin_project::pin_project]
        #[must_use = "futures do nothing unless polled"]
        pub struct $future<S, $($when,)? R, F, E>(
            #[pin] crate::layer::gate::GateFuture<S, R, F, E, $pass>,
        );

        impl<S, $($when,)? R, F, T, E> Future for $future<S, $($when,)? R, F, E>
        where
            R: crate::call::RequestFor<S, Future = F, Error = E>,
            F: Future<Output = Result<T, E>>,
            E: crate::FromFault,
            $($when: crate::util::setting::Picks<E>,)?
        {
            type Output = Result<T, E>;

            #[inline]
            fn poll(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Self::Output> {
                self.project().0.poll(cx)
            }
        }

        crate::util::opaque_debug!($service<S $(, $when)?>, $future<S, $($when,)? R, F, E>);
    };
}
pub(super) use gate_layer;
