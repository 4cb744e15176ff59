use std::{
    future::{Ready, ready},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    time::Duration,
};

use futures::FutureExt;
use tower::{Layer, Service, service_fn};

use super::{finished, model, race, run_tasks, start};
use crate::{
    Executor, Fault, Handle, Options,
    layer::{AdaptiveLayer, PollDescriptor, PollLayer, RateLimitLayer, ThrottleLayer},
};

fn echo(n: u32) -> Ready<Result<u32, Fault>> {
    ready(Ok(n))
}

fn assert_one_free_slot(service: &mut impl Service<u32, Response = u32>) {
    let (first, second) = (service.call(1), service.call(2));
    assert!(second.now_or_never().is_none(), "a slot was freed twice");
    assert!(first.now_or_never().is_some(), "a slot was leaked");
}

#[test]
fn release_against_cancel_in_the_limit() {
    model(|| {
        let mut service = ThrottleLayer::new(1).layer(service_fn(echo));
        let [holder, cancelled, last] = [0, 1, 2].map(|n| service.call(n));
        let last = start(last);
        run_tasks();
        race(|| drop(holder), || drop(cancelled));
        assert_eq!(finished(&last), Ok(2));
        assert_one_free_slot(&mut service);
    });
}

#[test]
fn release_against_joining_the_line() {
    model(|| {
        let mut service = ThrottleLayer::new(1).layer(service_fn(echo));
        let holder = service.call(0);
        let join = || (start(service.call(1)), run_tasks()).0;
        let ((), joined) = race(|| drop(holder), join);
        assert_eq!(finished(&joined), Ok(1));
        assert_one_free_slot(&mut service);
    });
}

#[test]
fn a_permit_is_dropped_against_acquire_and_try_acquire() {
    model(|| {
        let throttle = ThrottleLayer::new(1);
        let permit = throttle.try_acquire(Options::new()).unwrap();
        let acquire = || {
            let waiting = start(throttle.acquire(Options::new()));
            run_tasks();
            assert!(throttle.try_acquire(Options::new()).is_err(), "the line was overtaken");
            waiting
        };
        let ((), waiting) = race(|| drop(permit), acquire);
        drop(finished(&waiting).unwrap());
        assert_one_free_slot(&mut throttle.layer(service_fn(echo)));
    });
}

#[test]
fn a_slot_on_top_of_an_adaptive_limit_is_freed_against_a_call() {
    model(|| {
        let mut executor =
            Executor::tokio().with_adaptive_limit(AdaptiveLayer::new(1..=1)).bind(echo);
        let held = executor.task().run_holding(0).now_or_never().unwrap().unwrap();
        let call = || (start(executor.run(1)), run_tasks()).0;
        let ((), waiting) = race(|| drop(held), call);
        assert_eq!(finished(&waiting), Ok(1));
        assert_one_free_slot(&mut executor);
    });
}

#[test]
fn submit_against_shutdown() {
    model(|| {
        let (executor, runs) = (Executor::tokio(), Arc::new(AtomicUsize::new(0)));
        let (submitter, counted) = (executor.clone(), Arc::clone(&runs));
        let submit = move || submitter.submit(move || echo(counted.fetch_add(1, SeqCst) as u32));
        let shut_down = || {
            let runs_by_then = start(executor.shutdown().map(move |()| runs.load(SeqCst)));
            run_tasks();
            runs_by_then
        };
        let (handle, runs_by_then) = race(submit, shut_down);
        let ended = (finished(&start(handle)), finished(&runs_by_then));
        assert!(matches!(ended, (Ok(0), 1) | (Err(Fault::Closed), 0)), "{ended:?}");
    });
}

#[test]
fn a_first_wait_against_a_shutdown_that_times_out() {
    model(|| {
        let executor = Executor::tokio();
        let ended = start(executor.submit(std::future::pending::<Result<(), Fault>>));
        let lifecycle = Arc::clone(executor.lifecycle());
        race(run_tasks, || lifecycle.abort());
        assert_eq!(finished(&ended), Err(Fault::Cancelled));
    });
}

