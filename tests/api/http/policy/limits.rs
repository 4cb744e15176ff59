use std::time::Duration;

use taskwright::layer::RateLimitLayer;

use super::*;
use crate::{
    http::mock::*,
    support::{after, ms, secs, timed},
};

#[tokio::test(start_paused = true)]
async fn a_rate_is_for_each_host_with_a_burst_of_a_tenth_of_a_second() {
    for (toml, at_once) in
        [("rate = '100/s'", 10), ("rate = '5/s'", 1), ("rate = '5/s'\nburst = 3", 3)]
    {
        let mock = Mock::statuses(|_| 200);
        let http = mock.behind(policy(toml));
        assert_eq!(
            tokio::join!(get_many(&http, 20), get(&http, OTHER_URL)).0,
            vec![Ok((200, 1)); 20]
        );
        assert_eq!(mock.arrivals().iter().filter(|at| at.is_zero()).count(), at_once + 1, "{toml}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_of_the_users_replaces_the_rate_and_is_still_paced() {
    let own = || policy("rate = '1/h'").rate_limit(RateLimitLayer::new(100, secs(1)));
    let (outcomes, took) = timed(get_many(&Mock::statuses(|_| 200).behind(own()), 101)).await;
    assert_eq!((outcomes, took), (vec![Ok((200, 1)); 101], ms(1010)));

    let mock = Mock::statuses(|nth| if nth <= 40 { 429 } else { 200 });
    let http = mock.behind(own());
    let worker = async || {
        for _ in 0..10 {
            get(&http, URL).await.unwrap();
        }
    };
    futures::future::join_all((0..20).map(|_| worker())).await;
    // The ceiling alone would let these go within half a second.
    assert!(mock.arrivals()[49] > secs(2), "{:?}", mock.arrivals()[49]);
}

#[tokio::test(start_paused = true)]
async fn a_spent_quota_holds_back_all_calls_to_that_host_until_it_is_reset() {
    for status in [403, 429] {
        let spent = [("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "5")];
        let mock = Mock::new(move |_, nth| async move {
            reply_with(if nth == 1 { status } else { 200 }, &spent)
        });
        let http = mock.behind(policy(""));
        let later = async |url| timed(async { get(&http, after(secs(1), url).await).await }).await;
        let (first, same_host, other_host) =
            tokio::join!(get(&http, URL), later(URL), later(OTHER_URL));
        assert_eq!(
            (first, same_host, other_host),
            (Ok((200, 2)), (Ok((200, 1)), secs(5)), (Ok((200, 1)), secs(1)))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_outlasts_the_time_after_which_an_idle_host_is_forgotten() {
    let mock = Mock::new(async |_, nth| {
        reply_with(if nth == 1 { 429 } else { 200 }, &[("retry-after", "100")])
    });
    let http = mock.behind(policy(""));
    assert_eq!(get(&http, URL).await, Ok((429, 1)));
    after(secs(90), ()).await;
    assert_eq!(timed(get(&http, URL)).await, (Ok((200, 1)), secs(10)));
}

#[tokio::test(start_paused = true)]
async fn max_concurrency_is_for_each_host_and_a_call_leaves_the_queue_with_time_to_spare() {
    let mock = Mock::new(|_, _| after(secs(2), reply(200)));
    let http = mock.behind(policy("max_concurrency = 2"));
    let ((outcomes, took), _) = tokio::join!(timed(get_many(&http, 40)), get(&http, OTHER_URL));
    assert_eq!((mock.peak.get(), took), (3, secs(26)));
    assert_eq!(outcomes, [vec![Ok((200, 1)); 26], vec![Err(Fault::TimedOut); 14]].concat());
    assert_eq!(mock.requests.get(), 27);
}

#[tokio::test(start_paused = true)]
async fn retries_wait_for_each_other_but_first_attempts_do_not() {
    let mock = Mock::new(async |request, _| {
        reply(if request.url().path() == "/good" { 200 } else { 503 })
    });
    let http = mock.behind(policy(""));
    let good = async { timed(get(&http, after(secs(5), "http://127.0.0.1/good").await)).await.1 };
    assert_eq!(tokio::join!(get_many(&http, 200), good).1, ms(0));
    let retries = mock.arrivals().into_iter().filter(|at| (ms(1)..secs(5)).contains(at)).count();
    assert!((9..=11).contains(&retries), "{retries}");
}

#[tokio::test(start_paused = true)]
async fn settings_without_bounds_work() {
    let mut config = ClientConfig::default();
    config.timeout = Duration::MAX;
    config.attempt_timeout = Duration::MAX;
    config.body_idle_timeout = Duration::MAX;
    config.max_attempts = u32::MAX;
    config.max_concurrency = usize::MAX;
    config.rate = "1/min".parse().ok();
    let http = Mock::statuses(|nth| if nth < 20 { 503 } else { 200 })
        .behind(ClientPolicy::new("api", config).unwrap());
    assert_eq!(get(&http, URL).await, Ok((200, 20)));
}

#[tokio::test(start_paused = true)]
async fn calls_that_wait_for_a_rate_which_is_too_high_slow_down_too() {
    let real_limit = RateLimitLayer::new(20, secs(1)).burst(5);
    let mock = Mock::new(move |_, _| {
        let is_served = real_limit.try_acquire(taskwright::Options::new()).is_ok();
        after(ms(10), reply(if is_served { 200 } else { 429 }))
    });
    let outcomes = get_many(&mock.behind(policy("rate = '100/s'")), 300).await;
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Ok((200, _)))), "{outcomes:?}");
    assert!(mock.requests.get() < 420, "{}", mock.requests.get());
}

#[tokio::test(start_paused = true)]
async fn a_host_is_not_forgotten_while_it_owes_tokens() {
    let http = Mock::statuses(|_| 200).behind(policy("rate = '1/h'"));
    assert_eq!(get(&http, URL).await, Ok((200, 1)));
    after(secs(3590), ()).await;
    assert_eq!(timed(get(&http, URL)).await, (Ok((200, 1)), secs(10)));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_times_out_in_a_queue_names_the_fix() {
    let http = Mock::statuses(|_| 200).behind(policy("rate = '1/h'"));
    get(&http, URL).await.unwrap();
    let message = http.get(URL).send().await.unwrap_err().to_string();
    assert!(message.contains("0 attempts") && message.contains("raise `timeout`"), "{message}");
}

#[tokio::test(start_paused = true)]
async fn a_route_that_always_asks_for_a_second_costs_the_other_routes_no_call() {
    fastrand::seed(1);
    let upstream = Mock::new(|request, _| match request.url().path() {
        "/limited" => after(ms(2), reply_with(429, &[("retry-after", "1")])),
        _ => after(ms(100), reply(200)),
    });
    let http = upstream.behind(ClientPolicy::default());
    let worker = async |first: usize| {
        for number in first..first + 40 {
            if number % 20 == 0 {
                assert_eq!(get(&http, &format!("{URL}limited")).await.unwrap().0, 429);
            } else {
                assert_eq!(get(&http, URL).await, Ok((200, 1)));
            }
        }
    };
    futures::future::join_all((0..50).map(worker)).await;
}
