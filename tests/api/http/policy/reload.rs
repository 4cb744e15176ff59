use taskwright::layer::BreakerState;

use super::*;
use crate::{
    http::mock::*,
    support::{after, ms, secs, timed},
};

#[tokio::test(start_paused = true)]
async fn a_reload_reaches_every_clone_and_one_that_fails_changes_nothing() {
    let policy = policy("max_attempts = 2");
    let http = Mock::statuses(|_| 503).behind(policy.clone().on_retry(|_| {}));
    let mut bad = config("max_attempts = 3\nrate = '1/h'");
    bad.timeout = secs(0);
    assert!(ClientPolicy::new("api", bad.clone()).is_err());
    let error = policy.reload(bad).unwrap_err();
    assert_eq!(error.to_string(), "invalid `timeout`: it must be more than 0");
    assert_eq!(get(&http, URL).await, Ok((503, 2)));
    policy.reload(config("max_attempts = 3")).unwrap();
    assert_eq!(get(&http, URL).await, Ok((503, 3)));
}

#[tokio::test(start_paused = true)]
async fn it_keeps_calls_in_flight_open_breakers_and_spent_tokens() {
    let policy = policy("rate = '1/10s'");
    let http = Mock::new(|_, _| after(secs(5), reply(200))).behind(policy.clone());
    policy.breaker().for_key("127.0.0.1:81").force_open();
    let reload = async {
        policy.reload(config(after(secs(1), "rate = '1/20s'\nattempt_timeout = 1").await))
    };
    assert_eq!(tokio::join!(get(&http, URL), reload), (Ok((200, 1)), Ok(())));

    policy.reload(config("rate = '1/20s'")).unwrap();
    assert_eq!(policy.breaker().for_key("127.0.0.1:81").state(), BreakerState::Open);
    // Nine tenths of a token were missing at the first reload, which now take 18 s.
    assert_eq!(timed(get(&http, URL)).await, (Ok((200, 1)), secs(14 + 5)));
}

#[tokio::test(start_paused = true)]
async fn new_limits_apply_to_the_calls_that_wait() {
    for (before, after_reload, expected) in [
        ("max_concurrency = 1", "max_concurrency = 10", ms(1500)),
        ("max_concurrency = 5", "max_concurrency = 1", secs(6)),
        ("rate = '1/min'", "", ms(1500)),
    ] {
        let policy = policy(before);
        let http = Mock::new(|_, _| after(secs(1), reply(200))).behind(policy.clone());
        let reload = async { policy.reload(config(after(ms(500), after_reload).await)).unwrap() };
        let ((outcomes, took), ()) = tokio::join!(timed(get_many(&http, 10)), reload);
        assert_eq!((outcomes, took), (vec![Ok((200, 1)); 10], expected), "{before}");
    }
}
