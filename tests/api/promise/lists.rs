use std::future::Ready;

use taskwright::{Fault, Promise, promise};

use crate::support::*;

/// Promises that end after so many seconds.
fn staged<const N: usize>(
    stages: [(u64, Outcome); N],
) -> [impl Future<Output = Outcome> + Unpin; N] {
    stages.map(|(seconds, outcome)| Box::pin(after(secs(seconds), outcome)))
}

#[tokio::test(start_paused = true)]
async fn the_last_of_a_hundred_failing_ends_collect_at_once_and_drops_the_rest() {
    let dropped = Count::default();
    let promise = |n| {
        let guard = dropped.on_drop();
        async move {
            let _guard = guard;
            if n == 99 { Err(Oops::Task(n)) } else { after(ms(300), Ok(n)).await }
        }
    };
    let mut all = Promise::collect((0..100).map(promise));
    assert_eq!((timed(&mut all).await, dropped.get()), ((Err(Oops::Task(99)), ms(0)), 100));
    assert_eq!(timed(Promise::join((0..100).map(promise))).await, (Err(Oops::Task(99)), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_hundred_thousand_promises_are_each_polled_a_bounded_number_of_times() {
    const MANY: u32 = 100_000;
    let polls = Count::default();
    let many = || {
        (0..MANY).map(|n| {
            let (polls, mut work) =
                (polls.clone(), Box::pin(after(ms(u64::from(n % 500)), Outcome::Ok(n))));
            std::future::poll_fn(move |cx| (polls.hit(), work.as_mut().poll(cx)).1)
        })
    };
    assert_eq!(Promise::collect(many()).await, Ok((0..MANY).collect()));
    assert_eq!(Promise::join(many()).await, Ok(()));
    assert_eq!(promise::any(many(), |n| *n == MANY - 1).await, Ok(MANY - 1));
    assert_eq!(promise::all(many(), |n| *n != MANY - 1).await, Ok(MANY - 1));
    assert!(polls.get() <= 4 * 3 * MANY as usize, "{} polls", polls.get());
}

#[tokio::test]
async fn lists_of_none() {
    let none = Vec::<Ready<Outcome>>::new;
    assert_eq!(Promise::collect(none()).await, Ok(vec![]));
    assert_eq!(Promise::join(none()).await, Ok(()));
    assert_eq!(promise::collect_outcomes(none()).await, []);
    assert_eq!(promise::traverse_limited(none(), usize::MAX, |p| p).await, Ok(vec![]));
    assert_eq!(Promise::select(none()).await.unwrap_err(), Oops::Fault(Fault::Empty));
    assert_eq!(promise::any(none(), |_| true).await, fault(Fault::Empty));
    assert_eq!(promise::all(none(), |_| true).await, fault(Fault::Empty));
}

#[tokio::test(start_paused = true)]
async fn select_leaves_the_others_in_order_and_usable() {
    let (first, rest) =
        Promise::select(staged([(3, Ok(0)), (1, Err(Oops::Task(1))), (4, Ok(2)), (2, Ok(3))]))
            .await
            .unwrap();
    let (second, rest) = Promise::select(rest).await.unwrap();
    assert_eq!((first, second), (Err(Oops::Task(1)), Ok(3)));
    assert_eq!(timed(Promise::collect(rest)).await, (Ok(vec![0, 2]), secs(2)));
}

#[tokio::test(start_paused = true)]
async fn any_and_all_go_by_order_of_completion() {
    let mixed = || staged([(4, Ok(4)), (1, Ok(1)), (3, Ok(3)), (2, Err(Oops::Task(2)))]);
    assert_eq!(timed(promise::any(mixed(), |n| *n > 1)).await, (Ok(3), secs(3)));
    assert_eq!(promise::any(mixed(), |_| false).await, Ok(4));
    assert_eq!(
        promise::any(staged([(2, Err(Oops::Task(2))), (1, Ok(1))]), |_| false).await,
        Err(Oops::Task(2))
    );
    assert_eq!(timed(promise::all(mixed(), |_| true)).await, (Err(Oops::Task(2)), secs(2)));
    assert_eq!(promise::all(mixed(), |n| *n > 1).await, Ok(1));
    assert_eq!(promise::all(staged([(2, Ok(2)), (1, Ok(1))]), |_| true).await, Ok(2));
    assert_eq!(promise::collect_outcomes(mixed()).await, [Ok(4), Ok(1), Ok(3), Err(Oops::Task(2))]);
}

#[tokio::test(start_paused = true)]
async fn traverse_limited_takes_items_lazily_and_does_not_wait_for_a_slow_one() {
    let peak = Peak::default();
    let work = |seconds: u64| {
        let inside = peak.enter();
        after(secs(seconds), Outcome::Ok(seconds)).ensure(|| drop(inside))
    };
    assert_eq!(
        timed(promise::traverse_limited([5, 1, 1, 1, 1], 2, work)).await,
        (Ok(vec![5, 1, 1, 1, 1]), secs(5))
    );
    assert_eq!(peak.get(), 2);

    let taken = Count::default();
    let endless = (0..).inspect(|_| _ = taken.hit());
    let failing =
        promise::traverse_limited(
            endless,
            1,
            |n| async move { if n < 3 { Ok(n) } else { Err(n) } },
        );
    assert_eq!((failing.await, taken.get()), (Err(3), 4));
}

#[tokio::test]
async fn traverse_limited_over_endless_ready_items_can_time_out() {
    let endless = promise::traverse_limited(std::iter::repeat(()), 4, promise::value::<_, Oops>);
    assert_eq!(endless.within(ms(5)).await, fault(Fault::TimedOut));
}
