//! `submit_each` for a stream.

use futures::{StreamExt, TryStreamExt, channel::mpsc, stream};
use taskwright::Executor;
use tokio::time::timeout;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn it_takes_input_only_as_its_window_frees_and_its_calls_run_while_the_consumer_is_busy() {
    let (taken, ended) = (Count::default(), Count::default());
    let count_end = ended.clone();
    let executor = Executor::tokio().bind(move |n: u32| {
        let count_end = count_end.clone();
        async move {
            after(secs([3, 1, 2][n as usize % 3]), ()).await;
            count_end.hit();
            Outcome::Ok(n)
        }
    });
    let mut outcomes = executor.submit_stream(stream::iter(0..).inspect(|_| _ = taken.hit()), 3);
    assert_eq!(taken.get(), 0);
    for n in 0..6 {
        assert_eq!(outcomes.next().await, Some(Ok(n)));
        after(secs(60), ()).await;
        assert_eq!((taken.get(), ended.get()), (n as usize + 3, n as usize + 3));
    }
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_uses_the_same_throttle_goes_on_where_buffer_unordered_deadlocks() {
    let executor = Executor::tokio().with_throttle(4).bind(|n| after(ms(n), Outcome::Ok(1)));
    let consume = |_| async { executor.run(1).await.map(drop) };
    let buffered = stream::iter(1..=100).map(|n| executor.run(n)).buffer_unordered(64);
    assert!(timeout(secs(60), buffered.try_for_each(consume)).await.is_err());
    let submitted = executor.submit_stream(stream::iter(1..=100), 64);
    assert_eq!(timeout(secs(60), submitted.try_for_each(consume)).await, Ok(Ok(())));
}

#[tokio::test(start_paused = true)]
async fn outcomes_come_while_the_input_is_quiet_and_it_ends_only_with_the_input() {
    let executor = Executor::tokio().bind(|outcome: Outcome| after(secs(1), outcome));
    let (sender, requests) = mpsc::unbounded();
    let mut outcomes = executor.submit_stream(requests, 8);
    for outcome in [Err(Oops::Task(1)), Ok(2)] {
        assert!(timeout(secs(9), outcomes.next()).await.is_err());
        sender.unbounded_send(outcome.clone()).unwrap();
        assert_eq!(timed(outcomes.next()).await, (Some(outcome), secs(1)));
    }
    drop(sender);
    assert_eq!((outcomes.next().await, outcomes.next().await), (None, None));
}

#[tokio::test(start_paused = true)]
async fn dropping_it_aborts_its_calls_and_a_window_of_0_panics() {
    let dropped = Count::default();
    let count = dropped.clone();
    let executor = Executor::tokio().bind(move |()| count.never());
    let mut outcomes = executor.submit_stream(stream::repeat(()), 3);
    assert!(timeout(secs(1), outcomes.next()).await.is_err());
    drop(outcomes);
    assert_eq!(dropped.get(), 3);
    assert!(panic_of(|| executor.submit_stream(stream::repeat(()), 0)).contains("window"));
}

#[tokio::test]
async fn it_takes_closures_on_an_executor_with_layers_and_no_function() {
    let executor = Executor::tokio().with_throttle(2).with_timeout(secs(60));
    let tasks = stream::iter(1..=3).map(|n| move || async move { Outcome::Ok(n) });
    let outcomes = tokio::spawn(executor.submit_stream(tasks, 2).try_collect::<Vec<_>>());
    assert_eq!(outcomes.await.unwrap(), Ok(vec![1, 2, 3]));
}
