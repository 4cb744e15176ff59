//! Keys, priorities and `once`.

use taskwright::{
    Backoff, Executor, Fault, Key, Options, Promise,
    layer::{OptionsLayer, ThrottleLayer},
};
use tower::{Service, ServiceBuilder};

use crate::support::*;

/// A task that notes its name when it starts, and takes a second.
fn noting(
    started: &Log<&'static str>,
    name: &'static str,
) -> impl Fn() -> futures::future::BoxFuture<'static, Outcome> + Clone + use<> {
    let started = started.clone();
    move || Box::pin((started.push(name), after(secs(1), Ok(1))).1)
}

#[tokio::test(start_paused = true)]
async fn a_thousand_calls_for_one_slow_key_do_not_delay_another() {
    let executor = Executor::tokio().with_throttle(ThrottleLayer::new(8).per_key(2));
    let _slow = Vec::from_iter((0..1000).map(|_| executor.task().key("slow").submit(never)));
    let fast = |_| executor.task().key("fast").run(|| after(secs(1), Outcome::Ok(1)));
    assert_eq!(timed(Promise::join((0..10).map(fast))).await, (Ok(()), secs(5)));
    let without_key = |_| executor.run(|| after(secs(1), Outcome::Ok(1)));
    assert_eq!(timed(Promise::join((0..12).map(without_key))).await, (Ok(()), secs(2)));
}

#[tokio::test(start_paused = true)]
async fn a_slot_goes_by_priority_then_to_the_fewest_running_then_round_the_keys() {
    let (throttle, started) = (ThrottleLayer::new(1).per_key(9), Log::new());
    let executor = Executor::tokio().with_throttle(throttle.clone());
    let _running = executor.task().key('a' as u32).submit(never);
    let submit = |(name, priority): (&'static str, i32)| {
        executor.task().key(name.as_bytes()[0]).priority(priority).submit(noting(&started, name))
    };
    let calls = [
        ("a1", 0),
        ("d-", -1),
        ("b1", 0),
        ("b2", 0),
        ("b3", 0),
        ("c1", 0),
        ("c2", 0),
        ("a+", 5),
        ("c+", 1),
    ]
    .map(submit);
    throttle.set_limit(2);
    Promise::join(calls).await.unwrap();
    assert_eq!(started.get(), ["a+", "c+", "b1", "c1", "b2", "c2", "b3", "a1", "d-"]);
}

