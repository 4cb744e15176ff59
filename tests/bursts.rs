//! The memory of a burst is given back, even while one of its calls or jobs stays.

#[path = "../examples/support/mod.rs"]
mod support;

use std::{
    alloc::System,
    future::pending,
    pin::Pin,
    sync::{Mutex, PoisonError, mpsc},
    task::{Context, Waker},
    time::Duration,
};

use futures::future::BoxFuture;
use reqwest::{Request, Response};
use reqwest_middleware::{ClientBuilder, Next};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use taskwright::{
    Executor, Fault, Promise, Scheduler,
    http::ClientPolicy,
    layer::{PollDescriptor, PollLayer, RateLimitLayer, ThrottleLayer},
};
use tokio::time::sleep;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const BURST: u32 = 200_000;
const SECOND: Duration = Duration::from_secs(1);

fn bytes_in_use() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated - stats.bytes_deallocated
}

#[track_caller]
fn assert_little_stays<T>(burst: impl Future<Output = T>) {
    assert_stays_below(512, burst);
}

/// Measures while what `burst` gives is still alive.
#[track_caller]
fn assert_stays_below<T>(max_kib: usize, burst: impl Future<Output = T>) {
    // The allocator counts for the whole process.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let (runtime, before) = (runtime.unwrap(), bytes_in_use());
    let _alive = runtime.block_on(tokio::task::unconstrained(burst));
    let kib = bytes_in_use().saturating_sub(before) / 1024;
    assert!(kib < max_kib, "{kib} KiB stay");
}

/// Makes a burst of futures that wait, and drops all but the last.
async fn last_of_burst<F: Future>(make: impl Fn(u32) -> F) -> Pin<Box<F>> {
    let waiting = |n| {
        let mut future = Box::pin(make(n));
        assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        future
    };
    Vec::from_iter((0..BURST).map(waiting)).pop().unwrap()
}

fn never() -> impl Future<Output = Result<u32, Fault>> {
    pending()
}

async fn jobs_beside_a_long_one(scheduler: Scheduler, long_one: u32) -> Scheduler {
    for n in 0..BURST {
        let job = async move {
            if n == long_one {
                pending::<()>().await;
            }
        };
        scheduler.job().key(n).try_spawn(job).unwrap();
    }
    sleep(SECOND).await;
    assert_eq!(scheduler.len(), 1);
    scheduler
}

#[test]
fn a_scheduler_gives_memory_back_beside_one_long_job() {
    for long_one in [0, BURST - 1] {
        let scheduler = Scheduler::builder().limit(100).pending_limit(None).build();
        assert_little_stays(jobs_beside_a_long_one(scheduler, long_one));
    }
}

#[test]
fn a_scheduler_with_no_limit_gives_back_the_memory_of_keys_and_ready_jobs() {
    let scheduler = Scheduler::builder().limit(None).limit_per_key(1).build();
    assert_little_stays(jobs_beside_a_long_one(scheduler, BURST - 1));
}

#[test]
fn a_throttle_gives_back_the_memory_of_calls_and_keys() {
    let executor = Executor::tokio().with_throttle(ThrottleLayer::new(100).per_key(1));
    assert_little_stays(last_of_burst(|n| executor.task().key(n).run(never)));
}

#[test]
fn a_rate_limit_gives_back_the_memory_of_its_queue() {
    let executor = Executor::tokio().with_rate_limit(RateLimitLayer::new(1, SECOND));
    assert_little_stays(last_of_burst(|_| executor.run(never)));
}

#[test]
fn pauses_that_are_over_and_settings_that_were_reset_take_no_memory() {
    let (rate, throttle) =
        (RateLimitLayer::new(1, SECOND).per_key(), ThrottleLayer::new(1).per_key(1));
    let executor = Executor::tokio().with_rate_limit(rate.clone());
    assert_little_stays(async {
        let (paused, set) = (0..50_000, 50_000..100_000);
        paused.for_each(|key| rate.for_key(key).pause(SECOND));
        for key in set.clone() {
            rate.for_key(key).set_rate(2, SECOND);
            throttle.for_key(key).set_limit(2);
        }
        for key in set {
            rate.for_key(key).reset();
            throttle.for_key(key).reset();
        }
        sleep(SECOND).await;
        executor.run(|| async { Ok::<_, Fault>(()) }).await.unwrap();
    });
}

#[test]
fn a_pool_gives_back_the_memory_of_its_queue() {
    let (pool, (_release, released)) = (Executor::thread_pool(1), mpsc::channel::<()>());
    pool.submit(move || released.recv().map_err(|_| Fault::Closed)).detach();
    assert_little_stays(last_of_burst(|_| pool.run(|| Ok::<_, Fault>(()))));
}

#[test]
fn a_poll_layer_gives_back_the_memory_of_its_tickets() {
    let layer = PollLayer::new(async |_: Vec<PollDescriptor<u32, u32, Fault>>| Ok(None));
    let executor = Executor::tokio().with_poll(layer);
    assert_little_stays(last_of_burst(|n| executor.run(move || async move { Ok::<_, Fault>(n) })));
}

#[test]
fn a_shared_promise_gives_back_the_memory_of_its_waiters() {
    let shared = never().share();
    assert_little_stays(last_of_burst(|_| shared.clone()));
}

#[test]
fn a_client_policy_forgets_idle_hosts() {
    fn answer<'a>(
        _: Request,
        _: &'a mut http::Extensions,
        _: Next<'a>,
    ) -> BoxFuture<'a, reqwest_middleware::Result<Response>> {
        Box::pin(async { Ok(http::Response::new("").into()) })
    }
    // The hosts take tens of megabytes. Its tables keep room for a few thousand entries.
    assert_stays_below(2048, async {
        let policy = ClientPolicy::default();
        let http = ClientBuilder::new(support::loopback_client().unwrap())
            .with(policy)
            .with(answer)
            .build();
        let get = async |port| http.get(format!("http://127.0.0.1:{port}/")).send().await.unwrap();
        for port in 1..20_000 {
            get(port).await;
        }
        sleep(61 * SECOND).await;
        get(1).await;
        http
    });
}
