//! Every layer against everything that layers tell each other.
//!
//! The layer under test sits between a source, which produces a signal, and an observer, whose
//! behaviour shows whether that signal arrived. Each check runs over a source that is ready at once
//! and over one that waits first. A new layer joins by adding a row to [`rows`], and
//! one that can queue or refuse calls also to [`gates`].

use std::{future::ready, time::Duration};

use taskwright::{
    Backoff, CancellationToken, Executor, Fault, Options, RetryBudget, Scheduler,
    Verdict::{self, Answered, Failed, NotSent, Throttled},
    layer::*,
};
use tokio::task::yield_now;
use tower::{
    Layer, Service, ServiceBuilder, ServiceExt, service_fn,
    util::{BoxCloneSyncService, MapFutureLayer},
};

use crate::support::*;

/// A service that gives its request back as its result.
type Stack = BoxCloneSyncService<Outcome, u32, Oops>;

const VALUE: Outcome = Ok(1);
const ERROR: Outcome = Err(Oops::Task(1));
const PAUSE: Duration = secs(30);

/// What a layer does with the signal that comes with a result.
#[derive(Clone, Copy, PartialEq)]
enum Conduct {
    /// It returns the inner result, so the signal passes.
    Forwards,
    /// It may have replaced a refusal with a fallback's error, so every other signal passes.
    DropsRefusals,
    /// It continues a value with other work, which ends that value's signal.
    ReplacesValues,
    /// It continues an error with other work, which ends that error's signal.
    ReplacesErrors,
    /// It is a boundary, which nothing passes.
    Hides,
}

impl Conduct {
    fn passes_signal_of(self, outcome: &Outcome) -> bool {
        match self {
            Self::Forwards | Self::DropsRefusals => true,
            Self::ReplacesValues => outcome.is_err(),
            Self::ReplacesErrors => outcome.is_ok(),
            Self::Hides => false,
        }
    }
}

struct Row {
    name: &'static str,
    conduct: Conduct,
    wrap: fn(Stack) -> Stack,
}

fn boxed<S>(service: S) -> Stack
where
    S: Service<Outcome, Response = u32, Error = Oops> + Clone + Send + Sync + 'static,
    S::Future: Send,
{
    Stack::new(service)
}

async fn yield_then(outcome: Outcome) -> Outcome {
    yield_now().await;
    outcome
}

fn retry_once() -> RetryLayer<Backoff> {
    RetryLayer::new(Backoff::default().max_attempts(2))
}

fn hedge_after(delay: Duration) -> HedgeLayer {
    HedgeLayer::after(delay).budget(RetryBudget::new(1.0, 0))
}

fn generous_rate() -> RateLimitLayer {
    RateLimitLayer::new(100, secs(1)).burst(100)
}

fn poll_layer() -> PollLayer<u32, u32, Oops> {
    PollLayer::new(|batch: Vec<PollDescriptor<u32, u32, Oops>>| async move {
        for task in batch {
            task.yield_result(*task.result());
        }
        Ok(None)
    })
}

fn rows() -> Vec<Row> {
    macro_rules! rows {
        ($($name:literal, $conduct:ident: |$inner:ident| $service:expr;)+) => {
            vec![$(Row { name: $name, conduct: Conduct::$conduct, wrap: |$inner| boxed($service) }),+]
        };
    }
    rows! {
        "timeout", Forwards: |inner| TimeoutLayer::new(secs(600)).layer(inner);
        "deadline", Forwards: |inner| DeadlineLayer::new(secs(600)).layer(inner);
        "retry", Forwards: |inner| retry_once().layer(inner);
        "hedge", Forwards: |inner| hedge_after(secs(600)).layer(inner);
        "throttle", Forwards: |inner| ThrottleLayer::new(10).layer(inner);
        "adaptive", Forwards: |inner| AdaptiveLayer::new(1..=10).layer(inner);
        "rate limit", Forwards: |inner| generous_rate().layer(inner);
        "breaker", Forwards: |inner| BreakerLayer::new().layer(inner);
        "options", Forwards: |inner| OptionsLayer::new(|_: &Outcome| Options::new().key(1)).layer(inner);
        "monitor", Forwards: |inner| MonitorLayer::new().layer(inner);
        "cancel on shutdown", Forwards: |inner| CancelOnShutdownLayer::new(CancellationToken::new()).layer(inner);
        "map", Forwards: |inner| MapLayer::new(|value: u32| value).layer(inner);
        "try_map", Forwards: |inner| TryMapLayer::new(Outcome::<u32>::Ok).layer(inner);
        "map_refusal", Forwards: |inner| MapRefusalLayer::new(|_| Oops::Task(2)).layer(inner);
        "lift", Forwards: |inner| LiftLayer::new().layer(inner).map_err(taskwright::Error::flatten);
        "executor", Forwards: |inner| Executor::from_service(inner);
        "tower layer", Forwards: |inner| Executor::from_service(inner).layer(MapFutureLayer::new(|call| call));
        "tower layer that waits", DropsRefusals: |inner| Executor::from_service(inner)
            .layer(ServiceBuilder::new().then(yield_then));
        "flat_map", ReplacesValues: |inner| FlatMapLayer::new(|value| ready(Ok(value))).layer(inner);
        "flat_map that waits", ReplacesValues: |inner| FlatMapLayer::new(|value| yield_then(Ok(value))).layer(inner);
        "poll", ReplacesValues: |inner| poll_layer().layer(inner);
        "rescue", ReplacesErrors: |inner| RescueLayer::new(|error| ready(Err(error))).layer(inner);
        "rescue that waits", ReplacesErrors: |inner| RescueLayer::new(|error| yield_then(Err(error))).layer(inner);
        "isolate", Hides: |inner| IsolateLayer::new().layer(inner);
        "atomic", Hides: |inner| Scheduler::new().atomic_layer().layer(inner);
    }
}

