use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use futures::future::BoxFuture;
use taskwright::{Backoff, Executor, Fault, Handle, Promise, Scheduler, promise};
use tracing::{Instrument, Span, Subscriber, info_span, span};
use tracing_subscriber::{Layer, layer::Context, prelude::*, registry};

use crate::support::*;

fn current_span() -> Outcome<Option<&'static str>> {
    Ok(Span::current().metadata().map(tracing::Metadata::name))
}

#[tokio::test(start_paused = true)]
async fn a_third_attempt_after_a_queue_runs_in_the_submitters_span() {
    let (events, attempts) = (Events::capture(), Count::default());
    let executor = Executor::named("web")
        .tokio()
        .with_timeout(secs(1))
        .with_retry(Backoff::default())
        .with_throttle(1);
    executor.submit(|| after(ms(1), Outcome::Ok(()))).detach();
    let task = async move || {
        if attempts.hit() < 3 { std::future::pending().await } else { current_span() }
    };
    assert_eq!(
        info_span!("submitter").in_scope(|| executor.submit(task)).await,
        Ok(Some("submitter"))
    );
    executor.shutdown().await;
    events.assert_count(2, &["timed out"]);
    events.assert_count(1, &["retrying", "executor=\"web\"", "attempt=2", "delay=2s"]);
    events.assert_count(1, &["shutting down", "executor=\"web\"", "unfinished=0"]);
}

#[tokio::test(start_paused = true)]
async fn a_queued_job_runs_in_its_own_spawners_span() {
    let (_events, scheduler) = (Events::capture(), Scheduler::builder().limit(1).build());
    let job =
        || scheduler.try_spawn(async { (after(secs(1), ()).await, current_span()).1 }).unwrap();
    let jobs = [info_span!("first").in_scope(job), job(), info_span!("third").in_scope(job)];
    assert_eq!(Promise::collect(jobs).await, Ok(vec![Some("first"), None, Some("third")]));
    assert_eq!(
        info_span!("spawner").in_scope(|| async { current_span() }.spawn()).await,
        Ok(Some("spawner"))
    );
}

/// Alone, because a pool's thread sees only the global subscriber.
#[test]
fn a_pool_thread_runs_each_attempt_in_the_submitters_span() {
    if std::env::var_os("GLOBAL").is_none() {
        return run_alone(
            "spans::a_pool_thread_runs_each_attempt_in_the_submitters_span",
            "GLOBAL",
            "1",
        );
    }
    tracing::subscriber::set_global_default(tracing_subscriber::registry()).unwrap();
    let (pool, seen) =
        (Executor::thread_pool(1).with_retry(Backoff::default().sleep(ms(1))), Log::new());
    let log = seen.clone();
    let task = move || Outcome::<()>::Err((log.push(current_span()), Oops::Task(1)).1);
    info_span!("submitter").in_scope(|| pool.submit(task)).blocking_get().unwrap_err();
    assert_eq!(seen.get(), vec![Ok(Some("submitter")); 3]);
    assert_eq!(pool.submit(current_span).blocking_get(), Ok(None));
}

/// Counts open spans.
#[derive(Clone, Default)]
struct Open(Peak, Arc<Mutex<HashMap<span::Id, Box<dyn Send>>>>);

impl Open {
    fn now(&self) -> usize {
        self.1.lock().unwrap().len()
    }
}

impl<S: Subscriber> Layer<S> for Open {
    fn on_new_span(&self, _: &span::Attributes<'_>, id: &span::Id, _: Context<'_, S>) {
        self.1.lock().unwrap().insert(id.clone(), Box::new(self.0.enter()));
    }

    fn on_close(&self, id: span::Id, _: Context<'_, S>) {
        self.1.lock().unwrap().remove(&id);
    }
}

type Work = BoxFuture<'static, Outcome<()>>;

/// Opens a span as `#[instrument]` does, and starts its successor inside it.
fn relay(left: usize, ended: Count, start: Arc<dyn Fn(Work) + Send + Sync>) -> Work {
    Box::pin(async move {
        info_span!("step").in_scope(|| match left {
            0 => _ = ended.hit(),
            _ => start(relay(left - 1, ended, Arc::clone(&start))),
        });
        Ok(())
    })
}

/// A call keeps its span until its runtime has seen it end, and a pool's threads can run any
/// distance ahead of that. So each of these waits for the end of the one before.
fn starter_on_pool() -> impl Fn(Work) + Send + Sync {
    let latest = Mutex::new(None::<Handle<(), Oops>>);
    move |work| {
        let mut latest = latest.lock().unwrap();
        let before = latest.take();
        *latest = Some(promise::call(move || {
            before.map_or(Ok(()), Promise::blocking_get)?;
            futures::executor::block_on(work)
        }));
    }
}

