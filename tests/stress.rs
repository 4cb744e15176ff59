//! Calls and jobs through mixed stacks on 8 threads, with random errors, panics, drops, timeouts,
//! permits, limit changes and a shutdown midway. One test, since it counts threads and allocations.
//!
//! The full run: `STRESS_ITEMS=1000000 cargo test --release --test stress -- --nocapture`.
//! `STRESS_SEED` picks another plan; the threads' timing is not seeded.

#![cfg(all(feature = "metrics", target_os = "linux"))]

use std::{
    alloc::System,
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures::{TryFutureExt, future::BoxFuture};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use taskwright::{
    Backoff, BoxExecutor, Executor, Fault, Options, Permit, Promise, RetryBudget, Scheduler,
    layer::{
        AdaptiveLayer, BreakerLayer, HedgeLayer, PollDescriptor, PollLayer, RateLimitLayer,
        ThrottleLayer,
    },
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const CLIENTS: usize = 16;
const WINDOW: usize = 32;
const HIGHEST_LIMIT: usize = 24;
const THREADS: usize = 3;
const STACKS: usize = 5;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("planned")]
    Planned,
    #[error(transparent)]
    Fault(#[from] Fault),
}

type Outcome = Result<u64, Failure>;

#[derive(Default)]
struct Books {
    offered: AtomicUsize,
    refused: AtomicUsize,
    /// Requests that nothing holds any longer.
    ended: AtomicUsize,
    job_failures_made: AtomicUsize,
    job_failures_heard: AtomicUsize,
    over_the_limit: AtomicUsize,
    permits_held: AtomicUsize,
    /// For each stack, and last for the scheduler.
    inside: [AtomicUsize; STACKS + 1],
}

struct Request {
    seed: u64,
    target: usize,
    books: Arc<Books>,
}

impl Drop for Request {
    fn drop(&mut self) {
        self.books.ended.fetch_add(1, SeqCst);
    }
}

struct Inside<'a>(&'a AtomicUsize);

impl Drop for Inside<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Request {
    fn enter(&self, limit: usize) -> Inside<'_> {
        let inside = &self.books.inside[self.target];
        self.books
            .over_the_limit
            .fetch_add(usize::from(inside.fetch_add(1, SeqCst) >= limit), SeqCst);
        Inside(inside)
    }

    fn outcome(&self) -> Outcome {
        let roll = self.seed % 100;
        self.books
            .job_failures_made
            .fetch_add(usize::from(self.target == STACKS && roll < 10), SeqCst);
        match roll {
            // Unlike `panic!`, this prints nothing.
            0..2 => std::panic::resume_unwind(Box::new("planned")),
            2..10 => Err(Failure::Planned),
            _ => Ok(self.seed),
        }
    }

    async fn run(self: Arc<Self>) -> Outcome {
        let _inside = self.enter(HIGHEST_LIMIT);
        match self.seed / 100 % 100 {
            0 => tokio::time::sleep(Duration::from_millis(8)).await,
            1..50 => tokio::task::yield_now().await,
            _ => {}
        }
        self.outcome()
    }

    fn block(self: Arc<Self>) -> Outcome {
        let _inside = self.enter(THREADS);
        self.outcome()
    }
}

#[derive(Clone)]
struct World {
    stacks: [BoxExecutor<Arc<Request>, u64, Failure>; STACKS],
    throttles: [ThrottleLayer; 3],
    scheduler: Scheduler,
    books: Arc<Books>,
}

