//! One suite, run over every base under every order of layers.

use std::{path::PathBuf, time::Duration};

use taskwright::{
    Backoff, BoxExecutor, Executor, Fault, Options, Promise,
    layer::{
        AdaptiveLayer, BreakerLayer, HedgeLayer, PollDescriptor, PollLayer, RateLimitLayer,
        ThrottleLayer,
    },
};
use tokio::time::sleep;
use tower::service_fn;

use crate::support::*;

/// A request that every base can run. It is steered through files, which processes share too.
#[derive(Clone)]
#[cfg_attr(feature = "process", derive(serde::Serialize, serde::Deserialize))]
pub enum Script {
    Give(u32),
    Fail(u32),
    Panic,
    /// Writes `started` in the folder, and gives 1 once `released` is there.
    Hold(PathBuf),
}

impl Script {
    /// `None` until it is released.
    fn step(&self) -> Option<Outcome> {
        match self {
            Self::Give(value) => Some(Ok(*value)),
            Self::Fail(code) => Some(Err(Oops::Task(*code))),
            Self::Panic => panic!("scripted"),
            Self::Hold(folder) => {
                let is_gone = std::fs::write(folder.join("started"), "").is_err();
                (is_gone || folder.join("released").exists()).then_some(Ok(1))
            }
        }
    }

    pub fn block(self) -> Outcome {
        loop {
            match self.step() {
                Some(outcome) => return outcome,
                None => std::thread::sleep(ms(1)),
            }
        }
    }

    async fn run(self) -> Outcome {
        loop {
            match self.step() {
                Some(outcome) => return outcome,
                None => sleep(ms(1)).await,
            }
        }
    }
}

/// The test's side of a `Script::Hold`.
pub struct Held(tempfile::TempDir);

impl Held {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn script(&self) -> Script {
        Script::Hold(self.0.path().to_owned())
    }

    pub fn has_started(&self) -> bool {
        self.0.path().join("started").exists()
    }

    pub async fn started(&self) {
        eventually("the script starts", || self.has_started()).await;
    }

    pub fn release(&self) {
        std::fs::write(self.0.path().join("released"), "").unwrap();
    }
}

type Stack = BoxExecutor<Script, u32, Oops>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Layer {
    Map,
    TryMap,
    FlatMap,
    Rescue,
    Timeout,
    Retry,
    /// With a limit of 1.
    Throttle,
    Cancel,
    Keyed,
    Rate,
    Deadline,
    Adaptive,
    Breaker,
    Hedge,
    Poll,
    Foreign,
    Monitor,
}
use Layer::*;

const ORDERS: &[&[Layer]] = &[
    &[],
    &[Map, TryMap],
    &[FlatMap, Rescue],
    &[Timeout, Retry],
    &[Retry, Timeout],
    &[Retry, Throttle],
    &[Throttle, Retry],
    &[Timeout, Retry, Throttle],
    &[Throttle, Timeout, Cancel],
    &[Cancel, Retry, Throttle],
    &[Timeout, Rate, Keyed, Retry, Deadline],
    &[Timeout, Adaptive, Breaker, Hedge, Retry, Monitor],
    &[Hedge, Retry, Breaker, Adaptive, Throttle],
    &[Poll],
    &[Throttle, Poll, Retry, Timeout],
    &[Foreign, Retry, Foreign, Throttle],
    &[
        Map, Retry, Throttle, Timeout, FlatMap, Poll, Rescue, Foreign, TryMap, Throttle, Retry,
        Map, Timeout, Poll, FlatMap, Cancel, Throttle, Timeout, Map,
    ],
];

