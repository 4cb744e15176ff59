use std::{sync::Mutex, time::Duration};

use futures::future::join_all;
use taskwright::{Backoff, DynExecutor, Executor, Verdict, layer::RateLimitLayer};
use tokio::time::Instant;

use crate::support::*;

/// A service that takes one call in each `interval`, with a burst of 5, and throttles the others.
struct Limited {
    interval: Mutex<Duration>,
    full_at: Mutex<Instant>,
    served: Count,
    throttled: Count,
}

impl Limited {
    fn new(per_second: u32) -> Self {
        Self {
            interval: Mutex::new(secs(1) / per_second),
            full_at: Mutex::new(Instant::now()),
            served: Count::default(),
            throttled: Count::default(),
        }
    }

    async fn call(&self) -> Outcome<bool> {
        let (now, interval) = (Instant::now(), *self.interval.lock().unwrap());
        let is_served = {
            let mut full_at = self.full_at.lock().unwrap();
            let is_served = *full_at <= now + 4 * interval;
            if is_served {
                *full_at = now.max(*full_at) + interval;
            }
            is_served
        };
        if is_served {
            self.served.hit()
        } else {
            self.throttled.hit()
        };
        after(ms(10), Ok(is_served)).await
    }

    /// Keeps 20 callers busy, and returns how many calls a second were served and throttled.
    async fn load(&self, api: &DynExecutor<Oops>, key: u32, cost: u32, seconds: u64) -> [usize; 2] {
        let before = [self.served.get(), self.throttled.get()];
        let caller = async || {
            loop {
                api.task().key(key).cost(cost).classify(judge).run(|| self.call()).await.unwrap();
            }
        };
        let callers = join_all((0..20).map(|_| caller()));
        tokio::time::timeout(secs(seconds), callers).await.unwrap_err();
        [self.served.get() - before[0], self.throttled.get() - before[1]]
            .map(|calls| calls / seconds as usize)
    }
}

fn judge(is_served: &Outcome<bool>) -> Verdict {
    if *is_served == Ok(true) { Verdict::Answered } else { Verdict::Throttled(None) }
}

fn under(rate: RateLimitLayer) -> DynExecutor<Oops> {
    Executor::tokio().with_rate_limit(rate).into_dyn()
}

fn at_most(per_second: u32) -> RateLimitLayer {
    RateLimitLayer::new(per_second, secs(1))
}

#[tokio::test(start_paused = true)]
async fn it_finds_the_rate_of_the_service_and_returns_to_its_ceiling() {
    for (rate, cost) in [
        (at_most(500).adaptive(), 1),
        (at_most(500).adaptive().per_key().and(at_most(10_000)), 1),
        (at_most(500_000).weighted().adaptive(), 1000),
    ] {
        let (api, service) = (under(rate), Limited::new(50));
        service.load(&api, 0, cost, 2).await;
        let [served, throttled] = service.load(&api, 0, cost, 20).await;
        assert!(served >= 47 && throttled <= 10, "{served} served, {throttled} throttled");

        *service.interval.lock().unwrap() = Duration::ZERO;
        service.load(&api, 0, cost, 2).await;
        let [served, _] = service.load(&api, 0, cost, 2).await;
        assert!((490..=501).contains(&served), "{served}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_key_has_its_own_pace_which_a_reset_or_a_quiet_time_ends() {
    let rate = at_most(500).per_key().adaptive();
    let (api, slow, quick) = (under(rate.clone()), Limited::new(5), Limited::new(10_000));
    let time_for_five = async |key: u32| {
        timed(join_all((0..5).map(|_| api.task().key(key).run(|| quick.call())))).await.1
    };
    for key in 0..3 {
        slow.load(&api, key, 1, 5).await;
    }
    assert!(time_for_five(9).await < ms(30));
    assert!(time_for_five(0).await > ms(300));
    rate.for_key(1).reset();
    assert!(time_for_five(1).await < ms(30));
    after(secs(180), ()).await;
    assert!(time_for_five(2).await < ms(30));
}

#[tokio::test(start_paused = true)]
async fn a_few_calls_that_are_always_throttled_do_not_slow_the_others() {
    let retry = Backoff::default().max_attempts(8).sleep(ms(10));
    let api = Executor::tokio().with_rate_limit(at_most(10_000).adaptive()).with_retry(retry);
    let api = &api.into_dyn::<Oops>();
    let calls = (0..2000).map(async |n| {
        after(ms(5 * n), ()).await;
        let is_served = n % 20 != 0;
        let call = api.task().classify(judge).run(move || after(ms(20), Ok(is_served)));
        let took = timed(call).await.1;
        assert!(!is_served || took <= ms(22), "call {n} took {took:?}");
    });
    join_all(calls).await;
}

#[test]
fn only_one_of_several_joined_limits_can_be_adaptive() {
    let both = || at_most(1).adaptive().and(at_most(2).adaptive());
    assert!(panic_of(both).contains("at most one adaptive limit"));
    assert!(panic_of(|| at_most(1).and(at_most(2)).adaptive()).contains("not after `and`"));
}

#[cfg(feature = "redis")]
#[test]
fn a_shared_limit_cannot_be_adaptive() {
    let quota = || taskwright::layer::SharedQuota::redis("redis://127.0.0.1:1", "q").unwrap();
    assert!(panic_of(|| at_most(1).adaptive().shared(quota())).contains("adaptive and shared"));
    assert!(panic_of(|| at_most(1).shared(quota()).adaptive()).contains("adaptive and shared"));
}