#[tokio::test(start_paused = true)]
async fn keys_that_come_and_go_do_not_starve_one_that_waits() {
    let executor = Executor::tokio().with_throttle(ThrottleLayer::new(1).per_key(1));
    let call = |key| executor.task().key(key).run(|| after(secs(1), Outcome::Ok(1)));
    let one_by_one = |key| async move {
        loop {
            call(key).await?;
        }
    };
    let backlog = Promise::join([0; 5].map(call));
    assert_eq!(backlog.or(one_by_one(1)).or(one_by_one(2)).within(secs(15)).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn without_per_key_a_throttle_ignores_keys() {
    let (executor, started) = (Executor::tokio().with_throttle(1), Log::new());
    let call = |name: &'static str| executor.task().key(&name[..1]).run(noting(&started, name));
    Promise::join(["a1", "a2", "a3", "b1"].map(call)).await.unwrap();
    assert_eq!(started.get(), ["a1", "a2", "a3", "b1"]);
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_only_calls_that_would_wait() {
    let executor = Executor::tokio().with_throttle(ThrottleLayer::new(8).per_key(1).queue_limit(1));
    let _held = [(); 2].map(|()| executor.task().key(1).run(never));
    assert_eq!(executor.task().key(1).run(never).await, fault(Fault::Rejected));
    assert_eq!(executor.task().key(2).run(|| async { Outcome::Ok(1) }).await, Ok(1));
}

#[tokio::test]
async fn a_pool_takes_the_highest_priority_first() {
    let (pool, holder, ran) = (Executor::thread_pool(1), Holder::new(), Log::new());
    pool.submit(holder.task(Ok(0))).detach();
    holder.holds(1).await;
    let handles = [0, -1, 2, 0, 1, i32::MIN, i32::MAX].map(|priority| {
        let ran = ran.clone();
        pool.task().priority(priority).submit(move || Outcome::Ok((ran.push(priority), 1).1))
    });
    drop(holder);
    Promise::join(handles).await.unwrap();
    assert_eq!(ran.get(), [i32::MAX, 2, 1, 0, 0, -1, i32::MIN]);
}

#[tokio::test(start_paused = true)]
async fn options_reach_a_later_attempt_and_a_queue_behind_a_queue() {
    let (peak, attempts) = (Peak::default(), Count::default());
    let executor = Executor::tokio()
        .with_throttle(ThrottleLayer::new(None).per_key(1))
        .with_retry(Backoff::default().sleep(ms(1)))
        .with_throttle(3);
    let fails = || async {
        let _inside = (peak.enter(), attempts.hit());
        after(secs(1), Outcome::<u32>::Err(Oops::Task(1))).await
    };
    taskwright::promise::collect_outcomes([(); 6].map(|()| executor.task().key("k").run(fails)))
        .await;
    assert_eq!((peak.get(), attempts.get()), (1, 18));
}

#[tokio::test(start_paused = true)]
async fn calls_that_the_work_makes_start_afresh() {
    let attempts = Count::default();
    let mut inner = Executor::tokio()
        .with_throttle(ThrottleLayer::new(None).per_key(1))
        .with_retry(Backoff::default());
    let _held = inner.task().key(1).run(never);
    let fails = || std::future::ready(Outcome::<u32>::Err(Oops::Task(attempts.hit() as u32)));
    let by_service = Executor::from_service(tower::service_fn(|()| inner.run(fails)));
    assert_eq!(by_service.task().key(1).once().run(()).await, Err(Oops::Task(3)));
    let outer = Executor::tokio();
    assert_eq!(outer.task().key(1).once().run(|| inner.call(fails)).await, Err(Oops::Task(6)));
}

#[tokio::test(start_paused = true)]
async fn a_layer_takes_options_from_the_request_and_keeps_the_rest() {
    let attempts = Count::default();
    let fails = |_: u32| after(secs(1), Outcome::<u32>::Err(Oops::Task(attempts.hit() as u32)));
    let mut stack = ServiceBuilder::new()
        .layer(OptionsLayer::new(|user: &u32| Options::new().key(*user).once()))
        .service(
            Executor::tokio()
                .bind(fails)
                .with_throttle(ThrottleLayer::new(9).per_key(1))
                .with_retry(Backoff::default()),
        );
    let calls = taskwright::promise::collect_outcomes([1, 1, 2].map(|user| stack.call(user)));
    assert_eq!((timed(calls).await.1, attempts.get()), (secs(2), 3));

    let bound = Executor::tokio()
        .bind(fails)
        .with_retry(Backoff::default())
        .with_options(|user: &u32| Options::new().key(*user));
    assert_eq!(bound.task().once().run(1).await, Err(Oops::Task(4)));
}

#[test]
fn keys_are_equal_by_value_and_print_as_given() {
    assert_eq!(Key::from(-1_i8), Key::from(-1_i128));
    assert_ne!(Key::from(-1), Key::from(u128::MAX));
    assert_eq!([Key::from(&"a"), Key::from(&Key::from("a"))], [Key::from("a"), Key::from("a")]);
    assert_eq!(Key::from(&7_u64), Key::from(7));
    assert_eq!(Key::from("a"), Key::from(&String::from("a")));
    let address = std::net::Ipv4Addr::LOCALHOST;
    assert_eq!(Key::from(address), Key::from(std::net::IpAddr::from(address)));
    let keys = [Key::from(-7), Key::from(u128::MAX), Key::from("a b"), Key::from(address)];
    assert_eq!(keys.map(|key| key.to_string()), ["-7", &u128::MAX.to_string(), "a b", "127.0.0.1"]);
    assert!(
        panic_of(|| ThrottleLayer::new(1).per_key(0)).contains("per_key must be at least 1, got 0")
    );
}