impl World {
    fn new(books: &Arc<Books>) -> Self {
        let throttles = [None, Some(40), None]
            .map(|queue| ThrottleLayer::new(HIGHEST_LIMIT).queue_limit(queue));
        let [a, b, c] = throttles.clone();
        let (retry, timeout) = (Backoff::default().sleep(Duration::ZERO), Duration::from_millis(5));
        let watch = PollLayer::new(|batch: Vec<PollDescriptor<u64, u64, Failure>>| async move {
            let mut rng = Rng::with_seed(*batch[0].result() ^ fastrand::u64(..));
            batch.iter().filter(|_| rng.bool()).for_each(|task| task.yield_result(*task.result()));
            if rng.u8(..) == 0 { Err("planned".into()) } else { Ok(None) }
        });
        let watch = watch
            .interval(Duration::from_millis(1))
            .max_batch(64)
            .cancel_fn(async |ticket| Ok(ticket % 2 == 0));
        let tokio = || Executor::tokio().bind(Request::run);
        let stacks = [
            tokio().with_timeout(timeout).with_retry(retry.clone()).with_throttle(a).boxed(),
            tokio()
                .with_throttle(b)
                .with_cancel_on_shutdown()
                .with_retry(retry.clone().sleep(timeout / 5))
                .with_timeout(timeout * 4)
                .boxed(),
            tokio()
                .with_throttle(c)
                .with_poll(watch)
                .with_retry(retry.clone())
                .with_timeout(timeout * 4)
                .boxed(),
            Executor::thread_pool(THREADS)
                .bind(Request::block)
                .with_map(|n: u64| n)
                .with_retry(retry.clone())
                .with_cancel_on_shutdown()
                .boxed(),
            tokio()
                .with_timeout(timeout)
                .with_rate_limit(
                    RateLimitLayer::new(20_000, Duration::from_secs(1))
                        .burst(4)
                        .per_key()
                        .and(RateLimitLayer::new(200_000, Duration::from_secs(1)).weighted()),
                )
                .with_adaptive_limit(
                    AdaptiveLayer::new(8..=HIGHEST_LIMIT).shed(timeout / 5, timeout),
                )
                .with_breaker(BreakerLayer::new().consecutive(3).pause(timeout).per_key())
                .with_hedge(HedgeLayer::at_percentile(0.5).budget(RetryBudget::new(0.5, 0)))
                .with_retry(retry)
                .with_deadline(timeout * 4)
                .with_monitor()
                .with_options(|request: &Arc<Request>| {
                    let options =
                        Options::new().key(request.seed % 7).cost((request.seed % 5) as u32);
                    options.priority((request.seed % 3) as i32)
                })
                .boxed(),
        ];
        let heard = Arc::clone(books);
        let scheduler = Scheduler::builder()
            .limit(HIGHEST_LIMIT)
            .pending_limit(40)
            .monitor()
            .close_timeout(Duration::from_secs(60))
            .exception_handler(move |_, report| {
                let timed_out =
                    report.error().and_then(|error| error.downcast_ref()) == Some(&Fault::TimedOut);
                heard.job_failures_heard.fetch_add(usize::from(!timed_out), SeqCst);
            });
        Self { stacks, throttles, scheduler: scheduler.build(), books: Arc::clone(books) }
    }

    /// Offers one item. Gives a future that checks its outcome, unless nobody is to wait for it.
    async fn offer(&self, rng: &mut Rng) -> Option<BoxFuture<'static, ()>> {
        let (seed, target, books) = (rng.u64(..), rng.usize(..=STACKS), Arc::clone(&self.books));
        books.offered.fetch_add(1, SeqCst);
        let request = Arc::new(Request { seed, target, books: Arc::clone(&books) });
        let check = move |outcome: &Outcome| match outcome {
            Ok(value) => assert_eq!(*value, seed),
            Err(Failure::Fault(Fault::Closed)) => _ = books.refused.fetch_add(1, SeqCst),
            Err(Failure::Planned | Failure::Fault(Fault::Panicked(_))) if target == STACKS => {
                books.job_failures_heard.fetch_add(1, SeqCst);
            }
            Err(_) => {}
        };
        let Some(stack) = self.stacks.get(target) else {
            let job = self.scheduler.job().timeout(Duration::from_millis(5)).spawn(request.run());
            let job = job.await.inspect_err(|fault| check(&Err(fault.clone().into()))).ok()?;
            match rng.u8(..10) {
                0..3 => return None,
                3 => job.to_ref().close().await.unwrap(),
                _ => {}
            }
            return Some(Box::pin(async move { check(&job.await) }));
        };
        if rng.u8(..10) == 0 {
            return self.offer_with_permit(rng, request, check);
        }
        let mut handle = stack.submit(request);
        match rng.u8(..20) {
            0 => return None,
            1 => return (handle.detach(), None).1,
            2 => handle.abort(),
            3 => _ = handle.cancel().await,
            _ => {}
        }
        Some(Box::pin(async move { check(&handle.await) }))
    }

    /// A permit counts as inside its stack's limit. A task of its own drops it, or is aborted.
    fn offer_with_permit(
        &self,
        rng: &mut Rng,
        request: Arc<Request>,
        check: impl Fn(&Outcome) + Send + 'static,
    ) -> Option<BoxFuture<'static, ()>> {
        let options = Options::new().priority(rng.i32(0..2));
        let held: BoxFuture<Result<Permit, Failure>> = match self.throttles.get(request.target) {
            Some(throttle) if rng.bool() => {
                Box::pin(TryFutureExt::map_err(throttle.acquire(options), |no| {
                    Fault::from(no).into()
                }))
            }
            // The others have no slot to hold, or free it while they poll.
            _ if [2, 3].contains(&request.target) => return None,
            _ => {
                let call = self.stacks[request.target].task().run_holding(Arc::clone(&request));
                Box::pin(call.map_ok(move |(value, permit)| (check(&Ok(value)), permit).1))
            }
        };
        let holder = tokio::spawn(async move {
            if let Ok(_permit) = held.await {
                let _inside = request.enter(HIGHEST_LIMIT);
                request.books.permits_held.fetch_add(1, SeqCst);
                tokio::task::yield_now().await;
            }
        });
        if rng.u8(..5) == 0 {
            holder.abort();
        }
        Some(Box::pin(async { assert!(!holder.await.is_err_and(|error| error.is_panic())) }))
    }

    async fn client(self, mut rng: Rng, items: usize, stop_after: Option<usize>) {
        let mut outstanding = VecDeque::new();
        for item in 0..items {
            outstanding.extend(self.offer(&mut rng).await);
            if outstanding.len() > WINDOW {
                outstanding.pop_front().unwrap().await;
            }
            if rng.u8(..) == 0 {
                let limit = rng.usize(1..=HIGHEST_LIMIT);
                self.throttles.get(rng.usize(..4)).map_or_else(
                    || self.scheduler.set_limit(limit),
                    |throttle| throttle.set_limit(limit),
                );
            }
            if stop_after == Some(item) {
                self.shut_down().await;
            }
        }
        futures::future::join_all(outstanding).await;
    }

    async fn shut_down(&self) {
        let [drains, cancels, aborts, pool, guarded] = &self.stacks;
        let jobs = self.scheduler.wait_and_close(Duration::from_millis(1));
        _ = tokio::join!(
            drains.shutdown(),
            cancels.shutdown(),
            aborts.shutdown_timeout(Duration::ZERO),
            pool.shutdown(),
            guarded.shutdown(),
            jobs
        );
    }
}

