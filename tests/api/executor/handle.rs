use taskwright::{Backoff, Executor, Fault, Promise, layer::ThrottleLayer};
use tower::Service;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn state_queries_never_wait() {
    let executor = Executor::tokio();
    let good = executor.submit(|| after(secs(1), Outcome::Ok(1)));
    let bad = executor.submit(|| after(secs(1), Outcome::<u32>::Err(Oops::Task(1))));
    assert_eq!((good.is_defined(), good.is_success(), good.is_failure()), (false, None, None));
    after(secs(2), ()).await;
    assert_eq!(
        (good.is_defined(), good.is_success(), good.is_failure()),
        (true, Some(true), Some(false))
    );
    assert_eq!(
        (bad.is_defined(), bad.is_success(), bad.is_failure()),
        (true, Some(false), Some(true))
    );
}

#[tokio::test(start_paused = true)]
async fn dropping_drops_the_work_at_once_and_ends_its_task() {
    let dropped = Count::default();
    let work = dropped.never();
    let handle = Executor::tokio().submit(|| work);
    settle().await;
    drop(handle);
    assert_eq!(dropped.get(), 1);
    settle().await;
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn work_aborted_before_its_first_poll_never_runs() {
    let runs = Count::default();
    let counted = runs.clone();
    let handle = Executor::tokio().submit(move || after(ms(1), Outcome::Ok(counted.hit())));
    handle.abort();
    assert_eq!(handle.await, fault(Fault::Cancelled));
    settle().await;
    assert_eq!(runs.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn aborting_does_not_replace_an_outcome() {
    let handle = Executor::sync().submit(|| Outcome::<u32>::Err(Oops::Task(5)));
    handle.abort();
    assert_eq!(handle.await, Err(Oops::Task(5)));
}

#[tokio::test(start_paused = true)]
async fn a_panic_while_work_is_dropped_leaks_no_slot() {
    let executor = Executor::tokio().with_throttle(1);
    let handle = executor.submit(|| async {
        let _bomb = OnDrop(|| panic!("in drop"));
        never().await
    });
    settle().await;
    drop(handle);
    assert_eq!(executor.submit(|| async { Outcome::Ok(1) }).await, Ok(1));
    executor.shutdown().await;
}

#[tokio::test(start_paused = true)]
async fn a_detached_failure_is_logged_once_before_shutdown_returns() {
    let events = Events::capture();
    let executor = Executor::tokio();
    executor.submit(|| after(secs(1), Outcome::<u32>::Err(Oops::Task(41)))).detach();
    executor.submit(|| after(secs(2), Outcome::Ok(1))).detach();
    Executor::sync().submit(|| Outcome::<u32>::Err(Oops::Task(42))).detach();
    assert_eq!(timed(executor.shutdown()).await.1, secs(2));
    events.assert_count(1, &["ERROR", "Task(41)"]);
    events.assert_count(1, &["ERROR", "Task(42)"]);
    events.assert_count(2, &["ERROR"]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_in_back_off_makes_no_further_attempt() {
    let attempts = Count::default();
    let counted = attempts.clone();
    let executor = Executor::tokio().with_retry(Backoff::default());
    let mut handle = executor
        .submit(move || async move { Outcome::<u32>::Err(Oops::Task(counted.hit() as u32)) });
    settle().await;
    assert!(handle.cancel().await);
    after(secs(10), ()).await;
    assert_eq!((handle.await, attempts.get()), (fault(Fault::Cancelled), 1));
}

#[tokio::test]
async fn a_refused_cancel_gives_the_real_outcome_and_ends_retrying() {
    let holder = Holder::new();
    let executor = Executor::thread_pool(1).with_retry(Backoff::default().sleep(secs(3600)));
    let mut running = executor.submit(holder.task(Err(Oops::Task(1))));
    let mut queued = executor.submit(holder.task(Ok(2)));
    holder.holds(1).await;
    assert!(!running.cancel().await);
    assert!(!running.cancel().await);
    assert!(queued.cancel().await);
    drop(holder);
    assert_eq!(running.await, Err(Oops::Task(1)));
    assert_eq!(queued.await, fault(Fault::Cancelled));
}

#[test]
fn a_proxy_waits_on_first_use_from_many_threads() {
    let throttle = ThrottleLayer::new(0);
    let pool = Executor::thread_pool(1).with_throttle(throttle.clone());
    let word = pool.submit(|| Outcome::Ok("word".to_owned())).proxy();
    std::thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(|| word.len()));
        throttle.set_limit(1);
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [4; 3]);
    });

    let failed = pool.submit(|| Outcome::<String>::Err(Oops::Task(9))).proxy();
    assert_eq!(failed.try_get(), Err(&Oops::Task(9)));
    assert!(panic_of(|| failed.len()).contains("Task(9)"));
}

#[tokio::test]
async fn blocking_inside_async_code_panics_with_the_remedy() {
    let proxy = never().spawn().proxy();
    for message in [
        panic_of(|| never().blocking_get()),
        panic_of(|| never().blocking_get_or(1, secs(1))),
        panic_of(|| proxy.try_get().is_ok()),
    ] {
        assert!(message.contains("inside async code; `.await`"), "{message}");
    }
    let on_a_blocking_thread =
        tokio::task::spawn_blocking(|| after(ms(1), Outcome::Ok(1)).blocking_get());
    assert_eq!(on_a_blocking_thread.await.unwrap(), Ok(1));
}

#[tokio::test]
async fn a_refusal_by_one_part_of_the_work_leaves_the_other_parts_running() {
    let (pool, holder) = (Executor::thread_pool(1), Holder::new());
    let hold = holder.task(Ok(1));
    let fan_out = tower::service_fn(move |()| {
        pool.clone().call(hold.clone()).zip(pool.clone().call(|| Ok(2)))
    });
    let mut both = Executor::from_service(fan_out).submit(());
    holder.holds(1).await;
    tokio::task::yield_now().await;
    assert!(!both.cancel().await);
    drop(holder);
    assert_eq!(both.await, Ok((1, 2)));
}

#[test]
fn a_handle_may_be_dropped_as_its_thread_exits() {
    thread_local!(static KEPT: std::cell::Cell<Option<taskwright::Handle<u32, Oops>>> = const { std::cell::Cell::new(None) });
    let dropped = Count::default();
    let work = dropped.never();
    let keeper = std::thread::spawn(|| {
        // Made before tokio's own thread-local, and so destroyed after it.
        KEPT.set(None);
        KEPT.set(Some(work.spawn()));
        std::thread::sleep(ms(20));
    });
    keeper.join().unwrap();
    block_until("it is dropped", || dropped.get() == 1);
}

#[tokio::test]
async fn calls_that_a_task_awaits_are_dropped_with_it_unasked() {
    let (mut pool, holder) = (Executor::thread_pool(3), Holder::new());
    let [a, b, c] = [(); 3].map(|()| pool.call(holder.task(Ok(1))));
    let c = std::sync::Mutex::new(Some(c));
    let continued = Executor::sync().with_flat_map(move |()| c.lock().unwrap().take().unwrap());
    let handles = [a.spawn(), Executor::tokio().submit(|| b), continued.submit(|| Ok(()))];
    holder.holds(3).await;
    tokio::task::yield_now().await;
    for mut handle in handles {
        assert!(handle.cancel().await);
    }
}
