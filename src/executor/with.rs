//! The methods that wrap an executor in more.

use std::{sync::Arc, time::Duration};

use tokio::runtime;
use tower_layer::Layer;
use tower_service::Service;

use super::{Bind, BoxExecutor, Boxed, Executor, FlatBind, Tower};
use crate::{
    Options, Refused, Verdict,
    layer::{
        Adaptive, AdaptiveLayer, Breaker, BreakerLayer, CancelOnShutdown, CancelOnShutdownLayer,
        Classify, ClassifyLayer, Deadline, DeadlineLayer, FlatMap, FlatMapLayer, HandleError,
        HandleLayer, Hedge, HedgeLayer, Map, MapLayer, MapRefusal, MapRefusalLayer, Metered,
        Monitor, MonitorLayer, OptionsLayer, PollLayer, Polling, RateLimit, RateLimitLayer, Rescue,
        RescueLayer, Retry, RetryLayer, Throttle, ThrottleLayer, Timeout, TimeoutLayer, TryMap,
        TryMapLayer, WithOptions,
    },
};

/// Each of these wraps all that came before it.
impl<S, Local> Executor<S, Local> {
    /// Maps each value. See [`MapLayer`].
    pub fn with_map<T, U, F: Fn(T) -> U>(self, f: F) -> Executor<Map<S, F>, Local> {
        self.with(MapLayer::new(f))
    }

    /// Maps each value, or fails the call. See [`TryMapLayer`].
    pub fn with_try_map<T, U, E, F>(self, f: F) -> Executor<TryMap<S, F>, Local>
    where
        F: Fn(T) -> Result<U, E>,
    {
        self.with(TryMapLayer::new(f))
    }

    /// Turns each error into a value. See [`HandleLayer`].
    pub fn with_handle<T, E, F: Fn(E) -> T>(self, f: F) -> Executor<HandleError<S, F>, Local> {
        self.with(HandleLayer::new(f))
    }

    /// Says what each outcome means to the layers that are added after it. See [`ClassifyLayer`].
    pub fn with_classifier<T, E, F>(self, f: F) -> Executor<Classify<S, F>, Local>
    where
        F: Fn(&Result<T, E>) -> Verdict,
    {
        self.with(ClassifyLayer::new(f))
    }

    /// Gives a call that a layer inside refused your own error. See [`MapRefusalLayer`].
    pub fn with_map_refusal<E, F: Fn(Refused) -> E>(
        self,
        f: F,
    ) -> Executor<MapRefusal<S, F>, Local> {
        self.with(MapRefusalLayer::new(f))
    }

    /// Continues each value with a future. See [`FlatMapLayer`].
    pub fn with_flat_map<T, Fut: Future, F: Fn(T) -> Fut>(
        self,
        f: F,
    ) -> Executor<FlatMap<S, F>, Local> {
        self.with(FlatMapLayer::new(f))
    }

    /// Continues each error with a future. See [`RescueLayer`].
    pub fn with_rescue<E, Fut: Future, F: Fn(E) -> Fut>(
        self,
        f: F,
    ) -> Executor<Rescue<S, F>, Local> {
        self.with(RescueLayer::new(f))
    }

    /// Gives each call a deadline that all inside it knows. Takes a `Duration` or a
    /// [`DeadlineLayer`].
    pub fn with_deadline<F>(
        self,
        deadline: impl Into<DeadlineLayer<F>>,
    ) -> Executor<Deadline<S, F>, Local> {
        self.with(deadline.into())
    }

    /// Gives each call a time limit. See [`TimeoutLayer`].
    pub fn with_timeout(self, timeout: Duration) -> Executor<Timeout<S>, Local> {
        self.with(TimeoutLayer::new(timeout))
    }