fn eventually(what: &str, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "{what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Two worlds take half the items each: one is shut down under its clients, the other is dropped.
fn stress(items: usize, seed: u64, metrics: &PrometheusHandle) {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(8)
        .enable_time()
        .build()
        .unwrap();
    let (mut rng, each) = (Rng::with_seed(seed), items / CLIENTS / 2);
    for stop_after in [Some(each * 9 / 10), None] {
        let books = Arc::new(Books::default());
        let world = World::new(&books);
        let client = |number| {
            runtime.spawn(world.clone().client(
                rng.fork(),
                each,
                stop_after.filter(|_| number == 0),
            ))
        };
        let clients = Promise::join((0..CLIENTS).map(client));
        let throttles = world.throttles.clone();
        drop(world);
        runtime.block_on(clients.lift().within(Duration::from_secs(1200))).unwrap();

        let count = |count: &AtomicUsize| count.load(SeqCst);
        eventually("a task is left", || runtime.metrics().num_alive_tasks() == 0);
        eventually("an item never ended", || count(&books.ended) == count(&books.offered));
        assert_eq!(count(&books.over_the_limit), 0);
        assert!(count(&books.permits_held) > 0);
        assert!(throttles.into_iter().all(|throttle| throttle.snapshot().running() == Some(0)));
        assert_eq!(count(&books.job_failures_heard), count(&books.job_failures_made));
        let is_level = |line: &&str| {
            ["_inprogress{", "_queue{", "_active{", "_pending{"]
                .iter()
                .any(|part| line.contains(part))
        };
        assert!(metrics.render().lines().filter(is_level).count() > 20);
        eventually("a gauge is not 0", || {
            metrics.render().lines().filter(is_level).all(|line| line.ends_with(" 0"))
        });
        println!(
            "{} items ended, {} of them refused; {} job failures heard",
            count(&books.ended),
            count(&books.refused),
            count(&books.job_failures_heard),
        );
    }
}

/// Drains one busy scheduler after another, each at a random moment, while other threads spawn on it.
/// Every job that was accepted has to be finished, cancelled or not started, and counted as that.
fn drain_under_load(items: usize, seed: u64) {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(8).enable_time().build().unwrap();
    let mut rng = Rng::with_seed(seed);
    let mut totals = [0; 3];
    while totals.iter().sum::<usize>() < items / 4 || totals.contains(&0) {
        let counts = runtime.block_on(drain_once(rng.fork()));
        totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
    }
    println!("drained: {totals:?} jobs finished, cancelled and not started");
}

/// Returns how many jobs were finished, cancelled and not started.
async fn drain_once(mut rng: Rng) -> [usize; 3] {
    let builder = Scheduler::builder().limit(rng.usize(1..=HIGHEST_LIMIT)).pending_limit(40);
    let scheduler = builder.close_timeout(Duration::from_secs(60)).build();
    // It is told to stop only at the end, and is cancelled if that leaves it no time.
    let writer = rng
        .bool()
        .then(|| scheduler.job().stop_last().daemon(|stop| stop.cancelled_owned()).unwrap());
    let [begun, finished] = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));
    let spawn_until_closed = |mut rng: Rng| {
        let (scheduler, begun, finished) = (scheduler.clone(), begun.clone(), finished.clone());
        async move {
            let mut jobs = Vec::new();
            loop {
                let (begun, finished, roll) = (begun.clone(), finished.clone(), rng.u8(..20));
                let work = async move {
                    begun.fetch_add(1, SeqCst);
                    match roll {
                        0 => tokio::time::sleep(Duration::from_millis(3)).await,
                        1..10 => tokio::task::yield_now().await,
                        _ => {}
                    }
                    finished.fetch_add(1, SeqCst);
                };
                let job = scheduler.job();
                let spawned = match rng.u8(..8) {
                    0 => job.try_spawn(work).map(Some),
                    1 => job.key(rng.u8(..4)).priority(rng.i32(0..2)).try_spawn_unique(work),
                    2 => job.after(Duration::from_millis(1)).spawn(work).await.map(Some),
                    _ => job.spawn(work).await.map(Some),
                };
                match spawned {
                    Ok(job) => jobs.extend(job),
                    Err(Fault::Closed) => return jobs,
                    Err(fault) => assert_eq!(fault, Fault::Rejected),
                }
            }
        }
    };
    let spawners = [(); 4].map(|()| tokio::spawn(spawn_until_closed(rng.fork())));
    tokio::time::sleep(Duration::from_micros(rng.u64(..4000))).await;
    let drained = scheduler.drain(Duration::from_micros(rng.u64(..3000))).await;

    let (mut values, mut cancellations) = (0, 0);
    for spawner in spawners {
        for job in spawner.await.unwrap() {
            match job.await {
                Ok(()) => values += 1,
                Err(Fault::Cancelled) => cancellations += 1,
                Err(fault) => panic!("{fault}"),
            }
        }
    }
    if let Some(writer) = writer {
        cancellations += usize::from(writer.await.is_err());
    }
    assert_eq!(values, finished.load(SeqCst));
    assert_eq!(cancellations, drained.cancelled() + drained.not_started());
    // A job that has its slot may be cancelled before its first poll.
    assert!(begun.load(SeqCst) - values <= drained.cancelled());
    assert!(drained.cancelled() <= HIGHEST_LIMIT + 1 && drained.not_started() <= 40);
    [values, drained.cancelled(), drained.not_started()]
}

