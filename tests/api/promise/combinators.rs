use futures::future::{BoxFuture, FutureExt as _};
use taskwright::{
    Backoff, Error, Fault, Promise,
    promise::{self, error, value},
};
use tokio::time::Instant;

use crate::support::*;

type Input = BoxFuture<'static, Outcome>;

const FAILED: Outcome = Err(Oops::Task(1));

/// Checks a chain on the value 1, on the error 1, and when it is dropped midway.
macro_rules! check {
    ($name:ident: |$input:ident| $chain:expr, $on_value:expr, $on_error:expr) => {
        #[tokio::test(start_paused = true)]
        async fn $name() {
            let chain = |$input: Input| $chain;
            assert_eq!(chain(after(ms(1), Ok(1)).boxed()).await, $on_value);
            assert_eq!(chain(after(ms(1), FAILED).boxed()).await, $on_error);
            let dropped = Count::default();
            let mut midway = Box::pin(chain(dropped.never().boxed()));
            assert!(poll_once(&mut midway).is_pending());
            assert_eq!(dropped.get(), 0);
            drop(midway);
            assert_eq!(dropped.get(), 1);
        }
    };
}

check!(map: |p| Promise::map(p, |n| n + 1), Ok(2), FAILED);
check!(map_value: |p| p.map_value(|n| n + 1), Ok(2), FAILED);
check!(flat_map: |p| p.flat_map(|n| after(ms(1), Ok(n + 1))), Ok(2), FAILED);
check!(flat_map_second: |p| value(()).flat_map(|()| p), Ok(1), FAILED);
check!(handle: |p| p.handle(|_| 7), Ok(1), Ok(7));
check!(rescue: |p| p.rescue(|oops| error(oops.to_string())), Ok(1), Err("oops 1".to_owned()));
check!(rescue_second: |p| error(()).rescue(|()| p), Ok(1), FAILED);
check!(transform: |p| p.transform(|outcome| value::<_, ()>(outcome.is_ok())), Ok(true), Ok(false));
check!(filter_passes: |p| p.filter(|n| *n == 1), Ok(1), FAILED);
check!(filter_refuses: |p| p.filter(|n| *n == 2), fault(Fault::Filtered), FAILED);
check!(unit: |p| p.unit(), Ok(()), Err(Oops::Task(1)));
check!(on_success: |p| p.on_success(|_| panic!("harmless")), Ok(1), FAILED);
check!(on_failure: |p| p.on_failure(|_| panic!("harmless")), Ok(1), FAILED);
check!(respond: |p| p.respond(|_| panic!("harmless")), Ok(1), FAILED);
check!(ensure: |p| p.ensure(|| panic!("harmless")), Ok(1), FAILED);
check!(within: |p| p.within(secs(1)), Ok(1), FAILED);
check!(by: |p| p.by(Instant::now() + secs(1)), Ok(1), FAILED);
check!(zip: |p| p.zip(after(ms(2), Ok('a'))), Ok((1, 'a')), Err(Oops::Task(1)));
check!(zip_second: |p| value('a').zip(p), Ok(('a', 1)), Err(Oops::Task(1)));
check!(or: |p| never().or(p), Ok(1), FAILED);
check!(spawn: |p| p.spawn(), Ok(1), FAILED);
check!(share: |p| p.share(), Ok(1), FAILED);
check!(proxy_to: |p| p.proxy_to(promise::channel().0), Ok(1), FAILED);
check!(lift: |p| p.lift(), Ok(1), Err(Error::Task(Oops::Task(1))));
check!(catch_panic: |p| p.catch_panic(), Ok(1), FAILED);
check!(collect: |p| Promise::collect([p]), Ok(vec![1]), Err(Oops::Task(1)));
check!(join: |p| Promise::join([p]), Ok(()), Err(Oops::Task(1)));
check!(select: |p| Promise::select([p]).map_value(|(first, _)| first), Ok(Ok(1)), Ok(FAILED));
check!(zip_tuple: |p| promise::zip((value('a'), p, value("b"))), Ok(('a', 1, "b")), Err(Oops::Task(1)));
check!(apply: |p| promise::apply(value(|a: u32, b: u32| a + b), (p, value(2))), Ok(3), FAILED);
check!(traverse: |p| promise::traverse([p], |p| p), Ok(vec![1]), Err(Oops::Task(1)));
check!(traverse_limited: |p| promise::traverse_limited([p], 1, |p| p), Ok(vec![1]), Err(Oops::Task(1)));
check!(any: |p| promise::any([p], |_| true), Ok(1), FAILED);
check!(all: |p| promise::all([p], |_| true), Ok(1), FAILED);
check!(collect_outcomes: |p| promise::collect_outcomes([p]), [Ok(1)], [FAILED]);
check!(retry: |p| {
    let mut first = Some(p);
    promise::retry(Backoff::default(), move || first.take().unwrap_or(value(2).boxed()))
}, Ok(1), Ok(2));