    /// Repeats calls as a [`RetryPolicy`](crate::RetryPolicy) says. See [`RetryLayer`].
    pub fn with_retry<P>(self, policy: P) -> Executor<Retry<S, P>, Local>
    where
        S: Clone,
    {
        let lifecycle = &self.0.settings.lifecycle;
        let halt = self.0.settings.cancels_on_shutdown.then(|| lifecycle.cancel_at_closing());
        self.with(RetryLayer::new(policy).halted_by(halt))
    }

    /// Adds a concurrency limit. Takes a number or a [`ThrottleLayer`].
    #[doc(alias("concurrency_limit", "semaphore", "bulkhead"))]
    pub fn with_throttle(self, limit: impl Into<ThrottleLayer>) -> Executor<Throttle<S>, Local> {
        self.with(limit.into())
    }

    /// Limits calls in a span of time. See [`RateLimitLayer`].
    pub fn with_rate_limit(self, layer: RateLimitLayer) -> Executor<RateLimit<S>, Local> {
        self.with(layer)
    }

    /// Adds a concurrency limit that follows what the service can take. See [`AdaptiveLayer`].
    pub fn with_adaptive_limit<W>(
        self,
        layer: AdaptiveLayer<W>,
    ) -> Executor<Adaptive<S, W>, Local> {
        self.with(layer)
    }

    /// Stops calling a service that keeps failing. See [`BreakerLayer`].
    pub fn with_breaker<W>(self, layer: BreakerLayer<W>) -> Executor<Breaker<S, W>, Local> {
        self.with(layer)
    }

    /// Starts one more attempt when the first is slow. See [`HedgeLayer`].
    pub fn with_hedge(self, layer: HedgeLayer) -> Executor<Hedge<S>, Local>
    where
        S: Clone,
    {
        self.with(layer)
    }

    /// Takes each call's [`Options`] from its request, for the layers that were added before it.
    /// See [`OptionsLayer`].
    pub fn with_options<R, F: Fn(&R) -> Options>(self, f: F) -> Executor<WithOptions<S, F>, Local> {
        self.wrap(|stack| OptionsLayer::new(f).layer(stack))
    }

    /// Adds histograms, the reasons of refusals, and a warning while calls fail. Add it last. See
    /// [`MonitorLayer`].
    pub fn with_monitor(self) -> Executor<Monitor<S>, Local> {
        let monitor = MonitorLayer::new().named(self.name());
        self.wrap(|stack| monitor.layer(stack))
    }

    /// Makes shutdown end every call inside this layer as `Cancelled`. No `with_retry` of this
    /// executor, inside or outside it, makes another attempt after that.
    ///
    /// If other stacks share its pool, their queued closures may then run in another order.
    pub fn with_cancel_on_shutdown(mut self) -> Executor<CancelOnShutdown<S>, Local> {
        self.0.settings.cancels_on_shutdown = true;
        let closing = self.0.settings.lifecycle.cancel_at_closing();
        self.with(CancelOnShutdownLayer::new(closing))
    }

    /// Takes each value as the ticket of a remote task, and polls for it. See [`PollLayer`].
    pub fn with_poll<Ticket, T, E>(
        mut self,
        layer: PollLayer<Ticket, T, E>,
    ) -> Executor<Polling<S, Ticket, T, E>, Local> {
        let layer = self.adopt(layer);
        let lifecycle = Arc::clone(&self.0.settings.lifecycle);
        self.wrap(|stack| layer.service(stack, Some(lifecycle)))
    }