#[tokio::test]
async fn open_spans_stay_bounded_when_work_starts_its_own_successor() {
    if std::env::var_os("GLOBAL").is_none() {
        let test = "spans::open_spans_stay_bounded_when_work_starts_its_own_successor";
        return run_alone(test, "GLOBAL", "1");
    }
    let open = Open::default();
    registry().with(open.clone()).init();
    let (scheduler, executor) = (Scheduler::new(), Executor::tokio());
    let starters: [Arc<dyn Fn(Work) + Send + Sync>; 4] = [
        Arc::new(move |work| drop(scheduler.try_spawn(work))),
        Arc::new(move |work| executor.submit(|| work).detach()),
        Arc::new(|work| work.spawn().detach()),
        Arc::new(starter_on_pool()),
    ];
    for (start, length) in starters.into_iter().zip([20_000, 20_000, 20_000, 1000]) {
        let ended = Count::default();
        start(relay(length, ended.clone(), Arc::clone(&start)));
        while ended.get() == 0 {
            tokio::task::yield_now().await;
        }
        eventually("all are closed", || open.now() == 0).await;
        assert!(open.0.get() <= 40, "{} spans were open at once", open.0.get());
    }
}

#[tokio::test]
async fn successors_that_open_no_span_all_run_in_the_first_spawners() {
    fn relay(
        left: usize,
        scheduler: Scheduler,
    ) -> BoxFuture<'static, Outcome<Option<&'static str>>> {
        Box::pin(async move {
            if left == 0 {
                current_span()
            } else {
                scheduler.spawn(relay(left - 1, scheduler.clone())).await?.await
            }
        })
    }
    let (_events, scheduler) = (Events::capture(), Scheduler::new());
    assert_eq!(relay(90, scheduler).instrument(info_span!("first")).await, Ok(Some("first")));
}

#[tokio::test]
async fn a_span_closes_with_its_work_though_the_handle_is_kept() {
    let (_events, open) = (Events::capture(), Open::default());
    let _installed = registry().with(open.clone()).set_default();
    let (scheduler, pool) = (Scheduler::builder().limit(2).build(), Executor::thread_pool(1));
    let kept = info_span!("spawner").in_scope(|| {
        let jobs =
            [Ok(1), Err(Oops::Task(1))].map(|outcome| scheduler.try_spawn(async { outcome }));
        (jobs, scheduler.try_spawn(never()).unwrap(), pool.submit(|| Outcome::Ok(1)))
    });
    kept.1.close().await.unwrap();
    scheduler.wait_and_close(secs(60)).await.unwrap();
    let _refused = info_span!("late").in_scope(|| scheduler.shield(never()));
    eventually("the closure ends", || kept.2.is_defined()).await;
    assert_eq!(open.now(), 0);
}

/// Panics in every callback once it is armed.
#[derive(Clone, Default)]
struct Broken(Count);

impl Broken {
    fn fail(&self) {
        assert_eq!(self.0.get(), 0, "a broken subscriber");
    }
}

impl<S: Subscriber> Layer<S> for Broken {
    fn on_exit(&self, _: &span::Id, _: Context<'_, S>) {
        self.fail();
    }

    fn on_close(&self, _: span::Id, _: Context<'_, S>) {
        self.fail();
    }

    fn on_event(&self, _: &tracing::Event<'_>, _: Context<'_, S>) {
        self.fail();
    }
}

#[tokio::test]
async fn a_subscriber_that_panics_costs_no_work() {
    let (_events, broken) = (Events::capture(), Broken::default());
    let _installed = registry().with(broken.clone()).set_default();
    let (scheduler, holder) = (Scheduler::builder().limit(0).build(), Holder::new());
    let pool = Executor::thread_pool(1).with_retry(Backoff::default().sleep(ms(0)));
    let held = pool.submit(holder.task(Ok(0)));
    let in_own_span = |n| {
        let _entered = info_span!("spawner").entered();
        drop(scheduler.try_spawn(async { Outcome::<()>::Err(Oops::Task(0)) }));
        let job = scheduler.try_spawn(async move { Outcome::Ok(n) }).unwrap();
        job.zip(pool.submit(move || Outcome::<u32>::Err(Oops::Task(n))).handle(|_| 1))
    };
    let all = Promise::collect((0..20).map(in_own_span));
    broken.0.hit();
    scheduler.set_limit(1);
    drop(holder);
    assert_eq!(all.within(secs(10)).await, Ok((0..20).map(|n| (n, 1)).collect()));
    assert_eq!(held.await, Ok(0));
    assert_eq!(scheduler.wait_and_close(secs(10)).await, Ok(()));
    assert_eq!(pool.shutdown_timeout(secs(10)).await, Ok::<_, Fault>(()));
}

#[test]
fn the_span_of_a_scoped_subscriber_closes_there_beside_a_global_one() {
    if std::env::var_os("GLOBAL").is_none() {
        let test = "spans::the_span_of_a_scoped_subscriber_closes_there_beside_a_global_one";
        return run_alone(test, "GLOBAL", "1");
    }
    registry().init();
    let (scheduler, open, runs) =
        (Scheduler::builder().limit(0).build(), Open::default(), Count::default());
    tracing::subscriber::with_default(registry().with(open.clone()), || {
        let _outer = info_span!("outer").entered();
        info_span!("inner").in_scope(|| scheduler.try_spawn(async {})).unwrap();
    });
    for runs in vec![runs.clone(); 20] {
        scheduler.try_spawn(async move { _ = runs.hit() }).unwrap();
    }
    scheduler.set_limit(1);
    assert_eq!(scheduler.wait_and_close(secs(10)).blocking_get(), Ok(()));
    assert_eq!((runs.get(), open.now()), (20, 0));
}