#[test]
fn abort_against_the_first_poll_of_a_queued_call() {
    model(|| {
        let (throttle, runs) = (ThrottleLayer::new(0), Arc::new(AtomicUsize::new(0)));
        let counted = Arc::clone(&runs);
        let executor = Executor::tokio().with_throttle(throttle.clone());
        let handle = executor.submit(move || echo(counted.fetch_add(1, SeqCst) as u32));
        race(run_tasks, || (drop(handle), throttle.set_limit(1)));
        run_tasks();
        assert_eq!(runs.load(SeqCst), 0);
    });
}

/// A call that is being polled, its descriptor, and a count of the cancel function's runs.
fn being_polled() -> (Handle<u32, Fault>, PollDescriptor<u32, u32, Fault>, Arc<AtomicUsize>) {
    let ((sender, batches), cancels) = (mpsc::channel(), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&cancels);
    let watch =
        PollLayer::new(move |batch| ready(sender.send(batch).map(|()| None).map_err(Into::into)))
            .cancel_fn(move |_| ready(Ok(counted.fetch_add(1, SeqCst) == 0)));
    let handle = Executor::tokio().with_poll(watch).submit(|| echo(1));
    run_tasks();
    (handle, batches.try_recv().unwrap().remove(0), cancels)
}

#[test]
fn yield_against_cancel_in_the_poll_layer() {
    model(|| {
        let (mut handle, descriptor, cancels) = being_polled();
        let ended = start(async move { (handle.cancel().await, handle.await) });
        race(move || descriptor.yield_result(7), run_tasks);
        let ended = (finished(&ended), cancels.load(SeqCst));
        assert!(
            matches!(ended, ((false, Ok(7)), 0 | 1) | ((true, Err(Fault::Cancelled)), 1)),
            "{ended:?}"
        );
    });
}

#[test]
fn abort_against_the_end_of_the_work() {
    model(|| {
        let (handle, descriptor, cancels) = being_polled();
        let abort = || (handle.abort(), handle.is_success()).1;
        let ((), succeeded) = race(move || (descriptor.yield_result(7), run_tasks()).1, abort);
        let ended = (succeeded, finished(&start(handle)), cancels.load(SeqCst));
        assert!(
            matches!(ended, (Some(true), Ok(7), 0) | (Some(false), Err(Fault::Cancelled), 0 | 1)),
            "{ended:?}"
        );
    });
}

#[test]
fn release_of_a_key_against_joining_its_line() {
    model(|| {
        let executor = Executor::tokio().with_throttle(ThrottleLayer::new(2).per_key(1));
        let keyed = |n| executor.task().key(1).run(move || echo(n));
        let (holder, without_key) = (keyed(0), executor.run(|| echo(0)));
        let join = || (start(keyed(1)), run_tasks()).0;
        let ((), joined) = race(|| drop((without_key, holder)), join);
        assert_eq!(finished(&joined), Ok(1));
        let [first, second] = [2, 3].map(keyed);
        assert!(second.now_or_never().is_none(), "the key's slot was freed twice");
        assert!(executor.run(|| echo(4)).now_or_never().is_some(), "a slot was leaked");
        assert!(first.now_or_never().is_some(), "the key's slot was leaked");
    });
}

#[test]
fn leaving_the_rate_limits_line_against_the_next_calls_first_poll() {
    model(|| {
        // Tokens are there after `burst`, so that only a wake-up is missing and no timer.
        let rate = RateLimitLayer::new(1, Duration::from_secs(3600));
        let mut service = rate.layer(service_fn(echo));
        let [_admitted, leaving, last] = [0, 1, 2].map(|n| service.call(n));
        let _ = rate.clone().burst(2);
        let last = start(last);
        race(|| drop(leaving), run_tasks);
        assert_eq!(finished(&last), Ok(2));
        assert!(service.call(3).now_or_never().is_none(), "a token was given twice");
    });
}

#[test]
fn two_joined_limits_against_each_other_in_opposite_order() {
    model(|| {
        let hourly = || RateLimitLayer::new(1, Duration::from_secs(3600));
        let (tight, loose) = (hourly(), hourly().burst(2));
        let (one, other) = (tight.clone().and(loose.clone()), loose.clone().and(tight));
        let is_free = |layer: &RateLimitLayer| layer.try_acquire(crate::Options::new()).is_ok();
        let (first, second) = race(move || is_free(&one), move || is_free(&other));
        assert_ne!(first, second, "exactly one gets the tight limit's token");
        assert!(is_free(&loose) && !is_free(&loose), "the other one took nothing");
    });
}
