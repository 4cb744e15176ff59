use std::{convert::Infallible, task::Poll};

use axum::{Router, body::Body, error_handling::HandleErrorLayer, http, routing::get};
use taskwright::{
    Error, Executor, Fault, Promise,
    layer::{LiftLayer, ThrottleLayer},
};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};

use crate::support::*;

/// Notes each request as it starts, and gives it back at once.
fn echo(
    throttle: &ThrottleLayer,
    started: &Log<u32>,
) -> impl Service<u32, Response = u32, Error = Oops, Future: Unpin> + use<> {
    let started = started.clone();
    throttle.layer(service_fn(move |n| {
        started.push(n);
        std::future::ready(Ok(n))
    }))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 8)]
async fn the_peak_is_exactly_the_limit() {
    let peak = Peak::default();
    let inside = peak.clone();
    let executor = Executor::tokio().with_throttle(3).bind(move |n: u32| {
        let peak = inside.clone();
        async move {
            let _inside = peak.enter();
            while peak.get() < 3 {
                tokio::task::yield_now().await;
            }
            tokio::task::yield_now().await;
            Outcome::Ok(n)
        }
    });
    Promise::join((0..1000).map(|n| executor.submit(n))).await.unwrap();
    assert_eq!(peak.get(), 3);
}

#[test]
fn the_queue_is_in_order_of_call_not_of_first_poll() {
    let started = Log::new();
    let mut service = echo(&ThrottleLayer::new(1), &started);
    let mut calls: Vec<_> = (0..4).map(|n| service.call(n)).collect();
    for n in 0..4 {
        assert!(calls[1..].iter_mut().rev().all(|call| poll_once(call).is_pending()));
        assert_eq!(poll_once(&mut calls.remove(0)), Poll::Ready(Ok(n)));
    }
    assert_eq!(started.get(), [0, 1, 2, 3]);
}

#[test]
fn a_slot_is_freed_when_the_call_finishes_not_when_its_future_is_dropped() {
    let mut service = echo(&ThrottleLayer::new(1), &Log::new());
    let (mut first, mut second) = (service.call(1), service.call(2));
    assert_eq!(poll_once(&mut first), Poll::Ready(Ok(1)));
    assert_eq!(poll_once(&mut second), Poll::Ready(Ok(2)));
}