    /// Applies any tower layer.
    ///
    /// A [`Verdict`] and a held slot pass through it with the inner result, even if it waits after
    /// the response. A refusal passes only if it does not wait. The slot stays taken during that
    /// wait, so the layer must not call through the same full throttle meanwhile. For a fallback,
    /// which gives another result, use [`with_rescue`](Self::with_rescue).
    ///
    /// Its readiness is awaited inside each call, so an outer timeout covers that and an idle
    /// executor reserves nothing. So layers that signal to each other through readiness, such as
    /// load-shed over a limit, go into one `ServiceBuilder` and one call of this:
    ///
    /// ```
    /// use taskwright::{BoxError, Executor};
    ///
    /// # #[tokio::main] async fn main() {
    /// let shedding = Executor::tokio()
    ///     .bind(|()| std::future::pending::<Result<(), BoxError>>())
    ///     .layer(tower::ServiceBuilder::new().load_shed().concurrency_limit(1));
    ///
    /// let _running = shedding.submit(());
    /// assert_eq!(shedding.submit(()).await.unwrap_err().to_string(), "service overloaded");
    /// # }
    /// ```
    pub fn layer<L: Layer<S>>(self, layer: L) -> Executor<Tower<L::Service>, Local> {
        // Some layers, such as `Buffer`, spawn a task as they are applied.
        let runtime = self.0.settings.runtime.clone();
        let _entered = crate::util::runtime::ensure(runtime.as_ref());
        self.wrap(|stack| Tower { inner: layer.layer(stack), meter: None })
    }

    /// Erases the layers from the type, at the cost of one allocation for each call.
    ///
    /// ```
    /// use taskwright::{BoxExecutor, Executor, Fault};
    ///
    /// struct App {
    ///     lengths: BoxExecutor<String, usize, Fault>,
    /// }
    ///
    /// let lengths = Executor::sync().with_throttle(4).bind(|text: String| Ok(text.len()));
    /// let app = App { lengths: lengths.boxed() };
    /// ```
    pub fn boxed<Request>(self) -> BoxExecutor<Request, S::Response, S::Error>
    where
        S: Service<Request, Future: Send + 'static> + Clone + Send + Sync + 'static,
    {
        self.wrap(Boxed::new)
    }

    /// Runs the work on `runtime`, whichever thread submits it. Default: the current runtime, else
    /// a shared background one.
    #[doc(alias = "with_asyncio")]
    pub fn with_runtime(mut self, runtime: runtime::Handle) -> Self {
        self.0.settings.runtime = Some(runtime);
        self
    }

    fn with<L: Layer<S> + Metered>(mut self, layer: L) -> Executor<L::Service, Local> {
        let layer = self.adopt(layer);
        self.wrap(|stack| layer.layer(stack))
    }

    fn adopt<L: Metered>(&mut self, mut layer: L) -> L {
        *layer.meter() = layer.meter().within(&self.0.settings.lifecycle);
        let state = layer.state();
        self.0.settings.layers.push(layer.meter(), state);
        layer
    }

    fn wrap<Outer, L>(self, wrap: impl FnOnce(S) -> Outer) -> Executor<Outer, L> {
        Executor::new(wrap(self.0.stack.service), self.0.settings.for_new_stack())
    }
}

impl<S> Executor<S> {
    /// An executor whose request is the argument of `f`.
    ///
    /// `f` returns what a closure for the base would: a future on `tokio`, else a `Result`. That
    /// future cannot borrow from `f`, so an `async` closure that captures does not work. Clone
    /// instead: `move |url| fetch(client.clone(), url)`.
    ///
    /// ```
    /// use taskwright::{Executor, Fault, Promise};
    ///
    /// let square = Executor::thread_pool(2).bind(|n: u64| Ok::<_, Fault>(n * n));
    /// assert_eq!(square.submit(12).blocking_get(), Ok(144));
    /// ```
    pub fn bind<A, O, F: Fn(A) -> O>(self, f: F) -> Executor<Bind<S, F>> {
        self.wrap(|inner| Bind { inner, f: f.into() })
    }

    /// As [`bind`](Self::bind), for an `f` that returns a future whatever the base.
    ///
    /// The base calls `f`, on a thread if it is a pool, and then awaits the future without holding
    /// the thread. Every layer covers both steps.
    pub fn flat_bind<A, Fut: Future, F: Fn(A) -> Fut>(self, f: F) -> Executor<FlatBind<S, F>> {
        self.wrap(|inner| FlatBind { inner, f: f.into() })
    }
}
