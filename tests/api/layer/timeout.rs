use std::{
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use taskwright::{Backoff, Executor, Fault, layer::TimeoutLayer};
use tower::{Layer, Service, service_fn};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_clock_starts_at_the_call_and_expiry_drops_the_work() {
    let dropped = Count::default();
    let mut service = TimeoutLayer::new(secs(5)).layer(service_fn(|()| dropped.never()));
    let mut call = Box::pin(service.call(()));
    after(secs(3), ()).await;
    assert_eq!(timed(&mut call).await, (fault(Fault::TimedOut), secs(2)));
    assert_eq!(dropped.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_ready_outcome_wins_over_a_deadline_that_has_passed() {
    let executor = Executor::tokio().with_timeout(secs(1));
    assert_eq!(executor.submit(|| after(secs(1), Outcome::Ok(1))).await, Ok(1));
    let late = executor.clone().call(|| async { Outcome::Ok(2) });
    after(secs(5), ()).await;
    assert_eq!(late.await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_huge_timeout_means_never() {
    for timeout in [Duration::MAX, secs(u64::MAX / 2), secs(u64::MAX / 4)] {
        let executor = Executor::tokio().with_timeout(timeout);
        assert_eq!(executor.submit(|| after(secs(86_400 * 365), Outcome::Ok(1))).await, Ok(1));
    }
}

#[tokio::test(start_paused = true)]
async fn it_covers_queueing_and_back_off_inside_it() {
    let queueing = Executor::tokio().with_throttle(0).with_timeout(secs(2));
    assert_eq!(timed(queueing.submit(never)).await, (fault(Fault::TimedOut), secs(2)));
    let backing_off = Executor::sync().with_retry(Backoff::default()).with_timeout(secs(2));
    let failing = backing_off.submit(|| Outcome::<u32>::Err(Oops::Task(1)));
    assert_eq!(timed(failing).await, (fault(Fault::TimedOut), secs(2)));
}

#[tokio::test(start_paused = true)]
async fn each_deadline_is_exact_whatever_calls_came_before() {
    for (before, timeout) in [(10, 3), (3, 10), (5, 5), (2, 2)] {
        let earlier = Executor::tokio().with_timeout(secs(before));
        assert_eq!(earlier.submit(|| after(secs(1), Outcome::Ok(1))).await, Ok(1));
        let expired = Executor::tokio().with_timeout(secs(timeout)).submit(never);
        assert_eq!(timed(expired).await, (fault(Fault::TimedOut), secs(timeout)));
    }
}

#[tokio::test]
async fn work_that_always_spends_its_budget_still_times_out() {
    let busy = Executor::tokio().with_timeout(ms(10)).submit(|| async {
        while std::hint::black_box(true) {
            tokio::task::coop::consume_budget().await;
        }
        Outcome::Ok(1)
    });
    assert_eq!(busy.await, fault(Fault::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_has_ended_does_not_move_the_paused_clock() {
    let executor = Executor::tokio().with_timeout(secs(60));
    assert_eq!(executor.submit(|| after(secs(1), Outcome::Ok(1))).await, Ok(1));
    let (sender, from_a_thread) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| (std::thread::sleep(ms(20)), sender.send(())));
    assert_eq!(timed(from_a_thread).await, (Ok(()), ms(0)));
}

#[tokio::test(flavor = "multi_thread")]
async fn spare_timers_keep_at_most_one_finished_task_on_a_thread() {
    struct Task;
    impl std::task::Wake for Task {
        fn wake(self: Arc<Self>) {}
    }

    let executor = Executor::tokio().with_timeout(secs(3600));
    let tasks = [(); 50].map(|()| Arc::new(Task));
    let mut calls = tasks.each_ref().map(|task| {
        let call = executor.run(|| async { Outcome::Ok((tokio::task::yield_now().await, 1).1) });
        (Box::pin(tokio::task::unconstrained(call)), Waker::from(Arc::clone(task)))
    });
    for expected in [Poll::Pending, Poll::Ready(Ok(1))] {
        for (call, waker) in &mut calls {
            assert_eq!(call.as_mut().poll(&mut Context::from_waker(waker)), expected);
        }
    }
    drop(calls);
    assert_eq!(tasks.iter().filter(|task| Arc::strong_count(task) > 1).count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spare_timer_fires_for_the_same_task_and_for_another() {
    let executor = Executor::tokio().with_timeout(ms(5));
    let waits_once = || async { Outcome::Ok((tokio::task::yield_now().await, 1).1) };
    for idle in [ms(0), ms(2), ms(10)] {
        _ = executor.run(waits_once).await;
        after(idle, ()).await;
        assert_eq!(executor.run(never).await, fault(Fault::TimedOut));
        _ = executor.run(waits_once).await;
        let with_own_waker = futures::stream::FuturesUnordered::from_iter([executor.run(never)]);
        assert_eq!(
            futures::StreamExt::collect::<Vec<_>>(with_own_waker).await,
            [fault(Fault::TimedOut)]
        );
    }
}
