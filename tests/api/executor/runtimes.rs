use taskwright::{Backoff, Executor, Fault, Promise, layer::PollLayer};
use tokio::runtime::{Builder, Handle, Runtime};

use crate::support::*;

async fn runtime_id() -> Outcome<tokio::runtime::Id> {
    Ok(Handle::current().id())
}

#[test]
fn a_plain_main_needs_no_runtime() {
    let executor =
        Executor::tokio().with_timeout(ms(5)).with_retry(Backoff::default().sleep(ms(1)));
    assert_eq!(executor.submit(|| async { Outcome::Ok(1) }).blocking_get(), Ok(1));
    assert_eq!(executor.submit(never).blocking_get(), fault(Fault::TimedOut));
    let call = tower::Service::call(&mut executor.clone(), never);
    assert_eq!(futures::executor::block_on(call), fault(Fault::TimedOut));
    assert_eq!(executor.shutdown_timeout(secs(60)).blocking_get(), Ok(()));

    let executor = Executor::sync().with_retry(Backoff::default().sleep(ms(1)));
    assert_eq!(
        executor.submit(|| Outcome::<u32>::Err(Oops::Task(1))).blocking_get(),
        Err(Oops::Task(1))
    );
}

#[test]
fn work_runs_on_the_chosen_runtime_else_the_current_one() {
    let (chosen, current) = (Runtime::new().unwrap(), Runtime::new().unwrap());
    let mut pinned = Executor::tokio().with_runtime(chosen.handle().clone()).with_throttle(1);
    assert_eq!(pinned.submit(runtime_id).blocking_get(), Ok(chosen.handle().id()));
    current.block_on(async {
        assert_eq!(pinned.submit(runtime_id).await, Ok(chosen.handle().id()));
        assert_eq!(tower::Service::call(&mut pinned, runtime_id).await, Ok(chosen.handle().id()));
        assert_eq!(Executor::tokio().submit(runtime_id).await, Ok(current.handle().id()));
    });
}

#[test]
fn a_handle_yields_cancelled_when_its_runtime_shuts_down() {
    let runtime = Runtime::new().unwrap();
    let executor = Executor::tokio().with_runtime(runtime.handle().clone()).with_timeout(secs(600));
    let polling = executor.clone().with_poll(PollLayer::new(|_| async { Ok(None) }));
    let handles = [executor.submit(never), polling.submit(|| async { Ok(()) })];
    runtime.block_on(after(ms(5), ()));
    drop(runtime);
    for handle in handles.into_iter().chain([executor.submit(never)]) {
        assert_eq!(handle.blocking_get(), fault(Fault::Cancelled));
    }
    assert_eq!(executor.shutdown_timeout(secs(60)).blocking_get(), Ok(()));
}

#[test]
fn one_stack_keeps_exact_time_on_one_runtime_after_another() {
    let executor = Executor::tokio().with_timeout(secs(10));
    for _ in 0..3 {
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            assert_eq!(executor.submit(|| after(secs(1), Outcome::Ok(1))).await, Ok(1));
            assert_eq!(timed(executor.submit(never)).await, (fault(Fault::TimedOut), secs(10)));
            assert_eq!(executor.submit(|| after(secs(1), Outcome::Ok(1))).await, Ok(1));
        });
    }
}

#[test]
fn a_destructor_may_submit_while_its_task_is_dropped_outside_a_runtime() {
    let (runtime, local, runs) =
        (Runtime::new().unwrap(), tokio::task::LocalSet::new(), Count::default());
    let counted = runs.clone();
    let clean_up = Executor::tokio().bind(move |()| std::future::ready(Outcome::Ok(counted.hit())));
    let guard = OnDrop(move || clean_up.submit(()).detach());
    local.spawn_local(async move { (never().await, guard).0 });
    local.block_on(&runtime, tokio::task::yield_now());
    drop(local);
    block_until("the clean-up runs", || runs.get() == 1);
}

#[test]
fn work_is_dropped_inside_its_runtime_whoever_aborts_it() {
    let (runtime, seen) = (Builder::new_current_thread().build().unwrap(), Log::new());
    let log = seen.clone();
    let guard = OnDrop(move || log.push(Handle::current().id()));
    drop(
        Executor::tokio()
            .with_runtime(runtime.handle().clone())
            .submit(move || async move { (never().await, guard).0 }),
    );
    assert_eq!(seen.get(), [runtime.handle().id()]);
}