#[test]
fn a_slot_handed_to_a_call_that_is_dropped_passes_to_the_next() {
    let started = Log::new();
    let mut service = echo(&ThrottleLayer::new(1), &started);
    let [first, second, mut third] = [1, 2, 3].map(|n| service.call(n));
    drop(first);
    assert!(poll_once(&mut third).is_pending());
    drop(second);
    assert_eq!(poll_once(&mut third), Poll::Ready(Ok(3)));
    assert_eq!(started.get(), [1, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_queued_call_that_times_out_frees_its_place_and_never_runs() {
    let (throttle, started) = (ThrottleLayer::new(0).queue_limit(1), Log::new());
    let mut service = echo(&throttle, &started);
    let queued = service.call(1).within(secs(1));
    assert_eq!(service.call(2).await, fault(Fault::Rejected));
    assert_eq!(queued.await, fault(Fault::TimedOut));
    let next = service.call(3);
    throttle.set_limit(1);
    assert_eq!((next.await, started.get()), (Ok(3), vec![3]));
}

#[tokio::test(start_paused = true)]
async fn dropping_a_handle_frees_its_place_at_once() {
    let executor = Executor::tokio().with_throttle(ThrottleLayer::new(1).queue_limit(1));
    let (running, queued) = (executor.submit(never), executor.submit(never));
    drop(queued);
    let next = executor.submit(|| async { Outcome::Ok(1) });
    drop(running);
    assert_eq!(next.await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_new_limit_takes_effect_at_once_and_interrupts_nothing() {
    let throttle = ThrottleLayer::new(1);
    let executor = Executor::tokio().with_throttle(throttle.clone());
    let began = tokio::time::Instant::now();
    let second_of_end = |seconds| {
        executor.submit(move || {
            after(secs(seconds), Outcome::Ok(())).map(move |()| began.elapsed().as_secs())
        })
    };
    let ends = [1, 2, 3, 1, 1].map(second_of_end);
    throttle.set_limit(3);
    throttle.set_limit(1);
    assert_eq!(throttle.limit(), Some(1));
    assert_eq!(Promise::collect(ends).await, Ok(vec![1, 2, 3, 4, 5]));

    throttle.set_limit(None);
    assert_eq!(Promise::collect([1; 50].map(second_of_end)).await, Ok(vec![6; 50]));
    throttle.set_limit(usize::MAX);
    assert_eq!(second_of_end(1).await, Ok(7));
}

#[tokio::test(start_paused = true)]
async fn readiness_reserves_nothing() {
    let throttle = ThrottleLayer::new(1).queue_limit(0);
    let (mut idle, mut busy) = (echo(&throttle, &Log::new()), echo(&throttle, &Log::new()));
    idle.ready().await.unwrap();
    assert_eq!(busy.call(1).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn one_layer_on_two_axum_routes_is_one_limit() {
    let peak = Peak::default();
    let inside = peak.clone();
    let handler = get(async move || {
        let _inside = inside.enter();
        after(secs(1), "done").await
    });
    let layers = ServiceBuilder::new()
        .layer(HandleErrorLayer::new(async |_: Error<Infallible>| {
            http::StatusCode::SERVICE_UNAVAILABLE
        }))
        .layer(ThrottleLayer::new(2))
        .layer(LiftLayer::new());
    let router = Router::new().route("/a", handler.clone()).route("/b", handler).layer(layers);
    let request =
        |path| router.clone().oneshot(http::Request::get(path).body(Body::empty()).unwrap());
    let (responses, took) =
        timed(Promise::collect(["/a", "/b", "/a", "/b", "/a", "/b"].map(request))).await;
    assert!(responses.unwrap().iter().all(|response| response.status().is_success()));
    assert_eq!((peak.get(), took), (2, secs(3)));
}

#[tokio::test(start_paused = true)]
async fn queued_calls_that_time_out_together_never_run() {
    let started = Count::default();
    let counted = started.clone();
    let executor = Executor::tokio().with_throttle(1).with_timeout(secs(1)).bind(move |()| {
        counted.hit();
        never()
    });
    let outcomes =
        taskwright::promise::collect_outcomes([(); 20].map(|()| executor.submit(()))).await;
    assert_eq!((outcomes, started.get()), (vec![fault(Fault::TimedOut); 20], 1));
}

#[tokio::test(start_paused = true)]
async fn a_call_held_back_by_a_deadline_that_only_borrowed_it_still_runs() {
    let throttle = ThrottleLayer::new(0);
    let mut call = Promise::collect([echo(&throttle, &Log::new()).call(1)]);
    let mut bounded = Box::pin((&mut call).within(secs(1)));
    assert!(poll_once(&mut bounded).is_pending());
    after(secs(2), ()).await;
    throttle.set_limit(1);
    assert_eq!(bounded.await, fault(Fault::TimedOut));
    assert_eq!(call.within(secs(1)).await, Ok(vec![1]));
}

#[test]
fn clones_share_the_queue_but_not_its_limit() {
    let patient = ThrottleLayer::new(0);
    let mut strict = echo(&patient.clone().queue_limit(1), &Log::new());
    let mut queued = [1, 2].map(|n| echo(&patient, &Log::new()).call(n));
    assert!(poll_once(&mut queued[1]).is_pending());
    assert_eq!(poll_once(&mut strict.call(3)), Poll::Ready(fault(Fault::Rejected)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_queued_call_that_blocks_inside_an_expired_timeout_still_ends() {
    let task = Executor::tokio().with_timeout(ms(200)).submit(|| async {
        tokio::task::yield_now().await;
        let throttle = ThrottleLayer::new(0);
        let queued = echo(&throttle, &Log::new()).call(1);
        std::thread::sleep(ms(200));
        throttle.set_limit(1);
        tokio::task::block_in_place(|| queued.blocking_get())
    });
    eventually("it ends", || task.is_defined()).await;
}

#[tokio::test(start_paused = true)]
async fn the_timeouts_of_other_readers_do_not_fail_a_shared_call() {
    async fn check<F: Future<Output = Outcome> + Clone + Send + 'static>(
        throttle: ThrottleLayer,
        call: F,
    ) {
        let readers = [(); 2].map(|()| tokio::spawn(call.clone().within(secs(1))));
        settle().await;
        tokio::time::advance(secs(1)).now_or_never();
        throttle.set_limit(1);
        Promise::join(readers).await.unwrap();
        assert_eq!(call.await, Ok(1));
    }
    use futures::FutureExt;
    let queued = |throttle| Executor::tokio().with_throttle(throttle).call(|| async { Ok(1) });
    let [ours, theirs] = [0, 0].map(ThrottleLayer::new);
    check(ours.clone(), queued(ours).share()).await;
    check(theirs.clone(), queued(theirs).shared()).await;
}

#[tokio::test(start_paused = true)]
async fn calls_that_outlast_a_burst_keep_their_places_through_the_next() {
    let (throttle, started) = (ThrottleLayer::new(0), Log::new());
    let executor = Executor::tokio().with_throttle(throttle.clone());
    let call = |n: u32| {
        let started = started.clone();
        (n, executor.run(move || std::future::ready(Outcome::Ok((started.push(n), n).1))))
    };
    let mut calls = Vec::new();
    for burst in [0..10_000, 10_000..15_000, 15_000..35_000] {
        calls.extend(burst.map(call));
        calls.retain(|(n, _)| n % 997 < 2);
    }
    let (numbers, calls): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
    throttle.set_limit(1);
    Promise::join(calls.into_iter().rev()).await.unwrap();
    assert_eq!((started.get(), throttle.snapshot().running()), (numbers, Some(0)));
}
