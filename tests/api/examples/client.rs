#[path = "../../../examples/client/api.rs"]
pub mod api;
#[path = "../../../examples/client/error.rs"]
pub mod error;
#[path = "../../../examples/client/host.rs"]
mod host;

use std::time::Instant;

use api::Client;
use axum::{
    Router,
    extract::{Path, State},
    routing::get,
};
use futures::future::{join_all, try_join_all};
use host::Host;
use tokio::time::sleep;

use super::{
    support::{self, loopback_client, serve},
    troubled::{Trouble, Troubled},
};
use crate::support::{Events, ms, secs, timed};

pub fn client() -> Client {
    Client::new(loopback_client().unwrap())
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
async fn each_host_gets_ten_requests_a_second_from_all_methods_and_clones() {
    let (client, hosts) = (client(), [Host::start().unwrap(), Host::start().unwrap()]);
    let clone = client.clone();
    let began = Instant::now();
    let users = (0..20).map(|n| client.user(&hosts[n % 2].url, 7));
    let orders = (0..20).map(|n| clone.order(&hosts[n % 2].url, "tea"));
    tokio::try_join!(try_join_all(users), try_join_all(orders)).unwrap();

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
    let (client, host) = (client(), Host::start().unwrap());
    join_all((0..8).map(|_| client.page(&host.url, "down"))).await;
    assert!(host.arrivals("/down").len() >= 16);
    assert_ten_a_second(&host.arrivals("/down"));
}

#[tokio::test]
async fn a_host_gets_two_at_once_and_its_backlog_does_not_slow_the_other() {
    let (client, east, west) = (client(), Host::start().unwrap(), Host::start().unwrap());
    let backlog = try_join_all((0..10).map(|_| client.page(&east.url, "slow")));
    let latecomers = try_join_all((0..4).map(|_| client.page(&west.url, "slow")));
    tokio::try_join!(biased; backlog, latecomers).unwrap();

    assert_eq!((east.peak(), west.peak()), (2, 2));
    let (east, west) = (east.arrivals("/"), west.arrivals("/"));
    assert_eq!((east.len(), west.len()), (10, 4));
    // West's second round comes before east's fourth.
    assert!(west[3] < east[6], "{east:?} {west:?}");
}

#[tokio::test]
async fn a_5xx_is_retried_and_each_retry_is_logged() {
    let (client, host, events) = (client(), Host::start().unwrap(), Events::capture());
    assert_eq!(client.page(&host.url, "flaky").await.unwrap(), "third time lucky");
    assert_eq!(host.arrivals("/").len(), 3);
    events.assert_count(2, &["WARN", "retrying"]);
    events.assert_count(1, &["WARN", "HTTP 500", "/flaky", "attempt=1", "wait=200ms"]);
    events.assert_count(1, &["WARN", "HTTP 500", "/flaky", "attempt=2", "wait=400ms"]);
}

#[tokio::test]
async fn a_429_is_retried_when_the_server_says() {
    let (client, host, events) = (client(), Host::start().unwrap(), Events::capture());
    assert_eq!(client.page(&host.url, "busy").await.unwrap(), "thanks for waiting");
    let [first, second] = host.arrivals("/")[..] else { panic!("not two requests") };
    assert!(second - first >= secs(1));
    events.assert_count(1, &["WARN", "HTTP 429", "wait=1s"]);
}

#[tokio::test]
async fn a_failed_connect_is_retried() {
    let (client, events) = (client(), Events::capture());
    let (host, socket) = Host::reserve().unwrap();
    let listen = async {
        sleep(ms(500)).await;
        host.listen(socket).unwrap();
    };
    let (user, ()) = tokio::join!(client.user(&host.url, 7), listen);
    assert_eq!(user.unwrap().name, "Ada");
    assert_eq!(host.arrivals("/").len(), 1);
    events.assert_count(1, &["WARN", "error sending request", host.url.as_str(), "attempt=1"]);
}

#[tokio::test]
async fn a_get_is_retried_and_a_post_is_not_when_a_kept_connection_closes_under_it() {
    let server = Troubled::start(|nth| nth.is_multiple_of(2).then_some(Trouble::Close)).await;
    let client = client();
    for requests in [1, 3] {
        assert_eq!(client.page(&server.url, "").await.unwrap(), "7");
        assert_eq!(server.requests.get(), requests);
    }
    client.order(&server.url, "tea").await.unwrap_err();
    assert_eq!(server.requests.get(), 4);
}

#[tokio::test]
async fn a_404_and_a_post_are_sent_once() {
    let (client, host, events) = (client(), Host::start().unwrap(), Events::capture());
    let error = client.page(&host.url, "missing").await.unwrap_err();
    assert_eq!(error.to_string(), "HTTP 404 Not Found from /missing");
    let error = client.order(&host.url, "cake").await.unwrap_err();
    assert_eq!(error.to_string(), "HTTP 503 Service Unavailable from /orders");
    assert!(error.is_transient());

    assert_eq!((host.arrivals("/missing").len(), host.arrivals("/orders").len()), (1, 1));
    events.assert_count(0, &["retrying"]);
}

#[tokio::test]
async fn it_gives_up_within_five_seconds_with_the_real_error() {
    let (client, host, events) = (client(), Host::start().unwrap(), Events::capture());
    let (outcome, took) = timed(client.page(&host.url, "down")).await;
    assert_eq!(outcome.unwrap_err().to_string(), "HTTP 503 Service Unavailable from /down");
    // Four waits come to 3 s, and the fifth would not fit.
    assert!((secs(3)..secs(5)).contains(&took), "{took:?}");
    assert_eq!(host.arrivals("/").len(), 5);
    events.assert_count(4, &["WARN", "retrying", "HTTP 503"]);
}

#[tokio::test]
async fn the_client_can_be_axum_state() {
    let host = Host::start().unwrap();
    let url = host.url.clone();
    let greet = move |State(client): State<Client>, Path(id): Path<u64>| async move {
        let user = client.user(&url, id).await.unwrap();
        format!("{} is {}", user.id, user.name)
    };
    let front = serve(Router::new().route("/{id}", get(greet)).with_state(client())).await.unwrap();

    assert_eq!(client().page(&front, "7").await.unwrap(), "7 is Ada");
    assert_eq!(host.arrivals("/users/7").len(), 1);
}

#[cfg(unix)]
#[test]
fn the_program_gives_its_account() {
    let output = super::running::Running::start("client", &[]).output();
    for text in [
        "user 7 is Ada",
        "retrying: HTTP 429 Too Many Requests from /busy",
        "GET /down: HTTP 503",
        "users from west: 11",
        "east saw 22 requests, at most 2 at once",
    ] {
        assert!(output.contains(text), "no {text:?} in\n{output}");
    }
}
