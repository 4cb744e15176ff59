use std::{future::poll_fn, time::Duration};

use futures::FutureExt as _;
use taskwright::{
    Executor, Fault, Handle, Promise, deadline,
    executor::TokioBase,
    layer::{RateLimit, RateLimitLayer},
};
use tokio::time::Instant;

use crate::support::*;

/// Its calls give the millisecond at which they start.
struct Limited {
    executor: Executor<RateLimit<TokioBase>>,
    began: Instant,
}

impl Limited {
    fn new(layer: &RateLimitLayer) -> Self {
        Self { executor: Executor::tokio().with_rate_limit(layer.clone()), began: Instant::now() }
    }

    fn task(&self) -> impl Fn() -> std::future::Ready<Outcome> + use<> {
        let began = self.began;
        move || std::future::ready(Ok(began.elapsed().as_millis() as u32))
    }

    fn submit(&self, calls: usize) -> Vec<Handle<u32, Oops>> {
        (0..calls).map(|_| self.executor.submit(self.task())).collect()
    }

    async fn starts(&self, calls: usize) -> Vec<u32> {
        Promise::collect(self.submit(calls)).await.unwrap()
    }

    fn keyed(&self, key: u32) -> Handle<u32, Oops> {
        self.executor.task().key(key).submit(self.task())
    }
}

fn each_second() -> RateLimitLayer {
    RateLimitLayer::new(1, secs(1))
}

