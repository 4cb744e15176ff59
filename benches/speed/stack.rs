//! Throttle, retry and timeout against their peers, all around the same leaf service.

use std::{hint::black_box, sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable};
use taskwright::{
    Backoff, BoxError, DynExecutor, Executor, Fault,
    layer::{RetryLayer, ThrottleLayer, TimeoutLayer},
};
use tokio::{
    runtime::Runtime,
    sync::Semaphore,
    time::{Sleep, sleep, timeout},
};
use tower::{Service, ServiceBuilder, ServiceExt, service_fn};

use crate::{
    instructions,
    support::{Row, time_main, time_task, two_workers, wait_once},
};

pub const SLOTS: usize = 100;
pub const TIMEOUT: Duration = Duration::from_secs(10);
pub const CALLS: usize = 100_000;
pub const ROUNDS: usize = 41;

pub trait Stack:
    Service<usize, Response = usize, Error: std::fmt::Debug + Send, Future: Send> + Send + 'static
{
}

impl<S> Stack for S where
    S: Service<usize, Response = usize, Error: std::fmt::Debug + Send, Future: Send>
        + Send
        + 'static
{
}

pub async fn work<const WAITS: bool>(n: usize) -> Result<usize, BoxError> {
    if WAITS {
        wait_once().await;
    }
    Ok(black_box(n))
}

/// What `Backoff::default()` does, for tower.
#[derive(Clone, Default)]
pub struct ThreeAttempts(u32);

impl tower::retry::Policy<usize, usize, BoxError> for ThreeAttempts {
    type Future = Sleep;

    fn retry(&mut self, _: &mut usize, outcome: &mut Result<usize, BoxError>) -> Option<Sleep> {
        self.0 += 1;
        (outcome.is_err() && self.0 < 3).then(|| sleep(Duration::from_secs(1 << (self.0 - 1))))
    }

    fn clone_request(&mut self, request: &usize) -> Option<usize> {
        Some(*request)
    }
}

pub fn layers<const WAITS: bool>() -> impl Stack + Clone {
    our_three(service_fn(work::<WAITS>))
}

fn our_three(leaf: impl Stack<Error = BoxError> + Clone) -> impl Stack + Clone {
    ServiceBuilder::new()
        .layer(ThrottleLayer::new(SLOTS))
        .layer(RetryLayer::new(Backoff::default()))
        .layer(TimeoutLayer::new(TIMEOUT))
        .service(leaf)
}

macro_rules! executor {
    ($waits:expr) => {
        Executor::tokio()
            .with_timeout(TIMEOUT)
            .with_retry(Backoff::default())
            .with_throttle(SLOTS)
            .bind(work::<$waits>)
    };
}

fn tower<const WAITS: bool>() -> impl Stack + Clone {
    towers_three(service_fn(work::<WAITS>))
}

pub fn towers_three(leaf: impl Stack<Error = BoxError> + Clone) -> impl Stack + Clone {
    ServiceBuilder::new()
        .concurrency_limit(SLOTS)
        .retry(ThreeAttempts::default())
        .timeout(TIMEOUT)
        .service(leaf)
}

fn resilience() -> impl Stack {
    use tower_resilience::{bulkhead::BulkheadLayer, retry, timelimiter::TimeLimiterLayer};
    ServiceBuilder::new()
        .layer(BulkheadLayer::builder().max_concurrent_calls(SLOTS).build().unwrap())
        .layer(retry::RetryLayer::<usize, usize, _>::builder().max_attempts(3).build())
        .layer(TimeLimiterLayer::builder().timeout_duration(TIMEOUT).build())
        // Its retry needs an error that is `Clone`.
        .service_fn(|n| async move { Ok::<_, Fault>(black_box(n)) })
}

pub fn dyn_executor() -> DynExecutor<BoxError> {
    Executor::tokio()
        .with_timeout(TIMEOUT)
        .with_retry(Backoff::default())
        .with_throttle(SLOTS)
        .into_dyn()
}

async fn through_dyn_executor() {
    let api = dyn_executor();
    for n in 0..CALLS {
        assert_eq!(api.run(move || work::<false>(n)).await.unwrap(), n);
    }
}

