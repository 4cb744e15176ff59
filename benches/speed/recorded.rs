//! The stack with the Prometheus recorder, against tower's recording the same series.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Instant,
};

use metrics::{counter, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;
use pin_project::pin_project;
use tower::{Service, ServiceBuilder};

use crate::{
    stack::{ROUNDS, SLOTS, Stack, TIMEOUT, ThreeAttempts, in_turn, layers, work},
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

fn tower() -> impl Stack {
    ServiceBuilder::new()
        .layer_fn(recorded!("throttle"))
        .concurrency_limit(SLOTS)
        .layer_fn(recorded!("retry"))
        .retry(ThreeAttempts::default())
        .layer_fn(recorded!("timeout"))
        .timeout(TIMEOUT)
        .service_fn(work::<false>)
}

pub fn run() {
    heading("nanoseconds for each call, with a recorder", "ours", "peer");
    metrics::set_global_recorder(PrometheusBuilder::new().build_recorder()).unwrap();
    let runtime = &one_thread();
    Row {
        name: "recorded stack / tower with the metrics macros",
        rounds: ROUNDS,
        at_most: Some(0.5),
    }
    .compare(|| in_turn(runtime, layers::<false>()), || in_turn(runtime, tower()));
}
