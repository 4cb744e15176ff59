use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::future::join_all;
use taskwright::{
    DynExecutor, Executor, Fault, Promise,
    layer::{AdaptiveLayer, ThrottleLayer},
};
use tokio::time::Instant;

use crate::support::*;

fn limited(layer: &AdaptiveLayer) -> DynExecutor<Oops> {
    Executor::tokio().with_timeout(secs(1)).with_adaptive_limit(layer.clone()).into_dyn()
}

/// Keeps `callers` calls of `latency` going for `span`.
async fn load(api: &DynExecutor<Oops>, callers: usize, latency: Duration, span: Duration) {
    let end = Instant::now() + span;
    let caller = |_| async {
        while Instant::now() < end {
            _ = api.run(|| after(latency, Ok(()))).await;
        }
    };
    join_all((0..callers).map(caller)).await;
}

#[tokio::test(start_paused = true)]
async fn it_begins_at_twenty_and_queues_the_rest_up_to_the_queue_limit() {
    let api = limited(&AdaptiveLayer::new(1..=200).queue_limit(1));
    let outcomes = join_all((0..22).map(|_| timed(api.submit(|| after(ms(10), Ok(1)))))).await;
    let last = [(Ok(1), ms(10)), (Ok(1), ms(20)), (fault(Fault::Rejected), ms(0))];
    assert_eq!(outcomes[19..], last);
    assert_eq!([1..=5, 50..=60].map(|range| AdaptiveLayer::new(range).limit()), [5, 50]);
}

#[tokio::test(start_paused = true)]
async fn it_can_begin_at_a_known_limit() {
    let api = limited(&AdaptiveLayer::new(1..=200).initial_limit(40));
    let calls = join_all((0..40).map(|_| api.submit(|| after(ms(10), Ok(1)))));
    assert_eq!(timed(calls).await.1, ms(10));
    assert!(panic_of(|| AdaptiveLayer::new(1..=9).initial_limit(10)).contains("1..=9, got 10"));
}

#[tokio::test(start_paused = true)]
async fn when_every_call_times_out_the_limit_falls_to_its_floor_and_then_recovers() {
    let layer = AdaptiveLayer::new(3..=40);
    let api = limited(&layer);
    load(&api, 50, secs(5), secs(60)).await;
    assert_eq!(layer.limit(), 3);
    load(&api, 50, ms(100), secs(20)).await;
    assert_eq!(layer.limit(), 40);
}

#[tokio::test(start_paused = true)]
async fn hours_of_light_load_do_not_raise_the_limit() {
    let layer = AdaptiveLayer::new(1..=200);
    let api = limited(&layer);
    let mut highest = 0;
    for _ in 0..3 * 60 {
        load(&api, 2, ms(900), secs(60)).await;
        highest = highest.max(layer.limit());
    }
    assert_eq!(highest, 20);
}

#[tokio::test(start_paused = true)]
async fn rare_errors_under_light_load_do_not_wear_the_limit_away() {
    let layer = AdaptiveLayer::new(1..=200);
    let api = limited(&layer);
    for _ in 0..30 {
        api.run(never).await.unwrap_err();
        load(&api, 1, ms(100), secs(100)).await;
    }
    assert_eq!(layer.limit(), 20);
}

