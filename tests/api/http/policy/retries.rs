use taskwright::{Executor, Options, Verdict, deadline, layer::RateLimitLayer};

use super::*;
use crate::{
    http::mock::*,
    support::{Count, Events, Log, after, ms, secs, timed},
};

#[tokio::test(start_paused = true)]
async fn a_failure_is_retried_on_the_schedule_and_the_last_response_is_returned_whole() {
    let mock = Mock::statuses(|_| 503);
    let response = mock.behind(ClientPolicy::default()).get(URL).send().await.unwrap();
    assert_eq!(response.extensions().get::<Attempts>().unwrap().get(), 8);
    assert_eq!(response.url().as_str(), URL);
    assert_eq!(response.text().await.unwrap(), "status 503");
    let arrivals = mock.arrivals();
    for (pair, longest) in arrivals.windows(2).zip([250, 500, 1000, 2000, 4000, 4000, 4000]) {
        assert!((ms(longest / 2)..ms(longest + 15)).contains(&(pair[1] - pair[0])), "{arrivals:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn at_most_three_attempts_end_in_a_500_or_a_timeout() {
    let http = Mock::statuses(|nth| if nth % 2 == 0 { 500 } else { 503 }).behind(policy(""));
    assert_eq!(get(&http, URL).await, Ok((500, 6)));

    let mock = Mock::hanging();
    assert_eq!(get(&mock.behind(policy("attempt_timeout = 1")), URL).await, Err(Fault::TimedOut));
    assert_eq!(mock.requests.get(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_cannot_be_repeated_or_has_its_own_timeout_gets_the_whole_time() {
    let mock = Mock::new(|_, _| after(secs(20), reply(200)));
    let http = mock.behind(policy(""));
    assert_eq!(summary(http.post(URL).send().await), Ok((200, 1)));
    assert_eq!(summary(http.get(URL).timeout(secs(21)).send().await), Ok((200, 1)));
    assert_eq!(timed(get(&http, URL)).await.0, Err(Fault::TimedOut));

    let http = Mock::hanging().behind(policy(""));
    for (request, time) in [
        (http.post(URL), 30),
        (http.get(URL).timeout(secs(90)), 90),
        (http.get(URL).timeout(secs(1)), 1),
    ] {
        let (outcome, took) = timed(request.send()).await;
        assert_eq!((summary(outcome), took), (Err(Fault::TimedOut), secs(time)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_post_is_repeated_only_after_a_429_unless_the_options_say_more() {
    let post = async |policy: ClientPolicy, status, options: Options| {
        let http = Mock::statuses(move |nth| if nth < 3 { status } else { 200 }).behind(policy);
        summary(http.post(URL).with_extension(options).send().await)
    };
    let repeatable = || policy("").options(Options::new().repeatable());
    assert_eq!(post(policy(""), 503, Options::new()).await, Ok((503, 1)));
    assert_eq!(post(policy(""), 429, Options::new()).await, Ok((200, 3)));
    assert_eq!(post(repeatable(), 503, Options::new().once()).await, Ok((503, 1)));

    let tokens = RateLimitLayer::new(1, secs(3600)).burst(27).weighted();
    let outcome = post(repeatable().rate_limit(tokens.clone()), 503, Options::new().cost(9)).await;
    assert_eq!(outcome, Ok((200, 3)), "`repeatable` applies");
    assert!(tokens.try_acquire(Options::new()).is_err(), "and so does the cost");
}

#[tokio::test(start_paused = true)]
async fn classify_overrides_the_usual_rules_where_it_gives_a_verdict() {
    let own = policy("max_attempts = 2").classify(|response| match response.status().as_u16() {
        409 => Some(Verdict::Failed(None)),
        503 => Some(Verdict::Answered),
        _ => None,
    });
    for (status, attempts) in [(409, 2), (503, 1), (502, 2), (404, 1)] {
        let http = Mock::statuses(move |_| status).behind(own.clone());
        assert_eq!(get(&http, URL).await, Ok((status, attempts)));
    }
}

#[tokio::test(start_paused = true)]
async fn on_retry_sees_each_retry_and_its_panic_changes_nothing() {
    let seen = Log::new();
    let log = seen.clone();
    let watched = policy("").on_retry(move |retry| {
        let status = retry.status().map(|status| status.as_u16());
        let fault = retry.error().and_then(|error| fault(error)).cloned();
        log.push((
            retry.host().to_owned(),
            retry.attempt(),
            retry.wait() >= secs(2),
            status,
            fault,
        ));
        panic!("in on_retry");
    });
    let mock = Mock::new(|_, nth| match nth {
        1 => after(ms(1), reply_with(503, &[("retry-after", "2")])),
        2 => after(secs(60), reply(200)),
        _ => after(ms(1), reply(200)),
    });
    assert_eq!(get(&mock.behind(watched), URL).await, Ok((200, 3)));
    let timed_out = Some(Fault::TimedOut);
    assert_eq!(
        seen.get(),
        [(HOST.into(), 1, true, Some(503), None), (HOST.into(), 2, false, None, timed_out)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_is_refused_or_would_come_too_late_leaves_the_last_response() {
    let no_queue = RateLimitLayer::new(1, secs(60)).queue_limit(0);
    for policy in [policy("rate = '1/min'"), policy("").rate_limit(no_queue)] {
        let response = Mock::statuses(|_| 503).behind(policy).get(URL).send().await.unwrap();
        assert_eq!(response.text().await.unwrap(), "status 503");
    }
    let http = Mock::new(async |_, _| reply_with(503, &[("retry-after", "28")])).behind(policy(""));
    assert_eq!(timed(get(&http, URL)).await, (Ok((503, 1)), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_fault_names_the_host_and_the_attempts_and_no_secret() {
    let http = Mock::hanging().behind(policy(""));
    let request = http.get("http://ada:hunter2@127.0.0.1/hunter2?key=hunter2");
    let error = request.with_extension(Options::new().key("hunter2")).send().await.unwrap_err();
    assert_eq!(error.to_string(), "request to 127.0.0.1:80 failed after 3 attempts: timed out");
    let error = anyhow::Error::from(error).context("loading");
    assert_eq!(fault(error.as_ref()), Some(&Fault::TimedOut));
    assert!(!format!("{error:?} {error:#?}").contains("hunter2"));
    assert_eq!(fault(&std::io::Error::other("no fault")), None);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_around_it_applies_and_is_known_to_later_middleware() {
    let left = Log::new();
    let log = left.clone();
    let mock = Mock::new(move |_, _| {
        log.push(deadline::remaining());
        async { reply(503) }
    });
    let http = mock.behind(policy(""));
    let outer = Executor::tokio().with_deadline(secs(1));
    let (outcome, took) =
        timed(outer.run(|| async { Ok::<_, Fault>(get(&http, URL).await) })).await;
    assert!(matches!(outcome, Ok(Ok((503, 2..=3)))) && took < secs(1), "{outcome:?} in {took:?}");
    assert_eq!(left.get()[0], Some(secs(1)));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_call_leaves_nothing_behind() {
    let (dropped, policy) = (Count::default(), policy("max_concurrency = 2"));
    let counted = dropped.clone();
    let mock = Mock::new(move |_, nth| {
        let never = (nth > 2).then(|| counted.never());
        async move {
            if let Some(never) = never {
                never.await.unwrap();
            }
            reply(503)
        }
    });
    let http = mock.behind(policy.clone());
    let mut calls = Box::pin(get_many(&http, 6));
    tokio::time::timeout(ms(100), &mut calls).await.unwrap_err();
    let waiting = || {
        Vec::from_iter(policy.snapshot().layers().iter().map(|layer| layer.queued().unwrap_or(0)))
    };
    assert_eq!((policy.snapshot().unfinished(), waiting()), (6, vec![2, 0, 2, 0, 0]));
    assert!(policy.snapshot().to_string().contains(HOST));
    drop(calls);
    assert_eq!((policy.snapshot().unfinished(), waiting(), dropped.get()), (0, vec![0; 5], 2));
    assert_eq!(policy.snapshot().layers()[2].running(), Some(0));
}

#[tokio::test(start_paused = true)]
async fn it_warns_of_failures_under_its_name_and_of_a_cost_that_nothing_uses() {
    let events = Events::capture();
    let http = Mock::statuses(|nth| if nth < 9 { 503 } else { 200 }).behind(policy("rate = '9/s'"));
    get(&http, URL).await.unwrap();
    events.assert_count(1, &["calls failed", "\"api\"", "retries_used_up=1"]);
    assert_eq!(events.mistakes(), [""; 0]);
    http.get(URL).with_extension(Options::new().cost(9)).send().await.unwrap();
    events.assert_count(1, &["unused_cost"]);
}
