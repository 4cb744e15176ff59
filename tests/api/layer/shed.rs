use taskwright::{Executor, Fault, Promise, layer::ThrottleLayer, promise};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_burst_is_served_in_order_and_may_wait_for_the_interval() {
    let executor = Executor::tokio().with_throttle(ThrottleLayer::new(1).shed(ms(5), ms(100)));
    for _ in 0..2 {
        let calls = (0..5).map(|n| timed(executor.submit(move || after(ms(40), Outcome::Ok(n)))));
        let rejected = (fault(Fault::Rejected), ms(100));
        let expected =
            [(Ok(0), ms(40)), (Ok(1), ms(80)), (Ok(2), ms(120)), rejected.clone(), rejected];
        assert_eq!(futures::future::join_all(calls).await, expected);
    }
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_standing_queue_serves_the_newest_first_and_allows_only_the_target() {
    let throttle = ThrottleLayer::new(0).shed(ms(5), ms(100));
    let (executor, started) = (Executor::tokio().with_throttle(throttle.clone()), Log::new());
    let submit = |n: u32, priority| {
        let started = started.clone();
        executor
            .task()
            .priority(priority)
            .submit(move || async move { Outcome::Ok((started.push(n), n).1) })
    };
    let _expires = submit(0, 0);
    after(ms(90), ()).await;
    let early = submit(1, 0);
    after(ms(20), ()).await;
    assert_eq!(timed(submit(2, 0)).await, (fault(Fault::Rejected), ms(5)));

    let late = [submit(3, 1), submit(4, 0), submit(5, 0)];
    throttle.set_limit(1);
    Promise::join(late).zip(early).await.unwrap();
    assert_eq!(started.get(), [3, 5, 4, 1]);

    throttle.set_limit(0);
    let (outcomes, took) = timed(promise::collect_outcomes([submit(6, 0)])).await;
    assert_eq!((outcomes, took), (vec![fault(Fault::Rejected)], ms(100)));
}

#[test]
fn settings_without_meaning_panic() {
    assert!(
        panic_of(|| ThrottleLayer::new(1).shed(ms(0), ms(0))).contains("interval longer than 0")
    );
    assert!(panic_of(|| ThrottleLayer::new(1).shed(ms(100), ms(5))).contains("got 100ms and 5ms"));
}

#[tokio::test(start_paused = true)]
async fn one_stuck_key_does_not_shorten_the_wait_of_the_others() {
    let executor =
        Executor::tokio().with_throttle(ThrottleLayer::new(64).per_key(1).shed(ms(5), ms(100)));
    let mut stuck = Vec::new();
    for _ in 0..10 {
        stuck.push(executor.task().key("stuck").submit(never));
        after(ms(50), ()).await;
    }
    let calls =
        [1, 2].map(|n| executor.task().key("well").submit(move || after(ms(10), Outcome::Ok(n))));
    assert_eq!(Promise::collect(calls).await, Ok(vec![1, 2]));
}
