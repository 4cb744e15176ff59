use std::{
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
};

use futures::future::join_all;
use taskwright::{
    Verdict,
    http::{client_ip, verdict},
};

use super::*;

const ADA: (&str, &str) = ("key", "ada");

#[tokio::test(start_paused = true)]
async fn a_new_client_may_send_the_rates_whole_count_at_once() {
    let app = App::under(&policy("rate = '100/min'"));
    let responses = join_all((0..101).map(|_| app.get("/sleep/10", "ada"))).await;
    let (last, allowed) = responses.split_last().unwrap();
    assert!(allowed.iter().all(|response| response.status() == 200));
    assert_eq!(refusal(last), (429, Some(1)));
    assert_eq!(app.get("/", "bob").await.status(), 200);
}

#[tokio::test(start_paused = true)]
async fn the_headers_count_down_and_a_client_that_obeys_them_is_served() {
    let app = App::under(&policy("rate = '6/min'\nburst = 3"));
    for expected in [[3, 2, 10], [3, 1, 20], [3, 0, 30]] {
        assert_eq!(rate_headers(&app.get("/", "ada").await), Some(expected));
    }
    after(ms(2500), ()).await;
    let refused = app.get("/", "ada").await;
    assert_eq!((refusal(&refused), rate_headers(&refused)), ((429, Some(8)), Some([3, 0, 28])));
    assert_eq!(number(&refused, "retry-after-ms"), Some(7500));
    after(ms(7500), ()).await;
    assert_eq!(app.served(2, &[ADA]).await, 1);

    let reset = number(&app.get("/", "ada").await, "x-ratelimit-reset").unwrap();
    after(secs(reset), ()).await;
    assert_eq!(app.served(4, &[ADA]).await, 3);
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_response_has_the_headers_and_the_reset_counts_from_when_it_is_sent() {
    let app = App::under(&policy("rate = '10/1000s'\nmax_concurrency = 1"));
    for (path, status, reset) in [
        ("/missing", 404, 100),
        ("/status/500", 500, 100),
        ("/panic", 500, 100),
        ("/sleep/5000", 200, 95),
        ("/hang", 504, 70),
    ] {
        let response = app.get(path, path).await;
        assert_eq!(
            (response.status().as_u16(), rate_headers(&response)),
            (status, Some([10, 9, reset]))
        );
    }
    app.occupy(&["bob"]).await;
    let shed = app.get("/", "ada").await;
    assert_eq!((refusal(&shed), rate_headers(&shed)), ((503, Some(1)), Some([10, 9, 99])));
}

#[tokio::test(start_paused = true)]
async fn a_request_with_no_key_or_no_rate_is_not_counted_and_has_no_headers() {
    let app = App::under(&policy("rate = '1/min'\nplans.staff.rate = 'none'"));
    for headers in [&[][..], &[ADA, ("plan", "staff")]] {
        assert_eq!(app.served(50, headers).await, 50);
        assert_eq!(rate_headers(&app.send("/", headers).await), None);
    }
    assert_eq!(rate_headers(&App::under(&policy("")).get("/", "ada").await), None);
}

#[tokio::test(start_paused = true)]
async fn a_cost_counts_against_the_rate_and_one_above_the_burst_leaves_a_debt() {
    let app = App::under(&policy("rate = '10/10s'"));
    let send = async |cost| app.send("/", &[ADA, ("cost", cost)]).await;
    assert_eq!(rate_headers(&send("7").await), Some([10, 3, 7]));
    let refused = send("5").await;
    assert_eq!((refusal(&refused), rate_headers(&refused)), ((429, Some(2)), Some([10, 3, 7])));
    assert_eq!(rate_headers(&send("0").await), Some([10, 3, 7]));
    after(secs(7), ()).await;
    assert_eq!(rate_headers(&send("30").await), Some([10, 0, 30]));
    assert_eq!(refusal(&send("1").await), (429, Some(21)));
}

#[tokio::test(start_paused = true)]
async fn each_plan_has_its_own_rate_and_burst() {
    let events = Events::capture();
    let app = App::under(&policy("rate = '2/min'\nplans.pro = { rate = '1/min', burst = 5 }"));
    assert_eq!(app.served(9, &[ADA]).await, 2);
    assert_eq!(app.served(9, &[("key", "bob"), ("plan", "pro")]).await, 5);
    assert_eq!(app.served(9, &[("key", "eve"), ("plan", "pro")]).await, 5);
    assert_eq!(events.mistakes(), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_plan_that_is_unknown_or_never_picked_gets_the_plain_rate_and_one_warning() {
    let (events, toml) = (Events::capture(), "rate = '2/min'\nplans.pro.rate = '9/min'");
    assert_eq!(App::under(&policy(toml)).served(9, &[ADA, ("plan", "Pro")]).await, 2);
    events.assert_count(1, &["WARN", "unknown_plan", r#"plan="Pro""#, r#"["pro"]"#]);

    let never_picks = ServerPolicy::new("api", config(toml), |_| Options::new().key(1)).unwrap();
    assert_eq!(App::under(&never_picks).served(9, &[]).await, 2);
    events.assert_count(1, &["WARN", "unused_plans", "call `plan`"]);
}

#[tokio::test(start_paused = true)]
async fn a_reload_keeps_spent_tokens_and_adds_and_removes_limits() {
    let policy = policy("rate = '5/h'\nplans.pro.rate = '8/h'");
    let (app, pro) = (App::under(&policy), [("key", "bob"), ("plan", "pro")]);
    assert_eq!((app.served(9, &[ADA]).await, app.served(9, &pro).await), (5, 8));

    policy.reload(config("rate = '5/h'\nplans.pro.rate = '10/h'\nplans.new.rate = '3/h'")).unwrap();
    assert_eq!((app.served(9, &[ADA]).await, app.served(9, &pro).await), (0, 2));
    assert_eq!(app.served(9, &[ADA, ("plan", "new")]).await, 3);

    // The debt is in tokens, so a higher rate pays it sooner.
    policy.reload(config("rate = '5/s'")).unwrap();
    assert_eq!(refusal(&app.get("/", "ada").await), (429, Some(1)));
    after(secs(1), ()).await;
    assert_eq!(app.served(9, &[ADA]).await, 5);

    policy.reload(config("")).unwrap();
    assert_eq!(app.served(9, &[ADA]).await, 9);
}

#[tokio::test(start_paused = true)]
async fn the_addresses_of_one_ipv6_network_have_one_limit() {
    let by_address = |request: &Parts| {
        Options::new().key(client_ip(IpAddr::from([10, 0, 0, 1]), &request.headers, 1))
    };
    let app = App::under(&ServerPolicy::new("api", config("rate = '10/h'"), by_address).unwrap());
    let mut served = 0;
    for host in 0..200 {
        let address = Ipv6Addr::new(0x2001, 0xdb8, 0, 1, host, 0, 0, 1).to_string();
        served += app.served(1, &[("x-forwarded-for", &address)]).await;
    }
    assert_eq!(served, 10);
    assert_eq!(app.served(1, &[("x-forwarded-for", "2001:db8:0:2::1")]).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_full_table_serves_new_clients_and_forgets_those_that_have_spent_least() {
    let policy = ServerPolicy::new("api", config("rate = '5/h'"), |request| {
        Options::new().key(request.extensions.get::<u32>().unwrap())
    });
    let hello = tower::service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new())));
    let server = tower::Layer::layer(&policy.unwrap(), hello);
    let ask = async |client: u32| {
        let request = Request::builder().extension(client).body(()).unwrap();
        let response = server.clone().oneshot(request).await.unwrap();
        (response.status().as_u16(), number(&response, "x-ratelimit-remaining").unwrap())
    };
    for _ in 0..5 {
        ask(0).await;
    }
    ask(1).await;
    settle().await;
    for client in 2..101_000 {
        assert_eq!(ask(client).await, (200, 4));
    }
    assert_eq!([ask(0).await, ask(1).await], [(429, 0), (200, 4)]);
}

#[tokio::test(start_paused = true)]
async fn under_two_policies_a_response_has_the_headers_of_the_one_that_leaves_less() {
    let login = Router::new().route("/login", get("welcome")).layer(policy("rate = '3/h'"));
    let app = App(routes().merge(login).layer(policy("rate = '10/h'")));
    assert_eq!(rate_headers(&app.get("/login", "ada").await), Some([3, 2, 1200]));
    app.served(8, &[ADA]).await;
    assert_eq!(rate_headers(&app.get("/login", "ada").await), Some([10, 0, 3600]));
}

#[tokio::test(start_paused = true)]
async fn a_long_key_is_not_kept() {
    let key = Arc::<str>::from("x".repeat(100_000));
    let weak = Arc::downgrade(&key);
    let options_of = move |_: &Parts| Options::new().key(weak.upgrade().unwrap());
    let app = App::under(&ServerPolicy::new("api", config("rate = '1/h'"), options_of).unwrap());
    let _stream = app.send("/endless", &[]).await;
    assert_eq!(Arc::strong_count(&key), 1);
    assert_eq!(app.served(1, &[]).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_handlers_403_is_never_taken_for_a_spent_rate() {
    let app = App::under(&policy("rate = '2/min'"));
    for headers in [Some([2, 1, 30]), None] {
        let response = app.get("/status/403", "ada").await;
        assert_eq!(rate_headers(&response), headers);
        assert_eq!(verdict(response.status(), response.headers()), Verdict::Answered);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reload_leaves_no_client_owing_more_than_the_new_burst() {
    let policy = policy("rate = '10000/day'");
    let app = App::under(&policy);
    app.served(1, &[ADA, ("cost", "5000")]).await;
    policy.reload(config("rate = '100/min'")).unwrap();
    let refused = app.get("/", "ada").await;
    assert_eq!((refusal(&refused), rate_headers(&refused)), ((429, Some(1)), Some([100, 0, 60])));
}
