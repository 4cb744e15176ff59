#[path = "../../../examples/client/api.rs"]
mod api;

use std::time::Instant;

use axum::{Router, extract::State, routing::get};
use futures::future::join_all;
use reqwest::Url;
use reqwest_middleware::ClientWithMiddleware;
use tokio::time::sleep;

use super::{
    host::Host,
    support::{loopback_client, serve},
    troubled::{Trouble, Troubled},
};
use crate::support::{eventually, ms, secs, timed};

pub async fn client() -> ClientWithMiddleware {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/client/client.toml");
    api::client(loopback_client().unwrap(), file.into()).await.unwrap()
}

async fn page(http: &ClientWithMiddleware, host: &Url, path: &str) -> String {
    http.get(format!("{host}{path}")).send().await.unwrap().text().await.unwrap()
}

/// A request that is late on the wire lands nearer to the next ones, so each span has slack.
#[track_caller]
fn assert_ten_a_second(arrivals: &[Instant]) {
    for (index, first) in arrivals.iter().enumerate() {
        for (gaps, last) in (0..).zip(&arrivals[index..]) {
            let span = *last - *first;
            assert!(span + ms(300) >= ms(100) * gaps, "{} requests in {span:?}", gaps + 1);
        }
    }
}

#[tokio::test]
async fn each_host_gets_ten_requests_a_second_from_all_clones() {
    let (http, hosts) = (client().await, [Host::start().unwrap(), Host::start().unwrap()]);
    let (clones, began) = ([http.clone(), http], Instant::now());
    join_all((0..40).map(|n| page(&clones[n / 20], &hosts[n % 2].url, "page"))).await;

    for host in hosts {
        let arrivals = host.arrivals("/");
        assert_eq!(arrivals.len(), 20);
        assert_ten_a_second(&arrivals);
        // At one rate for both hosts, it would take 3.8 s.
        let took = arrivals[19] - began;
        assert!((ms(1850)..ms(3500)).contains(&took), "{took:?}");
    }
}

#[tokio::test]
async fn retries_keep_to_the_rate() {
    let (http, host) = (client().await, Host::start().unwrap());
    join_all((0..8).map(|_| http.get(format!("{}down", host.url)).send())).await;
    assert!(host.arrivals("/down").len() >= 16);
    assert_ten_a_second(&host.arrivals("/down"));
}

#[tokio::test]
async fn a_host_streams_two_bodies_at_once_and_its_backlog_does_not_slow_the_other() {
    let (http, east, west) = (client().await, Host::start().unwrap(), Host::start().unwrap());
    let backlog = join_all((0..10).map(|_| page(&http, &east.url, "stream")));
    let latecomers = join_all((0..4).map(|_| page(&http, &west.url, "stream")));
    let (_, bodies) = tokio::join!(biased; backlog, latecomers);

    assert_eq!(bodies, ["first and last"; 4]);
    assert_eq!((east.peak(), west.peak()), (2, 2));
    let (east, west) = (east.arrivals("/"), west.arrivals("/"));
    assert_eq!((east.len(), west.len()), (10, 4));
    // West's second round comes before east's fourth.
    assert!(west[3] < east[6], "{east:?} {west:?}");
}

#[tokio::test]
async fn a_5xx_is_retried() {
    let host = Host::start().unwrap();
    assert_eq!(page(&client().await, &host.url, "flaky").await, "third time lucky");
    assert_eq!(host.arrivals("/").len(), 3);
}

#[tokio::test]
async fn both_forms_of_retry_after_are_obeyed() {
    let obeyed = async |path| {
        let host = Host::start().unwrap();
        assert_eq!(page(&client().await, &host.url, path).await, "thanks for waiting");
        let [first, second] = host.arrivals("/")[..] else { panic!("not two requests") };
        assert!(second - first >= secs(2), "{path}");
    };
    join_all(["busy", "closed"].map(obeyed)).await;
}

#[tokio::test]
async fn a_429_holds_back_that_hosts_other_calls_and_no_other_hosts() {
    let (http, east, west) = (client().await, Host::start().unwrap(), Host::start().unwrap());
    let others = async {
        eventually("the 429 is sent", || east.arrivals("/busy").len() == 1).await;
        sleep(ms(300)).await;
        join_all([&east, &west].map(|host| page(&http, &host.url, "page"))).await
    };
    tokio::join!(page(&http, &east.url, "busy"), others);

    let pause_ends = east.arrivals("/busy")[0] + secs(2);
    assert!(east.arrivals("/page")[0] >= pause_ends);
    assert!(west.arrivals("/page")[0] < pause_ends);
}

#[tokio::test]
async fn a_post_that_cannot_connect_arrives_once() {
    let (host, socket) = Host::reserve().unwrap();
    let listen = async {
        sleep(ms(500)).await;
        host.listen(socket).unwrap();
    };
    let http = client().await;
    let (response, ()) = tokio::join!(http.post(format!("{}page", host.url)).send(), listen);
    assert_eq!(response.unwrap().status(), 200);
    assert_eq!(host.arrivals("/").len(), 1);
}

#[tokio::test]
async fn a_get_is_retried_and_a_post_is_not_when_a_kept_connection_closes_under_it() {
    let server = Troubled::start(|nth| nth.is_multiple_of(2).then_some(Trouble::Close)).await;
    let http = client().await;
    for requests in [1, 3] {
        assert_eq!(page(&http, &server.url, "").await, "7");
        assert_eq!(server.requests.get(), requests);
    }
    http.post(server.url).json("tea").send().await.unwrap_err();
    assert_eq!(server.requests.get(), 4);
}

#[tokio::test]
async fn a_404_and_a_post_that_gets_503_are_sent_once() {
    let (http, host) = (client().await, Host::start().unwrap());
    assert_eq!(http.get(format!("{}missing", host.url)).send().await.unwrap().status(), 404);
    assert_eq!(http.post(format!("{}down", host.url)).send().await.unwrap().status(), 503);
    assert_eq!(host.arrivals("/").len(), 2);
}

#[tokio::test]
async fn it_gives_up_within_five_seconds_with_the_last_response() {
    let host = Host::start().unwrap();
    let (outcome, took) = timed(client().await.get(format!("{}down", host.url)).send()).await;
    assert_eq!(outcome.unwrap().status(), 503);
    // Four waits come to at least 1.9 s, and six would not fit.
    assert!((ms(1875)..secs(5)).contains(&took), "{took:?}");
    assert!((5..=6).contains(&host.arrivals("/").len()));
}

#[tokio::test]
async fn the_client_can_be_axum_state() {
    let host = Host::start().unwrap();
    let url = host.url.clone();
    let relay =
        async move |State(http): State<ClientWithMiddleware>| page(&http, &url, "page").await;
    let front =
        serve(Router::new().route("/", get(relay)).with_state(client().await)).await.unwrap();
    assert_eq!(page(&client().await, &front, "").await, "hello");
}

#[cfg(unix)]
#[test]
fn the_program_gives_its_account() {
    let output = super::running::Running::start("client", &[]).output();
    for text in [
        "GET /flaky: 200 OK at attempt 3",
        "GET /busy: 200 OK at attempt 3",
        "POST /down: 503 Service Unavailable at attempt 1",
        "GET /down: 503",
        "the old settings stay",
        "invalid `rate`",
        "the new settings apply",
    ] {
        assert!(output.contains(text), "no {text:?} in\n{output}");
    }
}
