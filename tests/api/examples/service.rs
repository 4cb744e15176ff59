#[path = "../../../examples/service/limits.rs"]
pub mod limits;
#[path = "../../../examples/service/shop.rs"]
pub mod shop;

use std::{io::Write, net::TcpStream};

use reqwest::{StatusCode, header::RETRY_AFTER};
use rustix::process::Signal;
use taskwright::Promise;

use super::{
    running::Running,
    support::{self, loopback_client},
};

const LIMITS: &str = include_str!("../../../examples/service/limits.toml");

/// The service, and its address.
fn start() -> (Running, String) {
    start_with(&[])
}

fn start_with(arguments: &[&str]) -> (Running, String) {
    let mut service = Running::start("service", arguments);
    let address = service.line_with("listening on").rsplit('/').next().unwrap().to_owned();
    (service, address)
}

/// One of the service's four API keys.
fn api_key(number: u32) -> &'static str {
    ["ada", "bob", "cy", "di"][number as usize % 4]
}

fn begin_order(address: &str, item: u32) -> TcpStream {
    let mut client = TcpStream::connect(address).unwrap();
    let headers = format!("Host: shop\r\nX-Api-Key: {}\r\nContent-Length: 0", api_key(item));
    write!(client, "POST /order/{item} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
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
async fn overload_is_refused_and_the_service_recovers() {
    let ((_service, address), client) = (start(), loopback_client().unwrap());
    let get = |path: &str| client.get(format!("http://{address}/{path}"));
    let quote = |user| get("quote/1").header("x-api-key", api_key(user)).send();
    let responses = Promise::collect((0..80).map(quote)).await.unwrap();
    let refused =
        Vec::from_iter(responses.iter().filter(|it| matches!(it.status().as_u16(), 429 | 503)));
    assert!((1..=72).contains(&refused.len()), "{}", refused.len());
    assert!(refused.iter().all(|response| response.headers()[RETRY_AFTER] == "1"));
    assert_eq!(quote(0).await.unwrap().text().await.unwrap(), "item 1 costs 11\n");

    if cfg!(feature = "metrics") {
        let metrics = get("metrics").send().await.unwrap().text().await.unwrap();
        let rejected = format!(
            "future_error_total{{type=\"throttle\",executor=\"http\"}} {}\n",
            refused.len()
        );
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
    let parts = [
        "executor supplier: 0 unfinished",
        "executor http: 0 unfinished",
        "scheduler receipts: 0 of 2 active",
    ];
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
async fn each_plan_has_its_limit_and_only_a_good_file_changes_them() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, LIMITS).unwrap();
    let (_service, address) = start_with(&["127.0.0.1:0", file.path().to_str().unwrap()]);
    let client = loopback_client().unwrap();
    let limit_of = async |api_key| {
        let request = client.get(format!("http://{address}/quote/x")).header("x-api-key", api_key);
        request.send().await.unwrap().headers()["x-ratelimit-limit"].clone()
    };
    let reload_with = async |rate| {
        std::fs::write(&file, LIMITS.replace("100/s", rate)).unwrap();
        let response = client.post(format!("http://{address}/debug/reload")).send().await;
        response.unwrap().text().await.unwrap()
    };
    assert_eq!([limit_of("guess").await, limit_of("ada").await], ["5", "30"]);

    let refusal = reload_with("fast").await;
    assert!(refusal.contains("old settings stay") && refusal.contains("plans.pro"), "{refusal}");
    assert_eq!(limit_of("cy").await, "100");
    assert_eq!(reload_with("250/s").await, "the new settings apply\n");
    assert_eq!(limit_of("cy").await, "250");
}

#[tokio::test]
async fn a_stream_of_events_is_sent_whole() {
    let ((_service, address), client) = (start(), loopback_client().unwrap());
    let stream = client.get(format!("http://{address}/track/1")).send().await.unwrap();
    assert!(stream.text().await.unwrap().ends_with("data: item 1 is delivered\n\n"));
}