#[test]
fn a_pools_closure_is_inside_the_runtime_of_its_call() {
    let chosen = Runtime::new().unwrap();
    let bounded = |pool: Executor<_>| {
        pool.flat_bind(|()| {
            let timeout = tokio::time::timeout(ms(1), never());
            let id = Handle::current().id();
            async move { Outcome::Ok((timeout.await.is_err(), id)) }
        })
    };
    let (pool, pinned) = (Executor::thread_pool(1), chosen.handle().clone());
    assert!(bounded(pool.clone()).submit(()).blocking_get().unwrap().0);
    let on_chosen = bounded(pool.clone().with_runtime(pinned)).submit(());
    assert_eq!(on_chosen.blocking_get(), Ok((true, chosen.handle().id())));
    for runtime in [chosen, Builder::new_current_thread().enable_time().build().unwrap()] {
        let id = runtime.handle().id();
        runtime.block_on(async {
            assert_eq!(bounded(pool.clone()).submit(()).await, Ok((true, id)));
            let spawned = pool.submit(|| Outcome::Ok(tokio::spawn(runtime_id()))).await;
            assert_eq!(spawned.unwrap().await.unwrap(), Ok(id));
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_pools_closure_does_not_depend_on_a_blocked_current_thread_runtime() {
    after(secs(3600), ()).await;
    let (sender, outcome) = std::sync::mpsc::channel();
    let _handle = Executor::thread_pool(1).submit(move || {
        let nested = Executor::tokio().with_timeout(ms(1)).submit(never);
        let waited = taskwright::promise::wait(ms(1)).flat_map(|()| nested).blocking_get();
        Outcome::Ok(sender.send(waited))
    });
    assert_eq!(outcome.recv_timeout(secs(60)), Ok(fault(Fault::TimedOut)));
}

#[tokio::test(start_paused = true)]
async fn a_future_made_on_a_pool_keeps_its_callers_clock() {
    after(secs(3600), ()).await;
    let bounded = Executor::thread_pool(1).flat_bind(|()| {
        taskwright::promise::wait::<Fault>(ms(1)).blocking_get().unwrap();
        never().within(secs(600))
    });
    let (outcome, took) = timed(bounded.submit(())).await;
    assert!(
        outcome == fault(Fault::TimedOut) && (secs(540)..secs(601)).contains(&took),
        "{took:?}"
    );
}

#[test]
fn a_pools_closure_outlives_the_runtime_of_its_call() {
    let (runtime, holder) = (Builder::new_multi_thread().build().unwrap(), Holder::new());
    let (hold, (sender, outcome)) = (holder.task(Ok(0)), std::sync::mpsc::channel());
    let pool = Executor::thread_pool(1).with_runtime(runtime.handle().clone());
    let _handle = pool.submit(move || {
        hold()?;
        Outcome::Ok(sender.send(Executor::tokio().submit(|| after(ms(1), Ok(1))).blocking_get()))
    });
    futures::executor::block_on(holder.holds(1));
    drop((runtime, holder));
    assert_eq!(outcome.recv(), Ok(Outcome::Ok(1)));
}

#[test]
fn tower_layers_and_calls_that_need_a_runtime_get_one() {
    let mut executor = Executor::tokio()
        .bind(|n: u32| after(ms(1), Ok::<_, taskwright::BoxError>(n)))
        .layer(tower::buffer::BufferLayer::new(8))
        .layer(tower::timeout::TimeoutLayer::new(secs(60)));
    assert_eq!(executor.submit(1).blocking_get().unwrap(), 1);
    assert_eq!(futures::executor::block_on(tower::Service::call(&mut executor, 2)).unwrap(), 2);
}

#[test]
fn polling_and_shutdown_keep_time_on_a_runtime_without_timers() {
    let polls = Count::default();
    let second_time = PollLayer::new(move |batch| {
        batch.iter().filter(|_| polls.hit() > 1).for_each(|call| call.yield_result(7));
        async { Ok(None) }
    });
    Builder::new_current_thread().build().unwrap().block_on(async {
        let executor = Executor::tokio().with_poll(second_time.interval(ms(5)));
        assert_eq!(executor.submit(|| async { Outcome::Ok(1) }).await, Ok(7));
        let _endless = executor.submit(never);
        assert_eq!(executor.shutdown_timeout(ms(1)).await, Err(Fault::TimedOut));
    });
}
