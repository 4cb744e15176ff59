use std::time::Duration;

use taskwright::{Backoff, BoxError, Executor, Fault};
use tower::limit::ConcurrencyLimitLayer;

use super::poll::{Watch, done_at, remote, watch};
use crate::support::*;

fn cancelling(
    watch: Watch,
    takes: Duration,
    answer: fn() -> Result<bool, BoxError>,
) -> (Watch, Log<u32>) {
    let asked = Log::new();
    let log = asked.clone();
    let watch = watch.cancel_fn(move |ticket| {
        log.push(ticket);
        async move { (after(takes, answer).await)() }
    });
    (watch, asked)
}

#[tokio::test(start_paused = true)]
async fn an_agreed_cancel_asks_once_and_ends_polling() {
    let (watch, polls) = done_at(usize::MAX);
    let (watch, asked) = cancelling(watch, secs(1), || Ok(true));
    let mut handle = remote(watch).with_retry(Backoff::default()).submit(7);
    settle().await;
    assert_eq!(timed(handle.cancel()).await, (true, secs(1)));
    assert_eq!(handle.await, fault(Fault::Cancelled));
    after(secs(60), ()).await;
    assert_eq!((asked.get(), polls.get().len()), (vec![7], 1));
}

#[tokio::test(start_paused = true)]
async fn a_refusal_reaches_the_handle_through_outer_layers_and_ends_retrying() {
    let events = Events::capture();
    let answers: [fn() -> Result<bool, BoxError>; 3] =
        [|| Ok(false), || Err("no route".into()), || panic!("in cancel")];
    for answer in answers {
        let (watch, polls) = watch(|number, batch| {
            batch.iter().filter(|_| number > 1).for_each(|task| task.yield_error(Oops::Task(1)));
            Ok(None)
        });
        let (watch, asked) = cancelling(watch, secs(1), answer);
        let stack = remote(watch)
            .with_map(|n: u32| n)
            .layer(ConcurrencyLimitLayer::new(1))
            .with_retry(Backoff::default())
            .with_timeout(secs(600))
            .with_throttle(1);
        let mut handle = stack.submit(7);
        settle().await;
        assert!(!handle.cancel().await);
        assert_eq!(handle.await, Err(Oops::Task(1)));
        assert_eq!((asked.get(), polls.get().len()), (vec![7], 2));
    }
    events.assert_count(1, &["ERROR", "no route"]);
    events.assert_count(1, &["ERROR", "in cancel"]);
}

#[tokio::test(start_paused = true)]
async fn a_yield_during_the_cancel_function_wins() {
    let (watch, asked) = cancelling(done_at(2).0, secs(60), || Ok(true));
    let mut handle = remote(watch).submit(7);
    assert_eq!(timed(handle.cancel()).await, (false, secs(5)));
    assert_eq!((handle.await, asked.get()), (Ok(7), vec![7]));
}

#[tokio::test(start_paused = true)]
async fn a_drop_abort_or_timeout_runs_it_once_and_shutdown_waits() {
    let (watch, asked) = cancelling(done_at(usize::MAX).0, secs(10), || Ok(false));
    let remote = remote(watch).with_timeout(secs(1));
    let [dropped, aborted, late, mut asking] = [1, 2, 3, 4].map(|n| remote.submit(n));
    settle().await;
    drop(dropped);
    aborted.abort();
    assert!(!asking.cancel().await, "it times out while the function runs");
    assert_eq!((aborted.await, late.await), (fault(Fault::Cancelled), fault(Fault::TimedOut)));
    assert_eq!(timed(remote.shutdown()).await.1, secs(10), "side by side");
    assert_eq!(asked.get(), [1, 2, 4, 3]);
}

#[tokio::test(start_paused = true)]
async fn it_does_not_run_for_a_call_that_is_not_being_polled() {
    let (watch, asked) = cancelling(done_at(1).0, ms(0), || Ok(false));
    let remote = Executor::tokio().with_poll(watch);
    let mut without_ticket = remote.submit(never);
    assert_eq!(remote.submit(|| async { Ok(1) }).await, Ok(1));
    assert!(without_ticket.cancel().await);
    remote.shutdown().await;
    assert!(asked.get().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_slow_one_delays_no_poll() {
    let (watch, _) = cancelling(done_at(2).0, secs(600), || Ok(true));
    let remote = remote(watch);
    let (dropped, kept) = (remote.submit(1), remote.submit(2));
    drop(dropped);
    assert_eq!(timed(kept).await, (Ok(2), secs(5)));
}

#[tokio::test(start_paused = true)]
async fn without_one_a_cancel_succeeds() {
    let mut handle = remote(done_at(usize::MAX).0).submit(1);
    assert!(handle.cancel().await);
}

#[tokio::test(start_paused = true)]
async fn shutdown_timeout_aborts_one_that_is_stuck() {
    let remote = remote(done_at(usize::MAX).0.cancel_fn(|_| std::future::pending()));
    drop(remote.submit(1));
    assert_eq!(remote.shutdown_timeout(secs(1)).await, Err(Fault::TimedOut));
    assert_eq!(remote.shutdown_timeout(secs(1)).await, Ok(()));
}