#[tokio::test(start_paused = true)]
async fn stray_errors_do_not_hold_back_a_busy_client() {
    let (layer, calls) = (AdaptiveLayer::new(1..=200), Count::default());
    let api = limited(&layer);
    let one_in_twenty = || async {
        after(ms(100), ()).await;
        if calls.hit() % 20 == 0 { Err(Oops::Task(500)) } else { Ok(()) }
    };
    let caller = |_| async {
        for _ in 0..300 {
            _ = api.run(one_in_twenty).await;
        }
    };
    let (_, took) = timed(join_all((0..60).map(caller))).await;
    assert!(took <= ms(30_300), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_straggler_in_an_outage_does_not_keep_the_limit_down_after_it() {
    let layer = AdaptiveLayer::new(1..=200);
    let api = limited(&layer);
    for _ in 0..5 {
        load(&api, 50, secs(5), secs(10)).await;
        api.run(|| async { Ok(()) }).await.unwrap();
    }
    load(&api, 50, ms(100), secs(3)).await;
    assert!(layer.limit() >= 50, "{}", layer.limit());
}

/// Makes 3,000 calls, 50 a second, each of which takes `latency(n)`. Gives how many were shed.
async fn shed_of(api: &DynExecutor<Oops>, latency: fn(u32) -> Duration) -> usize {
    let mut calls = Vec::new();
    for n in 0..3000 {
        calls.push(api.submit(move || after(latency(n), Ok(1))));
        after(ms(20), ()).await;
    }
    join_all(calls).await.into_iter().filter(|outcome| *outcome == fault(Fault::Rejected)).count()
}

fn shedding() -> DynExecutor<Oops> {
    limited(&AdaptiveLayer::new(1..=400).shed(ms(50), ms(500)))
}

#[tokio::test(start_paused = true)]
async fn one_dead_host_among_four_does_not_starve_the_others() {
    let api = shedding();
    assert_eq!(shed_of(&api, |_| ms(100)).await, 0);
    let one_dead = |n| if n % 4 == 0 { secs(3600) } else { ms(100) };
    let (first_minute, second) = (shed_of(&api, one_dead).await, shed_of(&api, one_dead).await);
    assert!(first_minute < 60 && second == 0, "{first_minute}, {second}");
}

#[tokio::test(start_paused = true)]
async fn errors_in_thin_traffic_do_not_hold_back_the_next_busy_time() {
    for errors_until in [60, 90, 120] {
        let api = shedding();
        for n in 0..errors_until {
            _ = api
                .run(|| after(ms(100), if n % 2 == 0 { Err(Oops::Task(1)) } else { Ok(1) }))
                .await;
        }
        after(secs(3600), ()).await;
        assert_eq!(shed_of(&api, |_| ms(100)).await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn it_defends_a_server_under_a_deadline_with_no_timeout() {
    let layer = AdaptiveLayer::new(1..=500).shed(ms(100), secs(1));
    let api =
        Executor::tokio().with_adaptive_limit(layer).with_deadline(secs(1)).into_dyn::<Oops>();
    // It does 20 calls a second, abandoned ones too, and gets 40.
    let (free_at, mut calls) = (Arc::new(Mutex::new(Instant::now())), Vec::new());
    for _ in 0..4000 {
        let free_at = Arc::clone(&free_at);
        calls.push(api.submit(move || {
            let mut free_at = free_at.lock().unwrap();
            *free_at = Instant::now().max(*free_at) + ms(50);
            after(*free_at + ms(150) - Instant::now(), Ok(1))
        }));
        after(ms(25), ()).await;
    }
    let served = join_all(calls).await[2000..].iter().filter(|outcome| outcome.is_ok()).count();
    assert!(served > 900, "{served} of 1,000");
}

#[tokio::test(start_paused = true)]
async fn thin_traffic_raises_a_limit_that_errors_had_lowered() {
    let layer = AdaptiveLayer::new(1..=200);
    let api = limited(&layer);
    load(&api, 3, secs(5), secs(60)).await;
    assert_eq!(layer.limit(), 1);
    load(&api, 3, ms(900), secs(30)).await;
    assert!(layer.limit() >= 3, "{}", layer.limit());
}

#[tokio::test(start_paused = true)]
async fn calls_that_fail_together_cut_the_limit_once() {
    let layer = AdaptiveLayer::new(1..=200).when(|error: &Oops| *error == Oops::Task(503));
    let api = Executor::tokio().with_adaptive_limit(layer.clone());
    for (code, limit) in [(404, 20), (503, 18), (503, 16)] {
        join_all(
            (0..10).map(|_| api.run(move || after(ms(10), Outcome::<()>::Err(Oops::Task(code))))),
        )
        .await;
        assert_eq!(layer.limit(), limit);
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_are_dropped_refused_or_out_of_deadline_change_nothing() {
    let layer = AdaptiveLayer::new(1..=200);
    let full = Executor::tokio()
        .with_throttle(ThrottleLayer::new(0).queue_limit(0))
        .with_adaptive_limit(layer.clone());
    assert_eq!(full.run(never).await, fault(Fault::Rejected));
    let api = limited(&layer);
    assert_eq!(api.run(never).within(ms(5)).await, fault(Fault::TimedOut));
    assert_eq!(taskwright::deadline::scope(secs(1), api.run(never)).await, fault(Fault::TimedOut));
    assert_eq!(layer.limit(), 20);
}

#[test]
fn a_range_without_meaning_panics() {
    assert!(panic_of(|| AdaptiveLayer::new(0..=5)).contains("got 0..=5"));
    let (low, high) = (5, 4);
    assert!(panic_of(|| AdaptiveLayer::new(low..=high)).contains("got 5..=4"));
}
