use std::sync::Barrier;

use taskwright::{
    Backoff, BoxExecutor, Executor, Fault, Promise,
    layer::{PollDescriptor, PollLayer},
    promise,
};

use crate::support::*;

type Stack = BoxExecutor<u32, u32, Oops>;

/// Request 0 fails once; 1 is polled for 5 s; 2 holds the only slot for 3 s; 3 queues behind it.
fn three_stages(starts: &Log<u32>, deletes: &Log<u32>, inner: fn(Stack) -> Stack) -> Stack {
    let (starts, deletes, began) = (starts.clone(), deletes.clone(), tokio::time::Instant::now());
    let start = move |n: u32| {
        let is_first = !starts.get().contains(&n);
        starts.push(n);
        after(
            secs(if n == 2 { 3 } else { 0 }),
            if n == 0 && is_first { Err(Oops::Task(0)) } else { Ok(n) },
        )
    };
    let watch = PollLayer::new(move |batch: Vec<PollDescriptor<u32, u32, Oops>>| async move {
        let done = batch.iter().filter(|_| began.elapsed() >= secs(5));
        done.for_each(|task| task.yield_result(*task.result()));
        Ok(None)
    })
    .interval(secs(1))
    .cancel_fn(move |n| {
        let deletes = deletes.clone();
        after(secs(2), Ok(true)).ensure(move || deletes.push(n))
    });
    inner(Executor::tokio().bind(start).with_throttle(1).with_poll(watch).boxed())
}

#[tokio::test(start_paused = true)]
async fn shutdown_drains_calls_in_back_off_in_a_queue_and_being_polled() {
    let (starts, deletes) = (Log::new(), Log::new());
    let stack =
        three_stages(&starts, &deletes, |stack| stack.with_retry(Backoff::default()).boxed());
    let handles = [0, 1, 2, 3].map(|n| stack.submit(n));
    after(ms(500), ()).await;
    assert_eq!(starts.get(), [0, 1, 2]);
    stack.shutdown().await;
    assert!(handles.iter().all(|handle| handle.is_defined()));
    assert_eq!(Promise::collect(handles).await, Ok(vec![0, 1, 2, 3]));
    assert_eq!((starts.get(), deletes.get()), (vec![0, 1, 2, 3, 0], vec![]));
}

