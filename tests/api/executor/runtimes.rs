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