/// Discards a monitor's samples. The exporter allocates for them as values and reasons happen to
/// come, which would look like memory that is left.
struct WithoutMonitors(PrometheusRecorder);

impl Recorder for WithoutMonitors {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        if key.name().starts_with("taskwright_") {
            Counter::noop()
        } else {
            self.0.register_counter(key, metadata)
        }
    }
    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        self.0.register_gauge(key, metadata)
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn nothing_is_lost_and_nothing_is_left() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().expect(name));
    let (items, seed) = (setting("STRESS_ITEMS", 32_000), setting("STRESS_SEED", 1) as u64);
    let recorder = PrometheusBuilder::new().build_recorder();
    let metrics = recorder.handle();
    metrics::set_global_recorder(WithoutMonitors(recorder)).unwrap();
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let live_allocations = || ALLOCATOR.stats().allocations - ALLOCATOR.stats().deallocations;
    // On a thread that ends, and takes its spares with it.
    let run = |items| {
        let both = || {
            stress(items, seed, &metrics);
            drain_under_load(items, seed);
        };
        std::thread::scope(|scope| scope.spawn(both).join().unwrap())
    };

    let threads_before = threads();
    // The first run makes what lasts: the series, and the watchdog's one thread.
    run(6400);
    let allocations_before = live_allocations();
    run(items);
    eventually("a thread is left", || threads() <= threads_before + 1);
    println!("live allocations: {allocations_before} before, {} after", live_allocations());
    eventually("memory is left", || live_allocations() <= allocations_before + 8);
}