#[tokio::test(start_paused = true)]
async fn after_an_idle_hour_the_burst_goes_at_once_and_the_rest_evenly() {
    let layer = RateLimitLayer::new(1, secs(2)).burst(5);
    Limited::new(&layer).starts(1).await;
    after(secs(3600), ()).await;
    assert_eq!(
        Limited::new(&layer).starts(10).await,
        [0, 0, 0, 0, 0, 2000, 4000, 6000, 8000, 10_000]
    );
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn timers_that_round_up_do_not_lower_the_rate() {
    for calls in [300, 7000] {
        let starts =
            Limited::new(&RateLimitLayer::new(calls, secs(1))).starts(calls as usize + 1).await;
        assert!(starts.is_sorted() && starts.last() == Some(&1000), "{:?}", starts.last());
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_leave_the_queue_cost_nothing() {
    let limited = Limited::new(&each_second());
    let mut calls = limited.submit(103);
    settle().await;
    calls.drain(1..101).for_each(drop);
    assert_eq!(Promise::collect(calls).await, Ok(vec![0, 1000, 2000]));
}

#[tokio::test(start_paused = true)]
async fn a_stall_gives_no_burst_and_keeps_the_order() {
    let limited = Limited::new(&RateLimitLayer::new(10, secs(1)).burst(2));
    let calls = limited.submit(102);
    settle().await;
    tokio::time::advance(ms(4999)).await;
    let expected = [0, 0, 5000].into_iter().chain((5000..).step_by(100)).take(102);
    assert_eq!(Promise::collect(calls).await, Ok(expected.collect()));
}

#[tokio::test(start_paused = true)]
async fn setting_the_rate_in_a_loop_gives_no_burst() {
    let layer = each_second().burst(2);
    let calls = Limited::new(&layer).submit(4);
    for _ in 0..100 {
        layer.set_rate(1000, secs(1));
        layer.set_rate(1, secs(1));
        settle().await;
    }
    assert_eq!(Promise::collect(calls).await, Ok(vec![0, 0, 1000, 2000]));
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_and_a_pause_apply_to_calls_that_wait() {
    let layer = each_second();
    let calls = Limited::new(&layer).submit(5);
    after(ms(500), ()).await;
    layer.set_rate(10, secs(1));
    after(ms(200), ()).await;
    layer.pause(secs(3));
    layer.pause(secs(1));
    assert_eq!(Promise::collect(calls).await, Ok(vec![0, 550, 650, 3700, 3800]));
}

#[tokio::test(start_paused = true)]
async fn calls_that_nobody_polls_stall_no_other_and_keep_their_order() {
    let limited = Limited::new(&each_second());
    let mut idle = [(); 4].map(|()| Box::pin(limited.executor.run(limited.task())));
    assert!(poll_once(&mut idle[1]).is_pending());
    assert_eq!(limited.starts(2).await, [4000, 5000]);
    let later = limited.submit(1);
    let starts = Promise::collect(idle.into_iter().skip(1).rev()).await;
    assert_eq!(
        (starts, Promise::collect(later).await),
        (Ok(vec![8000, 7000, 6000]), Ok(vec![9000]))
    );
}

#[tokio::test(start_paused = true)]
async fn the_highest_priority_gets_the_next_token() {
    let limited = Limited::new(&each_second());
    let submit = |priority| limited.executor.task().priority(priority).submit(limited.task());
    let calls = [-9, 0, -1, 0, 2, 1].map(submit);
    assert_eq!(Promise::collect(calls).await, Ok(vec![0, 3000, 5000, 4000, 1000, 2000]));
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_cannot_fit_the_deadline_ends_at_once_and_costs_nothing() {
    let limited = Limited::new(&each_second());
    let earlier = limited.submit(3);
    let too_late = (fault(Fault::TimedOut), ms(0));
    assert_eq!(
        timed(limited.executor.clone().with_deadline(secs(3)).run(limited.task())).await,
        too_late
    );
    assert_eq!(
        timed(deadline::scope(secs(3), limited.executor.run(limited.task()))).await,
        too_late
    );
    assert_eq!(deadline::scope(ms(3001), limited.executor.run(limited.task())).await, Ok(3000));
    drop(earlier);
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_timeout_has_expired_takes_no_token() {
    let limited = Limited::new(&each_second());
    limited.starts(1).await;
    let timed_out = limited.executor.clone().with_timeout(secs(1)).submit(limited.task());
    assert_eq!((limited.starts(1).await, timed_out.await), (vec![1000], fault(Fault::TimedOut)));
}

#[tokio::test(start_paused = true)]
async fn each_key_has_its_own_rate_and_a_full_queue_refuses_only_those_that_would_wait() {
    let limited = Limited::new(&each_second().per_key().queue_limit(1000));
    let _slow = Vec::from_iter((0..=1000).map(|_| limited.keyed(1)));
    assert_eq!(limited.keyed(1).await, fault(Fault::Rejected));
    assert_eq!(Promise::collect([2, 3].map(|key| limited.keyed(key))).await, Ok(vec![0, 0]));
    assert_eq!(limited.starts(1).await, [0]);
    assert_eq!(limited.executor.run(limited.task()).now_or_never(), Some(fault(Fault::Rejected)));
}

#[tokio::test(start_paused = true)]
async fn a_key_is_forgotten_when_it_owes_no_time_and_no_sooner() {
    let limited = Limited::new(&each_second().per_key().burst(2).max_keys(2));
    Promise::join([1, 1, 2].map(|key| limited.keyed(key))).await.unwrap();
    after(ms(999), ()).await;
    assert_eq!(limited.keyed(3).await, fault(Fault::Rejected));
    after(ms(1), ()).await;
    assert_eq!(limited.keyed(3).await, Ok(1000));
    assert_eq!(Promise::collect([1, 1].map(|key| limited.keyed(key))).await, Ok(vec![1000, 2000]));
}

#[tokio::test(start_paused = true)]
async fn the_end_of_time_means_never() {
    let layer = RateLimitLayer::new(1, Duration::MAX);
    let limited = Limited::new(&layer);
    assert_eq!(limited.starts(1).await, [0]);
    let year = secs(365 * 86_400);
    assert_eq!(Promise::join(limited.submit(3)).within(year).await, fault(Fault::TimedOut));
    let paused = each_second();
    paused.pause(Duration::MAX);
    assert_eq!(
        Promise::join(Limited::new(&paused).submit(3)).within(year).await,
        fault(Fault::TimedOut)
    );
}

#[test]
fn settings_without_meaning_panic() {
    assert!(
        panic_of(|| RateLimitLayer::new(0, secs(1)))
            .contains("at least 1 call in its period, got 0")
    );
    assert!(
        panic_of(|| each_second().set_rate(1, ms(0)))
            .contains("period must be longer than 0, got 0ns")
    );
    assert!(panic_of(|| each_second().burst(0)).contains("burst must be at least 1, got 0"));
    assert!(panic_of(|| each_second().max_keys(0)).contains("max_keys must be at least 1, got 0"));
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_cannot_get_its_token_in_time_leaves_the_real_error() {
    let executor = Executor::tokio()
        .with_rate_limit(each_second())
        .with_retry(taskwright::Backoff::default().forever().sleep(ms(10)))
        .with_deadline(ms(1500));
    let fails = || async { Outcome::<u32>::Err(Oops::Task(503)) };
    assert_eq!(timed(executor.run(fails)).await, (Err(Oops::Task(503)), ms(1020)));
    let never_started = deadline::scope(ms(500), executor.run(fails));
    assert_eq!(timed(never_started).await, (fault(Fault::TimedOut), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_faster_rate_reaches_those_behind_a_call_that_nobody_polls() {
    let rate = RateLimitLayer::new(1, secs(3600));
    let executor = Executor::tokio().with_rate_limit(rate.clone());
    let task = || async { Outcome::Ok(1) };
    assert_eq!(executor.run(task).await, Ok(1));
    let (_unpolled, behind) = (executor.run(task), executor.submit(task));
    settle().await;
    rate.set_rate(10, secs(1));
    let (outcome, took) = timed(behind).await;
    assert!(outcome == Ok(1) && took <= ms(210), "{outcome:?} after {took:?}");
}

#[tokio::test(start_paused = true)]
async fn the_burst_after_a_pause_counts_towards_a_deadline() {
    let rate = each_second().burst(3);
    let limited = Limited::new(&rate);
    rate.pause(secs(1));
    let executor = limited.executor.clone().with_deadline(ms(2500));
    let calls = [(); 5].map(|()| executor.submit(limited.task()));
    let expected = [Ok(1000), Ok(1000), Ok(1000), Ok(2000), fault(Fault::TimedOut)];
    assert_eq!(taskwright::promise::collect_outcomes(calls).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waits_in_a_busy_runtimes_queue_is_not_overtaken() {
    let limited = Limited::new(&RateLimitLayer::new(100, secs(1)));
    limited.starts(1).await;
    // Their tasks are queued in the opposite order, and each poll takes longer than the grace.
    let calls = Vec::from_iter((0..20).map(|_| Box::pin(limited.executor.run(limited.task()))));
    let tasks = calls.into_iter().rev().map(|mut call| {
        tokio::spawn(poll_fn(move |cx| {
            let polled = call.as_mut().poll(cx);
            stall(ms(11));
            polled
        }))
    });
    let mut starts = Promise::collect(tasks).await.unwrap();
    starts.reverse();
    assert!(starts.iter().map(|start| start.clone().unwrap()).is_sorted(), "{starts:?}");
}

#[tokio::test(start_paused = true)]
async fn those_behind_a_call_that_nobody_polls_move_up_when_others_leave() {
    let limited = Limited::new(&each_second());
    limited.starts(1).await;
    let _unpolled = limited.executor.run(limited.task());
    let mut calls = limited.submit(100);
    let _also_unpolled = limited.executor.run(limited.task());
    calls.push(limited.executor.task().priority(-1).submit(limited.task()));
    settle().await;
    calls.drain(..100).for_each(drop);
    assert_eq!(Promise::collect(calls).await, Ok(vec![3000]));
}

#[tokio::test(start_paused = true)]
async fn calls_that_were_passed_over_keep_their_order_however_they_come_back() {
    let limited = Limited::new(&each_second());
    limited.starts(1).await;
    let mut idle = [(); 6].map(|()| Box::pin(limited.executor.run(limited.task())));
    assert_eq!(limited.starts(1).await, [7000]);
    for index in [1, 2, 5, 0, 4, 3] {
        assert!(poll_once(&mut idle[index]).is_pending());
    }
    assert_eq!(Promise::collect(idle).await, Ok(Vec::from_iter((8000..=13_000).step_by(1000))));
}

#[tokio::test(start_paused = true)]
async fn only_calls_that_were_woken_in_vain_are_passed_over() {
    for urgent in 0..4 {
        let limited = Limited::new(&each_second());
        limited.starts(1).await;
        let _unpolled = limited.executor.run(limited.task());
        let calls = limited.submit(5);
        settle().await;
        let submit = |_| limited.executor.task().priority(1).submit(limited.task());
        let _urgent = Vec::from_iter((0..urgent).map(submit));
        let starts = Promise::collect(calls).await.unwrap();
        assert!(starts.is_sorted(), "{starts:?} behind {urgent}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_caller_in_a_loop_reaches_the_rate() {
    for (calls, is_per_key) in [(5000, false), (5000, true), (300, true), (1500, false)] {
        let layer = RateLimitLayer::new(calls, secs(1));
        let limited = Limited::new(&if is_per_key { layer.per_key() } else { layer });
        let mut started = 0;
        while limited.executor.task().key(1).run(limited.task()).await.unwrap() <= 1000 {
            started += 1;
        }
        assert!((calls..=calls + 1).contains(&started), "{started} of {calls}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_timer_gives_no_burst_after_idling() {
    let limited = Limited::new(&RateLimitLayer::new(5000, secs(1)));
    assert_eq!(limited.starts(2).await, [0, 1]);
    after(ms(3), ()).await;
    assert_eq!(limited.starts(2).await, [4, 5]);
}
