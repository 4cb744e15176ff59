#[path = "../../../examples/service/shop.rs"]
pub mod shop;

use std::{io::Write, net::TcpStream};

use reqwest::{StatusCode, header::RETRY_AFTER};
use rustix::process::Signal;
use taskwright::Promise;

use super::{
    running::Running,
    support::{self, loopback_client, serve},
    troubled::{Trouble, Troubled},
};

/// The service, and its address.
fn start() -> (Running, String) {
    let mut service = Running::start("service", &[]);
    let address = service.line_with("listening on").rsplit('/').next().unwrap().to_owned();
    (service, address)
}

fn begin_order(address: &str, item: u32) -> TcpStream {
    let mut client = TcpStream::connect(address).unwrap();
    write!(client, "POST /order/{item} HTTP/1.1\r\nHost: shop\r\nContent-Length: 0\r\n\r\n")
        .unwrap();
    client
}

#[test]
fn a_client_that_disconnects_does_not_stop_an_atomic_handler() {
    let (mut service, address) = start();
    let client = begin_order(&address, 7);
    service.line_with("charged 7");
    drop(client);
    service.line_with("shipped 7");
    service.line_with("receipt 7");
}

#[tokio::test]
async fn overload_gets_503_and_the_service_recovers() {
    let ((_service, address), client) = (start(), loopback_client().unwrap());
    let get = |path: &str| client.get(format!("http://{address}/{path}")).send();
    let quote = |user: u32| {
        client.get(format!("http://{address}/quote/1")).header("x-api-key", user).send()
    };
    let statuses =
        Promise::collect((0..80).map(|user| quote(user).map(|response| response.status())))
            .await
            .unwrap();
    let count = |status| statuses.iter().filter(|other| **other == status).count();
    let (served, refused) = (count(StatusCode::OK), count(StatusCode::SERVICE_UNAVAILABLE));
    assert!(served >= 16 && refused > 0 && served + refused == 80, "{statuses:?}");
    assert_eq!(get("quote/1").await.unwrap().text().await.unwrap(), "item 1 costs 11\n");

    if cfg!(feature = "metrics") {
        let metrics = get("metrics").await.unwrap().text().await.unwrap();
        let rejected =
            format!("future_error_total{{type=\"throttle\",executor=\"http\"}} {refused}\n");
        assert!(
            metrics.contains(&rejected)
                && metrics.contains("throttle_queue{executor=\"http\"} 0\n"),
            "{metrics}"
        );
    }
}

#[test]
fn every_job_accepted_before_sigterm_finishes() {
    let (mut service, address) = start();
    let mut clients: Vec<_> = (0..8).map(|item| begin_order(&address, item)).collect();
    (0..8).for_each(|item| _ = service.line_with(&format!("charged {item}")));
    clients.truncate(4);
    service.signal(Signal::TERM);
    let output = service.output();
    assert!(
        (0..8).all(|item| output.contains(&format!("receipt {item}")))
            && output.ends_with("stopped"),
        "{output}"
    );
}

#[tokio::test]
async fn the_debug_route_shows_a_snapshot_of_each_part() {
    let ((_service, address), client) = (start(), loopback_client().unwrap());
    let response = client.get(format!("http://{address}/debug/stuck")).send().await.unwrap();
    let text = response.text().await.unwrap();
    let parts =
        ["executor supplier: 0 unfinished", "\nthrottle  8 ", "scheduler receipts: 0 of 2 active"];
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[tokio::test]
async fn a_client_that_asks_too_often_gets_429_and_another_does_not() {
    let ((_service, address), client) = (start(), loopback_client().unwrap());
    let ask =
        |user| client.get(format!("http://{address}/quote/x")).header("x-api-key", user).send();
    let responses = Promise::collect((0..100).map(|_| ask("ada"))).await.unwrap();
    let limited = responses.iter().find(|response| response.status() == 429).unwrap();
    assert_eq!(limited.headers()[RETRY_AFTER], "1");
    assert_eq!(ask("bob").await.unwrap().status(), StatusCode::BAD_REQUEST);
}

#[tokio::test]
async fn its_breaker_opens_when_a_handler_keeps_failing() {
    let (supplier, client) =
        (Troubled::start(|_| Some(Trouble::Status(404))).await, loopback_client().unwrap());
    let front = serve(shop::Shop::new(client.clone(), supplier.url).router()).await.unwrap();
    let quote = async || client.get(format!("{front}quote/1")).send().await.unwrap();
    for _ in 0..20 {
        assert_eq!(quote().await.status(), StatusCode::BAD_GATEWAY);
    }
    let refused = quote().await;
    assert!(refused.status() == 503 && refused.headers().contains_key(RETRY_AFTER));
    assert_eq!(supplier.requests.get(), 20);
}

#[tokio::test]
async fn a_stream_of_events_counts_until_it_ends() {
    let ((_service, address), client) = (start(), loopback_client().unwrap());
    let track = || client.get(format!("http://{address}/track/1")).send();
    let began = std::time::Instant::now();
    let streams = Promise::collect((0..8).map(|_| track())).await.unwrap();
    let ninth = track().await.unwrap();
    assert!(began.elapsed() >= crate::support::ms(1500));
    for stream in streams.into_iter().chain([ninth]) {
        assert!(stream.text().await.unwrap().ends_with("data: item 1 is delivered\n\n"));
    }
}