#[tokio::test]
async fn observers_see_their_side_and_a_panic_in_one_is_logged() {
    let (events, seen) = (Events::capture(), Log::new());
    for outcome in [Ok(1), FAILED] {
        let observed = std::future::ready(outcome.clone())
            .on_success(|n| seen.push(format!("value {n}")))
            .on_failure(|error| seen.push(format!("error {error}")))
            .respond(|outcome| seen.push(format!("is_ok {}", outcome.is_ok())))
            .respond(|_| panic!("in respond"));
        assert_eq!(observed.await, outcome);
    }
    assert_eq!(seen.get(), ["value 1", "is_ok true", "error oops 1", "is_ok false"]);
    events.assert_count(2, &["ERROR", "in respond"]);
}

#[tokio::test]
async fn ensure_runs_exactly_once_however_it_ends() {
    let runs = Count::default();
    let count = || _ = runs.hit();
    let mut finished = value::<_, Oops>(1).ensure(count);
    assert_eq!(((&mut finished).await, runs.get()), (Ok(1), 1));
    drop(finished);
    drop(never().ensure(count));
    let mut broken =
        value(1).map_value(|_| -> u32 { panic!("broken") }).ensure(count).catch_panic();
    assert_eq!(((&mut broken).await, runs.get()), (panicked("broken"), 3));
}

#[tokio::test(start_paused = true)]
async fn zip_fails_at_once_and_or_takes_the_first_and_both_drop_the_other() {
    let dropped = Count::default();
    let mut both = Box::pin(dropped.never().zip(after(secs(1), FAILED)));
    assert_eq!((timed(&mut both).await, dropped.get()), ((Err(Oops::Task(1)), secs(1)), 1));
    let mut either = Box::pin(dropped.never().or(after(secs(1), FAILED)));
    assert_eq!(((&mut either).await, dropped.get()), (FAILED, 2));
    assert_eq!(value::<_, Oops>(1).or(value(2)).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_tuple_of_eight_runs_concurrently() {
    let n = |n: u64| after(secs(9 - n), Outcome::Ok(n));
    let all = promise::zip((n(1), n(2), n(3), n(4), n(5), n(6), n(7), n(8)));
    assert_eq!(timed(all).await, (Ok((1, 2, 3, 4, 5, 6, 7, 8)), secs(8)));
    assert_eq!(promise::zip((n(1),)).await, Ok((1,)));
}

#[tokio::test(start_paused = true)]
async fn within_and_wait_count_from_their_call() {
    let (bounded, waiting) = (never().within(secs(5)), promise::wait::<Oops>(secs(7)));
    after(secs(3), ()).await;
    assert_eq!(timed(bounded).await, (fault(Fault::TimedOut), secs(2)));
    assert_eq!(timed(waiting).await, (Ok(()), secs(2)));
    assert_eq!(value::<_, Oops>(1).within(ms(0)).await, Ok(1));
    assert_eq!(after(secs(1), Outcome::Ok(1)).within(std::time::Duration::MAX).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn retry_is_lazy_and_takes_any_error_type() {
    let attempts = Count::default();
    let retrying = promise::retry(Backoff::default(), || error::<(), _>(attempts.hit()));
    assert_eq!(attempts.get(), 0);
    assert_eq!(timed(retrying).await, (Err(3), secs(3)));
}

#[tokio::test]
async fn eval_runs_now_and_catches_a_panic() {
    let runs = Count::default();
    drop(promise::eval(|| Outcome::Ok(runs.hit())));
    assert_eq!(runs.get(), 1);
    assert_eq!(
        promise::eval(|| -> Outcome { panic!("number {}", runs.get()) }).await,
        panicked("number 1")
    );
    assert_eq!(promise::cancelled().await, fault::<u32>(Fault::Cancelled));
}
