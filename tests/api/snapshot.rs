//! What is stuck where.

use taskwright::{
    Backoff, Executor, Fault, Scheduler,
    layer::{
        AdaptiveLayer, BreakerLayer, BreakerState, PollDescriptor, PollLayer, RateLimitLayer,
        ThrottleLayer,
    },
    snapshot::LayerSnapshot,
};

use crate::support::*;

/// The `n`th word of each row.
fn column(table: &str, n: usize) -> Vec<&str> {
    table.lines().skip(2).filter_map(|row| row.split_whitespace().nth(n)).collect()
}

fn counts(layer: &LayerSnapshot) -> [Option<usize>; 3] {
    [layer.limit(), layer.running(), layer.queued()]
}

#[tokio::test(start_paused = true)]
async fn the_warning_of_a_timed_out_shutdown_names_a_deadlocked_throttle_and_its_oldest_waiter() {
    let events = Events::capture();
    let throttle = ThrottleLayer::new(1).per_key(1).named("database");
    let api = Executor::named("api").tokio().with_throttle(throttle).into_dyn();
    let inner = api.clone();
    let outer = api.submit(move || inner.task().key("nested").run(|| async { Ok(1) }));
    after(secs(2), ()).await;
    let _later = api.task().key("later").priority(1).submit(never);

    assert_eq!(api.shutdown_timeout(secs(5)).await, Err(Fault::TimedOut));
    let row = "throttle database  1      1        2       7.0s, key nested";
    events.assert_count(1, &["WARN", "shutdown timed out", row]);
    assert_eq!(outer.await, fault(Fault::Cancelled));
}

#[tokio::test(start_paused = true)]
async fn each_layer_shows_its_own_state_outermost_first() {
    let api = Executor::named("api")
        .tokio()
        .with_rate_limit(RateLimitLayer::new(1, secs(60)).per_key())
        .with_adaptive_limit(AdaptiveLayer::new(3..=3))
        .with_breaker(BreakerLayer::new().consecutive(1).per_key())
        .with_timeout(secs(60));
    api.task().key("dead").run(|| async { Outcome::<()>::Err(Oops::Task(1)) }).await.unwrap_err();
    let _calls = [(); 4].map(|()| api.task().key("busy").submit(never));
    after(ms(1500), ()).await;

    let snapshot = api.snapshot();
    let table = "\
executor api: 4 unfinished
layer       limit  running  queued  oldest waiter   state
timeout
breaker                                             Closed
  key dead                                          Open
  key busy         4                                Closed
adaptive    3      3        1       1.5s
rate_limit                  2       1.5s, key busy
  key busy                  2
tokio";
    assert_eq!(snapshot.to_string(), table);
    let [_, breaker, adaptive, ..] = snapshot.layers() else { panic!("{snapshot}") };
    assert_eq!((adaptive.kind(), adaptive.name()), ("adaptive", "api"));
    assert_eq!(adaptive.oldest_wait(), Some(ms(1500)));
    assert_eq!(breaker.breaker_state(), Some(BreakerState::Closed));
}

