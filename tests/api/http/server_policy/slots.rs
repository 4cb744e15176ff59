use futures::future::join_all;
use taskwright::{Key, Reason, Refused, http::ServerLayer, layer::ThrottleLayer};

use super::*;

fn reason(response: &Response) -> Option<Reason> {
    response.extensions().get().map(Refused::reason)
}

#[tokio::test(start_paused = true)]
async fn a_client_has_a_quarter_of_the_slots_and_gets_429_beyond_them() {
    let app = App::under(&policy("max_concurrency = 8"));
    app.occupy(&["ada"; 2]).await;
    let (refused, waited) = timed(app.get("/", "ada")).await;
    assert_eq!((refusal(&refused), waited), ((429, Some(1)), secs(1)));
    assert_eq!(reason(&refused), Some(Reason::QueueFull));
    let (served, waited) = timed(app.get("/", "bob")).await;
    assert_eq!((served.status().as_u16(), waited), (200, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_burst_beyond_the_slots_waits_and_is_served() {
    let app = App::under(&policy("max_concurrency = 8"));
    let responses = join_all((0..20).map(|_| app.get("/sleep/50", "ada"))).await;
    assert!(responses.iter().all(|response| response.status() == 200));
}

#[tokio::test(start_paused = true)]
async fn a_full_server_answers_503_after_a_short_wait_and_sooner_once_that_lasts() {
    for (timeout, wait) in [("30s", ms(1000)), ("1s", ms(500))] {
        let policy = policy("max_concurrency = 2");
        let app = App::under(&policy);
        app.occupy(&["ada", "bob"]).await;
        policy.reload(config(&format!("max_concurrency = 2\ntimeout = '{timeout}'"))).unwrap();
        // These three overlap, so that the queue is never empty.
        let ask_after = async |pause| {
            after(pause, ()).await;
            let (response, waited) = timed(app.get("/", "eve")).await;
            assert_eq!(
                (refusal(&response), reason(&response)),
                ((503, Some(1)), Some(Reason::Shed))
            );
            waited
        };
        let waits = join_all([ms(0), wait / 2, wait + ms(100)].map(ask_after)).await;
        assert_eq!(waits, [wait, wait, wait / 10]);
    }
}

#[tokio::test(start_paused = true)]
async fn requests_with_no_key_may_take_every_slot() {
    let app = App::under(&policy("max_concurrency = 8"));
    let responses = join_all((0..9).map(|_| app.send("/sleep/5000", &[]))).await;
    let statuses = Vec::from_iter(responses.iter().map(|response| response.status().as_u16()));
    assert_eq!(statuses, [200, 200, 200, 200, 200, 200, 200, 200, 503]);
}

#[tokio::test(start_paused = true)]
async fn a_free_slot_goes_to_the_highest_priority_and_then_to_the_client_with_the_fewest() {
    let app = App::under(&policy("max_concurrency = 2\nmax_concurrency_per_client = 2"));
    app.occupy(&["ada"]).await;
    let end_of = async |key, priority| {
        timed(app.send("/sleep/100", &[("key", key), ("priority", priority)])).await.1
    };
    let calls = [end_of("ada", "0"), end_of("ada", "0"), end_of("bob", "0"), end_of("eve", "1")];
    assert_eq!(join_all(calls).await, [100, 400, 300, 200].map(ms));
}

#[tokio::test(start_paused = true)]
async fn a_reload_reaches_requests_that_wait_and_interrupts_none() {
    let policy = policy("max_concurrency = 4");
    let app = App::under(&policy);
    let reload = async {
        after(ms(100), ()).await;
        policy.reload(config("max_concurrency = 8\ntimeout = '1s'")).unwrap();
    };
    let slow = || timed(app.get("/sleep/5000", "ada"));
    let ((first, _), (second, took), ()) = tokio::join!(slow(), slow(), reload);
    assert!(first.status() == 200 && second.status() == 200 && took == ms(5100), "{took:?}");
    assert_eq!(slow().await.0.status(), 504);
}

#[tokio::test(start_paused = true)]
async fn a_small_body_frees_its_slot_at_once_and_a_stream_when_it_is_dropped() {
    let policy = policy("");
    let (app, tasks) = (App::under(&policy), alive_tasks());
    let _unread = app.get("/", "ada").await;
    assert_eq!(running(&policy), 0);
    let stream = app.get("/endless", "ada").await;
    assert_eq!((running(&policy), policy.snapshot().unfinished()), (1, 1));
    drop(stream);
    assert_eq!(running(&policy), 0);
    settle().await;
    assert_eq!(alive_tasks(), tasks);
}

#[tokio::test(start_paused = true)]
async fn a_response_frees_its_slot_once_it_has_not_been_read_for_the_idle_timeout_and_can_go_on() {
    let policy = policy("");
    for frames_read in [0, 5] {
        let response = App::under(&policy).get("/endless", "ada").await;
        let mut body = response.into_body().into_data_stream();
        for _ in 0..frames_read {
            after(secs(29), ()).await;
            body.next().await.unwrap().unwrap();
        }
        after(ms(29_990), ()).await;
        assert_eq!(running(&policy), 1);
        after(ms(20), ()).await;
        assert_eq!(running(&policy), 0);
        body.next().await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_whose_client_is_reading_keeps_its_slot() {
    let policy = policy("");
    let mut body = App::under(&policy).get("/events", "ada").await.into_body().into_data_stream();
    for _ in 0..3 {
        assert_eq!(timed(body.next()).await.1, secs(100));
        assert_eq!(running(&policy), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_full_of_streams_warns_once_and_one_that_is_only_busy_does_not() {
    let events = Events::capture();
    let app = App::under(&policy("max_concurrency = 4\nmax_concurrency_per_client = 3"));
    let subscribe = || app.get("/events", "ada");

    let streams = [subscribe().await, subscribe().await, subscribe().await];
    assert_eq!(app.get("/", "ada").await.status(), 429, "only this client is at its limit");
    drop(streams);
    let half = [subscribe().await, subscribe().await];
    let busy = futures::future::join_all(["bob", "cy"].map(|key| app.get("/sleep/5000", key)));
    let (_, refused) = tokio::join!(biased; busy, app.get("/", "di"));
    assert_eq!(refused.status(), 503);
    assert_eq!(events.mistakes(), [""; 0]);

    let _all = (half, subscribe().await, app.get("/events", "bob").await);
    for _ in 0..2 {
        assert_eq!(app.get("/", "di").await.status(), 503);
    }
    events.assert_count(1, &["WARN", "streams_hold_slots", "of their own"]);
}

#[tokio::test(start_paused = true)]
async fn a_429_or_503_from_further_in_has_retry_after_too() {
    let full = ServerLayer::new(ThrottleLayer::new(0).queue_limit(0));
    let app = App(routes().route("/full", get("text").layer(full)).layer(policy("")));
    assert_eq!(refusal(&app.get("/full", "ada").await), (503, Some(1)));
    assert_eq!(refusal(&app.get("/status/503", "ada").await), (503, Some(1)));
    assert_eq!(refusal(&app.get("/status/429", "ada").await), (429, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_shows_a_hash_in_place_of_each_key() {
    let policy = policy("rate = '9/s'\nplans.pro.rate = '99/s'");
    App::under(&policy).occupy(&["secret", "secret"]).await;
    let snapshot = policy.snapshot();
    let layers = Vec::from_iter(snapshot.layers().iter().map(|layer| (layer.kind(), layer.name())));
    assert_eq!(layers, [("rate_limit", "api"), ("rate_limit", "api.pro"), ("throttle", "api")]);
    // It is the first half of `printf tsecret | sha256sum`. Redis has it too, so it must not change.
    let hash = Key::from(0x94e2143bf733edc44dced472c0c2658c_u128);
    assert!(snapshot.to_string().contains(&hash.to_string()), "{snapshot}");
    assert!(!format!("{snapshot} {policy:?}").contains("secret"));
}