async fn by_hand(permits: Arc<Semaphore>) {
    for n in 0..CALLS {
        let _permit = permits.acquire().await.unwrap();
        let attempt = || async { timeout(TIMEOUT, work::<false>(n)).await? };
        let backoff = ExponentialBuilder::default().with_max_times(2);
        assert_eq!(attempt.retry(backoff).await.unwrap(), n);
    }
}

pub async fn call_in_turn(mut stack: impl Stack, calls: usize) {
    for n in 0..calls {
        let ready = stack.ready().await.unwrap();
        assert_eq!(ready.call(n).await.unwrap(), n);
    }
}

pub fn in_turn(runtime: &Runtime, stack: impl Stack) -> f64 {
    time_task(runtime, CALLS, call_in_turn(stack, CALLS))
}

fn contended(runtime: &Runtime, stack: impl Stack + Clone) -> f64 {
    const TASKS: usize = 1000;
    time_main(runtime, CALLS, async {
        let spawn = |_| tokio::spawn(call_in_turn(stack.clone(), CALLS / TASKS));
        for task in (0..TASKS).map(spawn).collect::<Vec<_>>() {
            task.await.unwrap();
        }
    })
}

/// The rows in which one call follows another.
pub fn run_in_turn() {
    use instructions::row;
    let runtime = &two_workers();

    let (ours, peer) =
        (|| in_turn(runtime, layers::<false>()), || in_turn(runtime, tower::<false>()));
    row("stack, ready at once: layers / tower", Some(1.4), ours, peer);
    row(
        "stack, ready at once: bound Executor / tower",
        Some(2.3),
        || in_turn(runtime, executor!(false)),
        peer,
    );
    let erased = || time_task(runtime, CALLS, through_dyn_executor());
    row("stack, ready at once: DynExecutor / tower", None, erased, peer);
    row("stack, ready at once: layers / tower-resilience", None, ours, || {
        in_turn(runtime, resilience())
    });
    let by_hand = || time_task(runtime, CALLS, by_hand(Semaphore::new(SLOTS).into()));
    row("stack, ready at once: layers / semaphore, backon, timeout", None, ours, by_hand);

    // Our futures yield when tokio's budget is spent, which wakes the other worker. tower's do so
    // only over work that spends it, as all that uses a socket or a channel does.
    let spending = service_fn(|n| async move {
        tokio::task::coop::consume_budget().await;
        work::<false>(n).await
    });
    row(
        "stack, ready and spends budget: layers / tower",
        None,
        || in_turn(runtime, our_three(spending)),
        || in_turn(runtime, towers_three(spending)),
    );

    let (ours, peer) =
        (|| in_turn(runtime, layers::<true>()), || in_turn(runtime, tower::<true>()));
    row("stack, waits once: layers / tower", Some(0.95), ours, peer);
    row(
        "stack, waits once: bound Executor / tower",
        Some(1.3),
        || in_turn(runtime, executor!(true)),
        peer,
    );
}

pub fn run_across_threads() {
    let row = |name, at_most| Row { name, rounds: ROUNDS, at_most };
    let all = &two_workers();

    let peer = || contended(all, tower::<true>());
    row("stack, 1,000 tasks on 100 slots: layers / tower", Some(1.0))
        .compare(|| contended(all, layers::<true>()), peer);
    row("stack, 1,000 tasks on 100 slots: bound Executor / tower", None)
        .compare(|| contended(all, executor!(true)), peer);

    let submit = |calls| async move {
        let executor = executor!(false);
        for n in 0..calls {
            assert_eq!(executor.submit(n).await.unwrap(), n);
        }
    };
    let spawn = |calls| async move {
        let stack = tower::<false>();
        for n in 0..calls {
            assert_eq!(tokio::spawn(stack.clone().oneshot(n)).await.unwrap().unwrap(), n);
        }
    };
    row("stack, submit and await in a task / tokio::spawn of tower", Some(1.1))
        .compare(|| time_task(all, CALLS, submit(CALLS)), || time_task(all, CALLS, spawn(CALLS)));
    // From the main future, every call crosses to a worker's thread and back.
    let calls = CALLS / 100;
    row("stack, submit and await from main / tokio::spawn of tower", Some(1.1))
        .compare(|| time_main(all, calls, submit(calls)), || time_main(all, calls, spawn(calls)));
}