fn echo(waits: bool) -> Stack {
    if waits { boxed(service_fn(yield_then)) } else { boxed(service_fn(ready)) }
}

/// Counts the calls that reach `inner`.
fn counted(inner: Stack, calls: &Count) -> Stack {
    let calls = calls.clone();
    boxed(inner.map_request(move |request| {
        calls.hit();
        request
    }))
}

/// Runs `conforms` for every row, over both kinds of source, and names the rows that fail.
async fn failing_rows(conforms: impl AsyncFn(&Row, bool) -> bool) -> Vec<String> {
    let mut failing = Vec::new();
    for row in rows() {
        for (source, waits) in [("ready", false), ("waiting", true)] {
            if !conforms(&row, waits).await {
                failing.push(format!("{}, {source}", row.name));
            }
        }
    }
    failing
}

#[tokio::test(start_paused = true)]
async fn a_refusal_passes_with_its_error() {
    let failing = failing_rows(async |row, waits| {
        // A paused throttle refuses at once with no queue, and after a wait when it sheds.
        let paused = ThrottleLayer::new(0);
        let refusing = if waits { paused.shed(ms(5), ms(5)) } else { paused.queue_limit(0) };
        let breaker = BreakerLayer::new().consecutive(1);
        let observed = ServiceBuilder::new()
            .layer(breaker.clone())
            .layer(MapRefusalLayer::new(|_| Oops::Task(7)))
            .service((row.wrap)(boxed(refusing.layer(echo(false)))));
        let seen = (observed.oneshot(VALUE).await, breaker.state());
        if row.conduct.passes_signal_of(&ERROR) && row.conduct != Conduct::DropsRefusals {
            seen == (Err(Oops::Task(7)), BreakerState::Closed)
        } else {
            seen == (fault(Fault::Rejected), BreakerState::Open)
        }
    });
    assert_eq!(failing.await, [""; 0]);
}

/// The verdict that the layers around `row` act on, when the source gives `outcome` this `verdict`.
async fn verdict_seen(row: &Row, waits: bool, outcome: &Outcome, verdict: Verdict) -> Verdict {
    let stack = || {
        let classifier = ClassifyLayer::new(move |_: &Outcome| verdict);
        (row.wrap)(boxed(classifier.layer(echo(waits))))
    };
    let is_retried = async |options: Options| {
        let attempts = Count::default();
        let observed = ServiceBuilder::new()
            .layer(OptionsLayer::new(move |_: &Outcome| options.clone()))
            .layer(retry_once())
            .service(counted(stack(), &attempts));
        assert_eq!(observed.oneshot(outcome.clone()).await, *outcome, "{}", row.name);
        attempts.get() > 1
    };
    let rate = generous_rate();
    _ = rate.layer(stack()).oneshot(outcome.clone()).await;
    if let Err(paused) = rate.try_acquire(Options::new()) {
        Throttled(paused.retry_after())
    } else if is_retried(Options::new().once()).await {
        NotSent
    } else if is_retried(Options::new()).await {
        Failed(None)
    } else {
        Answered
    }
}

