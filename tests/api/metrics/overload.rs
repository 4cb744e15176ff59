use futures::future::join_all;
use taskwright::{
    Executor, RetryBudget,
    layer::{AdaptiveLayer, BreakerLayer, HedgeLayer},
};

use super::{assert_gauges_are_zero, install, recorder, series};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_adaptive_limit_reports_its_limit_its_queue_and_what_it_sheds() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let layer = AdaptiveLayer::new(1..=2).shed(ms(5), ms(100));
    let api = Executor::named("api").tokio().with_timeout(secs(1)).with_adaptive_limit(layer);
    let now = || {
        ["adaptive_limit api", "throttle_queue api", "shed_total api", "future_total adaptive api"]
            .map(|name| series(&recorder)[name])
    };
    let calls = [(); 5].map(|()| api.submit(never));
    assert_eq!(now(), [2.0, 3.0, 0.0, 5.0]);
    join_all(calls).await;
    assert_eq!(now(), [1.0, 0.0, 3.0, 5.0]);
    assert_gauges_are_zero(&recorder, &[]);
}

#[tokio::test(start_paused = true)]
async fn the_breaker_reports_how_many_keys_are_not_closed() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let layer = BreakerLayer::new().consecutive(1).per_key();
    let api = Executor::named("api").tokio().with_breaker(layer);
    let failed = Err(Oops::Task(1));
    for (key, outcome, open) in [(1, failed.clone(), 1.0), (2, failed, 2.0), (1, Ok(1), 1.0)] {
        after(secs(5), ()).await;
        _ = api.task().key(key).run(|| async { outcome }).await;
        assert_eq!(series(&recorder)["breaker_open api"], open);
    }
    assert_eq!(series(&recorder)["future_error_total breaker api"], 2.0);
}

#[tokio::test(start_paused = true)]
async fn the_hedge_counts_second_attempts() {
    let recorder = recorder();
    let _installed = install(&recorder);
    let layer = HedgeLayer::after(ms(10)).budget(RetryBudget::new(1.0, 0));
    let api = Executor::named("api").tokio().with_hedge(layer);
    for wait in [5, 50] {
        api.run(move || after(ms(wait), Outcome::Ok(1))).await.unwrap();
    }
    let names = ["hedge_total api", "future_total hedge api", "future_cancel_total tokio api"];
    assert_eq!(names.map(|name| series(&recorder)[name]), [1.0, 2.0, 1.0]);
}