fn wrap(stack: Stack, layer: &Layer) -> Stack {
    let hand_back = |batch: Vec<PollDescriptor<u32, u32, Oops>>| async move {
        batch.iter().for_each(|call| call.yield_result(*call.result()));
        Ok(None)
    };
    match layer {
        Monitor => stack.with_monitor().boxed(),
        Map => stack.with_map(|value: u32| value).boxed(),
        TryMap => stack.with_try_map(Ok).boxed(),
        FlatMap => stack.with_flat_map(|value: u32| after(ms(1), Ok(value))).boxed(),
        Rescue => stack.with_rescue(|error: Oops| after(ms(1), Err(error))).boxed(),
        Timeout => stack.with_timeout(secs(600)).boxed(),
        Retry => stack.with_retry(Backoff::default().max_attempts(2).sleep(ms(1))).boxed(),
        Throttle => stack.with_throttle(1).boxed(),
        Keyed => stack
            .with_throttle(ThrottleLayer::new(4).per_key(1))
            .with_options(|_: &Script| Options::new().key(1))
            .boxed(),
        Deadline => stack.with_deadline(secs(600)).boxed(),
        Rate => stack.with_rate_limit(RateLimitLayer::new(500, secs(1))).boxed(),
        Adaptive => {
            stack.with_adaptive_limit(AdaptiveLayer::new(4..=50).shed(secs(600), secs(600))).boxed()
        }
        Breaker => stack.with_breaker(BreakerLayer::new().failure_ratio(1.0)).boxed(),
        Hedge => stack.with_hedge(HedgeLayer::after(ms(1))).boxed(),
        Cancel => stack.with_cancel_on_shutdown().boxed(),
        Poll => stack.with_poll(PollLayer::new(hand_back).interval(Duration::ZERO)).boxed(),
        Foreign => stack.layer(tower::limit::ConcurrencyLimitLayer::new(4)).boxed(),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Runs {
    /// Inside `submit`, so a script cannot be held.
    Inline,
    OnThread,
    Interruptibly,
}

pub async fn run_suite(runs: Runs, base: impl Fn() -> Stack) {
    assert!(ORDERS.iter().any(|order| order.len() >= 19));
    for order in ORDERS {
        println!("layers, innermost first: {order:?}");
        let stack = || order.iter().fold(base(), wrap);
        let checks = async {
            outcomes_arrive_unchanged(stack()).await;
            work_cancelled_in_a_queue_never_runs(stack()).await;
            if runs != Runs::Inline {
                running_work_is_stopped(stack(), runs).await;
                shutdown_ends_accepted_work(stack(), order).await;
            }
            Ok::<_, Fault>(())
        };
        checks.within(secs(120)).await.unwrap();
    }
}

async fn outcomes_arrive_unchanged(stack: Stack) {
    assert_eq!(stack.submit(Script::Give(7)).await, Ok(7));
    assert_eq!(stack.submit(Script::Fail(3)).await, Err(Oops::Task(3)));
    assert_eq!(stack.submit(Script::Panic).await, panicked("scripted"));
    assert_eq!(tower::Service::call(&mut stack.clone(), Script::Give(8)).await, Ok(8));
    let many = Promise::collect((0..10).map(|n| stack.submit(Script::Give(n))));
    assert_eq!(many.await, Ok((0..10).collect()));

    let mut finished = stack.submit(Script::Give(9));
    eventually("it ends", || finished.is_defined()).await;
    assert!(!finished.cancel().await);
    assert_eq!(finished.await, Ok(9));

    stack.shutdown().await;
    assert_eq!(stack.submit(Script::Give(1)).await, fault(Fault::Closed));
    assert_eq!(
        tower::Service::call(&mut stack.clone(), Script::Give(1)).await,
        fault(Fault::Closed)
    );
}

async fn work_cancelled_in_a_queue_never_runs(stack: Stack) {
    let throttle = ThrottleLayer::new(0);
    let (stack, held) = (stack.with_throttle(throttle.clone()), Held::new());
    let [mut cancelled, aborted, dropped] = [(); 3].map(|()| stack.submit(held.script()));
    let last = stack.submit(Script::Give(2));
    assert!(cancelled.cancel().await);
    aborted.abort();
    drop(dropped);
    throttle.set_limit(1);
    assert_eq!(last.await, Ok(2));
    assert_eq!(cancelled.await, fault(Fault::Cancelled));
    assert_eq!(aborted.await, fault(Fault::Cancelled));
    stack.shutdown().await;
    assert!(!held.has_started());
}

async fn running_work_is_stopped(stack: Stack, runs: Runs) {
    let held = Held::new();
    let mut asked = stack.submit(held.script());
    held.started().await;
    assert_eq!(asked.cancel().await, runs != Runs::OnThread);
    held.release();
    assert_eq!(asked.await, if runs == Runs::OnThread { Ok(1) } else { fault(Fault::Cancelled) });

    let held = Held::new();
    let aborted = stack.submit(held.script());
    held.started().await;
    aborted.abort();
    assert_eq!(aborted.await, fault(Fault::Cancelled));
    assert_eq!(stack.submit(Script::Give(4)).await, Ok(4), "no slot may leak");
    held.release();
    stack.shutdown().await;
}

async fn shutdown_ends_accepted_work(stack: Stack, order: &[Layer]) {
    let held = Held::new();
    let handles = [stack.submit(held.script()), stack.submit(held.script())];
    held.started().await;
    let mut shutdown = Box::pin(stack.shutdown());
    assert!(order.contains(&Cancel) || poll_once(&mut shutdown).is_pending());
    assert_eq!(stack.submit(Script::Give(1)).await, fault(Fault::Closed));
    held.release();
    shutdown.await;
    for handle in handles {
        assert!(handle.is_defined());
        assert_eq!(
            handle.await,
            if order.contains(&Cancel) { fault(Fault::Cancelled) } else { Ok(1) }
        );
    }
}

#[tokio::test]
async fn on_tokio() {
    run_suite(Runs::Interruptibly, || Executor::tokio().bind(Script::run).boxed()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_tokio_with_many_threads() {
    run_suite(Runs::Interruptibly, || Executor::tokio().bind(Script::run).boxed()).await;
}

#[tokio::test]
async fn on_sync() {
    run_suite(Runs::Inline, || Executor::sync().bind(Script::block).boxed()).await;
}

#[tokio::test]
async fn on_sync_with_a_future() {
    run_suite(Runs::Interruptibly, || Executor::sync().flat_bind(Script::run).boxed()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_a_thread_pool() {
    run_suite(Runs::OnThread, || Executor::thread_pool(2).bind(Script::block).boxed()).await;
}

#[tokio::test]
async fn on_an_unbounded_thread_pool() {
    run_suite(Runs::OnThread, || Executor::unbounded_thread_pool().bind(Script::block).boxed())
        .await;
}

#[tokio::test]
async fn on_a_tower_service() {
    run_suite(Runs::Interruptibly, || Executor::from_service(service_fn(Script::run)).boxed())
        .await;
}
