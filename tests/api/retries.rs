//! Retry in a loop of one's own.

use std::time::Duration;

use taskwright::{Backoff, RetryBudget, deadline};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn it_waits_by_the_schedule_then_gives_the_error_back_and_a_reset_begins_anew() {
    let mut retries = Backoff::default().start();
    assert_eq!(timed(retries.after("first")).await, (Ok(()), secs(1)));
    assert_eq!(timed(retries.after("second")).await, (Ok(()), secs(2)));
    assert_eq!(timed(retries.after("third")).await, (Err("third"), secs(0)));
    assert_eq!(retries.attempts(), 3);
    retries.reset();
    assert_eq!(retries.attempts(), 0);
    assert_eq!(timed(retries.after("fourth")).await, (Ok(()), secs(1)));
}

#[tokio::test(start_paused = true)]
async fn when_delay_from_and_on_retry_apply() {
    let seen = Log::new();
    let backoff = Backoff::default()
        .when(|code: &u64| *code > 0)
        .delay_from(|code: &u64| Some(secs(*code)))
        .on_retry(|attempt, code: &u64, wait| seen.push((attempt, *code, wait)));
    let mut retries = backoff.start();
    assert_eq!(timed(retries.after(7)).await, (Ok(()), secs(7)));
    assert_eq!(retries.after(0).await, Err(0));
    assert_eq!(seen.get(), [(1, 7, secs(7))]);
}

#[tokio::test(start_paused = true)]
async fn the_real_error_comes_when_the_next_wait_would_pass_the_deadline() {
    let work = async {
        let mut retries = Backoff::default().forever().start();
        loop {
            retries.after(Oops::Task(retries.attempts())).await?;
        }
    };
    let (outcome, took) = timed(tokio::spawn(deadline::scope(secs(5), work))).await;
    assert_eq!((outcome.unwrap(), took), (Outcome::<()>::Err(Oops::Task(2)), secs(3)));
}

#[tokio::test(start_paused = true)]
async fn loops_that_never_fail_earn_the_budget_its_retries() {
    let backoff = Backoff::default().forever().sleep(ms(1)).budget(RetryBudget::new(0.1, 0));
    (0..19).for_each(|_| backoff.start().reset());
    let mut retries = backoff.start();
    while retries.after(()).await.is_ok() {}
    assert_eq!(retries.attempts(), 3);
}

#[tokio::test]
async fn a_retry_with_no_wait_still_yields() {
    let mut retries = Backoff::default().sleep(Duration::ZERO).start();
    let mut wait = Box::pin(retries.after(()));
    assert!(poll_once(&mut wait).is_pending() && poll_once(&mut wait).is_ready());
}