#[tokio::test(start_paused = true)]
async fn each_verdict_passes_with_its_result() {
    let failing = failing_rows(async |row, waits| {
        let mut conforms = true;
        for verdict in [Answered, Failed(None), NotSent, Throttled(Some(PAUSE))] {
            for (outcome, with_no_verdict) in [(VALUE, Answered), (ERROR, Failed(None))] {
                let passes = row.conduct.passes_signal_of(&outcome);
                let expected = if passes { verdict } else { with_no_verdict };
                conforms &= verdict_seen(row, waits, &outcome, verdict).await == expected;
            }
        }
        conforms
    });
    assert_eq!(failing.await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_in_a_queue_passes_and_so_does_its_end() {
    let failing = failing_rows(async |row, waits| {
        // A hedge does not count time in a queue, so it fires only if the service itself is slow.
        let is_hedged = async |service_takes: Duration| {
            let (rate, attempts) = (generous_rate(), Count::default());
            rate.pause(PAUSE);
            let service = echo(waits).then(move |outcome| after(service_takes, outcome));
            let stack = counted((row.wrap)(boxed(rate.layer(service))), &attempts);
            assert_eq!(hedge_after(secs(5)).layer(stack).oneshot(VALUE).await, VALUE);
            attempts.get() > 1
        };
        is_hedged(secs(0)).await == (row.conduct == Conduct::Hides) && is_hedged(secs(9)).await
    });
    assert_eq!(failing.await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_held_slot_passes_with_its_value_and_is_freed_with_the_permit() {
    let failing = failing_rows(async |row, waits| {
        let throttle = ThrottleLayer::new(1);
        let is_taken = || throttle.snapshot().running() == Some(1);
        let api = Executor::from_service((row.wrap)(boxed(throttle.layer(echo(waits)))));

        let (_, permit) = api.task().run_holding(VALUE).await.unwrap();
        let is_held = is_taken();
        drop(permit);
        api.task().run_holding(ERROR).await.unwrap_err();
        is_held == row.conduct.passes_signal_of(&VALUE) && !is_taken()
    });
    assert_eq!(failing.await, [""; 0]);
}

/// A layer that lets one call through, and then holds the next back while the first takes [`PAUSE`].
struct GateRow {
    name: &'static str,
    /// The second call waits, if the layer has a queue.
    queueing: Option<fn(Stack) -> Stack>,
    /// The second call is refused.
    refusing: fn(Stack) -> Stack,
}

fn gates() -> Vec<GateRow> {
    vec![
        GateRow {
            name: "throttle",
            queueing: Some(|inner| boxed(ThrottleLayer::new(1).layer(inner))),
            refusing: |inner| boxed(ThrottleLayer::new(1).queue_limit(0).layer(inner)),
        },
        GateRow {
            name: "adaptive",
            queueing: Some(|inner| boxed(AdaptiveLayer::new(1..=1).layer(inner))),
            refusing: |inner| boxed(AdaptiveLayer::new(1..=1).queue_limit(0).layer(inner)),
        },
        GateRow {
            name: "rate limit",
            queueing: Some(|inner| boxed(RateLimitLayer::new(1, PAUSE).layer(inner))),
            refusing: |inner| boxed(RateLimitLayer::new(1, PAUSE).queue_limit(0).layer(inner)),
        },
        GateRow {
            name: "breaker",
            queueing: None,
            refusing: |inner| {
                let timing_out = TimeoutLayer::new(ms(0)).layer(inner);
                boxed(BreakerLayer::new().consecutive(1).layer(timing_out))
            },
        },
    ]
}

/// Puts `gate` around a service that takes [`PAUSE`] over an error, and sends it one such call.
async fn busy(gate: fn(Stack) -> Stack) -> Stack {
    let slow_errors =
        |outcome: Outcome| after(if outcome.is_ok() { ms(0) } else { PAUSE }, outcome);
    let stack = gate(boxed(service_fn(slow_errors)));
    tokio::spawn(stack.clone().oneshot(ERROR));
    settle().await;
    stack
}

#[tokio::test(start_paused = true)]
async fn every_gate_reports_its_own_refusal() {
    for gate in gates() {
        let observed = MapRefusalLayer::new(|_| Oops::Task(7)).layer(busy(gate.refusing).await);
        assert_eq!(observed.oneshot(VALUE).await, Err(Oops::Task(7)), "{}", gate.name);
    }
}

#[tokio::test(start_paused = true)]
async fn every_gate_reports_a_wait_in_its_own_queue() {
    for GateRow { name, queueing, .. } in gates() {
        let Some(queueing) = queueing else { continue };
        let attempts = Count::default();
        let observed = hedge_after(secs(5)).layer(counted(busy(queueing).await, &attempts));
        let (outcome, took) = timed(observed.oneshot(VALUE)).await;
        assert!(took > secs(5), "{name} did not make the call wait");
        assert_eq!((outcome, attempts.get()), (VALUE, 1), "{name}");
    }
}
