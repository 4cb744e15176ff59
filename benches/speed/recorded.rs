//! The stack with the Prometheus recorder, against tower's recording the same series.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Instant,
};

use metrics::{counter, gauge, histogram};
use metrics_exporter_prometheus::PrometheusBuilder;
use pin_project::pin_project;
use taskwright::{BoxError, layer::MonitorLayer};
use tower::{Layer, Service, ServiceBuilder, service_fn};

use crate::{
    stack::{ROUNDS, SLOTS, Stack, TIMEOUT, ThreeAttempts, in_turn, layers, towers_three, work},
    support::{Row, heading, one_thread},
};

/// Records the series that a successful call touches. Its labels are literals, which is the
/// macros' fast path: each key is a static whose hash is computed once.
macro_rules! recorded {
    ($kind:literal) => {{
        let begin = || {
            counter!("more_executors_future_total", "type" => $kind, "executor" => "tower").increment(1);
            gauge!("more_executors_future_inprogress", "type" => $kind, "executor" => "tower").increment(1);
        };
        let end = |seconds: f64| {
            gauge!("more_executors_future_time_total", "type" => $kind, "executor" => "tower").increment(seconds);
            gauge!("more_executors_future_inprogress", "type" => $kind, "executor" => "tower").decrement(1);
        };
        move |inner| Recorded { inner, begin, end }
    }};
}

/// Records a histogram of the time inside it.
macro_rules! timed {
    ($name:literal, $label:literal => $value:literal) => {{
        let end = |seconds: f64| histogram!($name, $label => $value, "executor" => "tower").record(seconds);
        tower::layer::layer_fn(move |inner| Recorded { inner, begin: || (), end })
    }};
}

#[derive(Clone)]
struct Recorded<S, Begin, End> {
    inner: S,
    begin: Begin,
    end: End,
}

impl<S: Service<usize>, Begin: Fn(), End: Fn(f64) + Copy> Service<usize>
    for Recorded<S, Begin, End>
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = RecordedFuture<S::Future, End>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: usize) -> Self::Future {
        (self.begin)();
        RecordedFuture { began: Instant::now(), inner: self.inner.call(request), end: self.end }
    }
}

#[pin_project]
struct RecordedFuture<F, End> {
    #[pin]
    inner: F,
    began: Instant,
    end: End,
}

impl<F: Future, End: Fn(f64)> Future for RecordedFuture<F, End> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let outcome = ready!(this.inner.poll(cx));
        (this.end)(this.began.elapsed().as_secs_f64());
        Poll::Ready(outcome)
    }
}

fn tower(leaf: impl Stack<Error = BoxError> + Clone) -> impl Stack + Clone {
    ServiceBuilder::new()
        .layer_fn(recorded!("throttle"))
        .concurrency_limit(SLOTS)
        .layer_fn(recorded!("retry"))
        .retry(ThreeAttempts::default())
        .layer_fn(recorded!("timeout"))
        .timeout(TIMEOUT)
        .service(leaf)
}

/// Adds a monitor's three histograms to one of tower's stacks. Its limit waits in `poll_ready`.
fn with_histograms<S: Stack + Clone>(stack: S) -> impl Stack {
    let inner = timed!("taskwright_call_duration_seconds", "outcome" => "ok").layer(stack);
    TimedWait { inner, since: None }
}

fn timed_work() -> impl Stack<Error = BoxError> + Clone {
    timed!("taskwright_attempt_duration_seconds", "outcome" => "ok")
        .layer(service_fn(work::<false>))
}

/// Records the time until its service is ready. It reads the clock only if that is not at once.
struct TimedWait<S> {
    inner: S,
    since: Option<Instant>,
}

impl<S: Service<usize>> Service<usize> for TimedWait<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        let readiness = self.inner.poll_ready(cx);
        if readiness.is_pending() {
            self.since.get_or_insert_with(Instant::now);
        }
        readiness
    }

    fn call(&mut self, request: usize) -> S::Future {
        let wait = self.since.take().map_or(0.0, |since| since.elapsed().as_secs_f64());
        histogram!("taskwright_queue_wait_seconds", "layer" => "throttle", "executor" => "tower")
            .record(wait);
        self.inner.call(request)
    }
}

pub fn run() {
    heading("nanoseconds for each call, with a recorder", "ours", "peer");
    let exporter = PrometheusBuilder::new()
        .set_buckets(&[0.01, 0.1, 1.0])
        .unwrap()
        .install_recorder()
        .unwrap();
    let runtime = &one_thread();
    let row = |name, at_most| Row { name, rounds: ROUNDS, at_most: Some(at_most) };
    row("recorded stack / tower with the metrics macros", 0.5).compare(
        || in_turn(runtime, layers::<false>()),
        || in_turn(runtime, tower(service_fn(work::<false>))),
    );

    // The exporter keeps each sample until then.
    let tidied = |nanos| {
        exporter.run_upkeep();
        nanos
    };
    let monitored = || tidied(in_turn(runtime, MonitorLayer::new().layer(layers::<false>())));
    row("recorded, monitored / tower with the same series", 1.0)
        .compare(monitored, || tidied(in_turn(runtime, with_histograms(tower(timed_work())))));
    row("recorded, monitored / tower with only the histograms", 1.0).compare(monitored, || {
        tidied(in_turn(runtime, with_histograms(towers_three(timed_work()))))
    });
}