#[tokio::test(start_paused = true)]
async fn its_size_is_capped() {
    let api = Executor::tokio().with_throttle(ThrottleLayer::new(None).per_key(1));
    let key = |n: usize| format!("{n}\n{}", "x".repeat(10_000));
    let _calls: Vec<_> =
        (1..=30).flat_map(|n| vec![n; n]).map(|n| api.task().key(key(n)).submit(never)).collect();
    let table = api.snapshot().to_string();
    assert_eq!(column(&table, 1)[1..6], ["30", "29", "28", "27", "26"]);
    assert!(table.len() < 1500 && table.lines().count() == 9, "{table}");

    let scheduler = Scheduler::builder().limit(1).build();
    let jobs = Vec::from_iter((0..1000).map(|_| scheduler.try_spawn(never()).unwrap()));
    let oldest = Vec::from_iter(jobs[..20].iter().map(|job| job.id().to_string()));
    assert_eq!(column(&scheduler.snapshot().to_string(), 0), oldest);
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_is_used_without_an_executor_has_one_too() {
    use tower::{Layer, Service};
    let throttle = ThrottleLayer::new(1).named("http");
    let mut service = throttle.layer(tower::service_fn(|()| never()));
    let _calls = [service.call(()), service.call(())];
    after(secs(2), ()).await;
    let table = "\
layer http
layer     limit  running  queued  oldest waiter  state
throttle  1      1        1       2.0s";
    assert_eq!(throttle.snapshot().to_string(), table);
}

#[test]
fn with_every_thread_blocked_it_names_the_queue_that_is_stuck() {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(2).enable_all().build().unwrap();
    let (_entered, holder) = (runtime.enter(), Holder::new());
    let (pool, scheduler) =
        (Executor::thread_pool(1).with_throttle(3), Scheduler::builder().limit(2).build());
    let _calls = [(); 4].map(|()| pool.submit(holder.task(Ok(1))));
    for _ in 0..3 {
        let block = holder.task(Ok(1));
        scheduler.try_spawn(async { block() }).unwrap();
    }
    futures::executor::block_on(holder.holds(3));

    let layers = Vec::from_iter(pool.snapshot().layers().iter().map(counts));
    assert_eq!(layers, [[3, 3, 1].map(Some), [1, 1, 2].map(Some)]);
    assert_eq!((scheduler.snapshot().active(), scheduler.snapshot().pending()), (2, 1));
    drop(holder);
    block_until("the pool is idle", || counts(&pool.snapshot().layers()[1]) == [1, 0, 0].map(Some));
}

#[tokio::test(start_paused = true)]
async fn a_scheduler_lists_its_jobs_also_in_the_warning_of_a_timed_out_close() {
    let events = Events::capture();
    let jobs = Scheduler::builder().name("mail").limit(1).pending_limit(2).build();
    jobs.job().name("consumer").daemon(|stop| stop.cancelled_owned()).unwrap();
    let line = line!() + 1;
    jobs.job().name("stuck").key("ann").try_spawn(never()).unwrap();
    jobs.job().after(secs(60)).try_spawn(never()).unwrap();
    jobs.try_spawn(never()).unwrap();
    let _waiting = (jobs.spawn(never()), jobs.shield(never()));

    let table = jobs.snapshot().to_string();
    let states = ["Active", "Delayed", "Pending", "Spawning", "Shielded", "Daemon"];
    assert_eq!(
        table.lines().skip(2).zip(states).filter(|(row, state)| row.contains(state)).count(),
        6,
        "{table}"
    );

    assert_eq!(jobs.wait_and_close(secs(1)).await, Err(Fault::TimedOut));
    let counts = "scheduler mail: 1 of 1 active, 2 pending, 1 spawning, 1 shielded\n";
    let row = format!("stuck  ann  Active    {}:{line}:", file!());
    events.assert_count(1, &["WARN", "close timed out", counts, &row]);
}

#[tokio::test(start_paused = true)]
async fn calls_in_back_off_and_tickets_that_are_polled_count_as_queued() {
    let watch = PollLayer::new(|_: Vec<PollDescriptor<u32, u32, Oops>>| async { Ok(None) });
    let api = Executor::tokio().with_retry(Backoff::default().sleep(secs(10))).with_poll(watch);
    let submit = |outcome: Outcome| api.submit(move || std::future::ready(outcome.clone()));
    let waiting = || {
        let snapshot = api.snapshot();
        [0, 1].map(|n| &snapshot.layers()[n]).map(|it| (it.queued(), it.oldest_wait()))
    };
    let mut calls = vec![submit(Err(Oops::Task(1)))];
    after(secs(2), ()).await;
    calls.extend([submit(Err(Oops::Task(1))), submit(Ok(7))]);
    after(secs(1), ()).await;
    assert_eq!(waiting(), [(Some(1), Some(secs(1))), (Some(2), Some(secs(3)))]);
    drop(calls);
    assert_eq!(waiting(), [(Some(0), None); 2]);
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_refuses_new_keys_says_so() {
    let api = Executor::tokio()
        .with_rate_limit(RateLimitLayer::new(1, secs(1)).per_key().max_keys(1))
        .with_breaker(BreakerLayer::new().consecutive(5).per_key().max_keys(1));
    api.task().key(1).run(|| async { Outcome::<()>::Err(Oops::Task(1)) }).await.unwrap_err();
    assert_eq!(api.snapshot().to_string().matches("at max_keys").count(), 2);
    after(secs(3600), ()).await;
    let table = api.snapshot().to_string();
    assert!(
        table.contains("Closed, at max_keys") && table.matches("max_keys").count() == 1,
        "{table}"
    );
}