#[tokio::test(start_paused = true)]
async fn cancel_on_shutdown_ends_them_all_with_retry_inside_or_outside() {
    let orders: [fn(Stack) -> Stack; 2] = [
        |stack| stack.with_retry(Backoff::default()).with_cancel_on_shutdown().boxed(),
        |stack| stack.with_cancel_on_shutdown().with_retry(Backoff::default()).boxed(),
    ];
    for order in orders {
        let (starts, deletes) = (Log::new(), Log::new());
        let stack = three_stages(&starts, &deletes, order);
        let handles = [0, 1, 2, 3].map(|n| stack.submit(n));
        after(ms(500), ()).await;
        let shutdown = stack.shutdown();
        let (outcomes, took) = timed(promise::collect_outcomes(handles)).await;
        assert_eq!((outcomes, took), (vec![fault(Fault::Cancelled); 4], ms(0)));
        assert_eq!(timed(shutdown).await.1, secs(2), "it waits for the cancel function");
        assert_eq!((starts.get(), deletes.get()), (vec![0, 1, 2], vec![1]));
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_refuses_from_its_call_reaches_the_base_and_every_caller_waits() {
    let base = Executor::tokio();
    let outer = base.clone().with_throttle(1);
    base.submit(|| after(secs(3), Outcome::Ok(1))).detach();
    drop(outer.shutdown());
    assert_eq!(base.submit(never).await, fault(Fault::Closed));
    let (first, second) = tokio::join!(timed(outer.shutdown()), timed(base.shutdown()));
    assert_eq!((first.1, second.1), (secs(3), secs(3)));
    assert_eq!(outer.shutdown_timeout(ms(0)).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn shutdown_timeout_aborts_the_rest_on_time() {
    let mut executor = Executor::tokio().with_throttle(2);
    let quick = executor.submit(|| after(secs(1), Outcome::Ok(1)));
    let called = tokio::spawn(tower::Service::call(&mut executor, never));
    let [running, queued] = [(); 2].map(|()| executor.submit(never));
    assert_eq!(timed(executor.shutdown_timeout(secs(5))).await, (Err(Fault::TimedOut), secs(5)));
    assert_eq!(quick.await, Ok(1));
    for outcome in [called.await.unwrap(), running.await, queued.await] {
        assert_eq!(outcome, fault(Fault::Cancelled));
    }
    assert_eq!(timed(executor.shutdown()).await.1, ms(0));
}

#[tokio::test]
async fn shutdown_waits_for_an_abandoned_closure_on_a_thread() {
    let (pool, holder) = (Executor::thread_pool(1), Holder::new());
    let handle = pool.submit(holder.task(Ok(1)));
    holder.holds(1).await;
    drop(handle);
    assert_eq!(pool.shutdown_timeout(ms(20)).await, Err(Fault::TimedOut));
    drop(holder);
    pool.shutdown().await;
}

#[test]
fn a_stuck_thread_stops_neither_shutdown_timeout_nor_the_process() {
    if std::env::var_os("STUCK").is_none() {
        let test =
            "executor::shutdown::a_stuck_thread_stops_neither_shutdown_timeout_nor_the_process";
        return run_alone(test, "STUCK", "1");
    }
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (pool, holder) = (Executor::thread_pool(1), Holder::new());
        let stuck = pool.submit(holder.task(Ok(1)));
        holder.holds(1).await;
        std::mem::forget(holder);
        assert_eq!(pool.shutdown_timeout(ms(20)).await, Err(Fault::TimedOut));
        assert_eq!(stuck.await, fault(Fault::Cancelled));
    });
}

#[test]
fn a_submit_that_races_shutdown_is_finished_or_closed() {
    for _ in 0..100 {
        let (executor, start, runs) = (Executor::thread_pool(2), Barrier::new(2), Count::default());
        let submit = |_| {
            let runs = runs.clone();
            executor.submit(move || Outcome::Ok(runs.hit()))
        };
        let (handles, ran_by_shutdown) = std::thread::scope(|scope| {
            let submitter = scope.spawn(|| {
                start.wait();
                (0..20).map(submit).collect::<Vec<_>>()
            });
            start.wait();
            futures::executor::block_on(executor.shutdown());
            let ran_by_shutdown = runs.get();
            (submitter.join().unwrap(), ran_by_shutdown)
        });
        let outcomes = futures::executor::block_on(promise::collect_outcomes(handles));
        assert!(outcomes[..ran_by_shutdown].iter().all(Result::is_ok));
        assert!(outcomes[ran_by_shutdown..].iter().all(|outcome| *outcome == fault(Fault::Closed)));
    }
}

#[tokio::test(start_paused = true)]
async fn calls_outlive_a_dropped_executor_and_then_no_task_is_left() {
    let (starts, deletes) = (Log::new(), Log::new());
    let stack =
        three_stages(&starts, &deletes, |stack| stack.with_retry(Backoff::default()).boxed());
    let handles = [0, 1, 2].map(|n| stack.submit(n));
    let late = stack.with_timeout(secs(1)).submit(3);
    assert_eq!(late.await, fault(Fault::TimedOut));
    assert_eq!(Promise::collect(handles).await, Ok(vec![0, 1, 2]));
    settle().await;
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test]
async fn a_call_is_cancelled_though_shutdown_begins_during_its_last_poll() {
    let executor = Executor::tokio().with_cancel_on_shutdown();
    let closing = executor.clone();
    let handle = executor.submit(async move || {
        drop(closing.shutdown());
        Outcome::Ok(1)
    });
    assert_eq!(handle.await, fault(Fault::Cancelled));
}
