//! The manual's queries and alerts, in a real Prometheus that scrapes `examples/service`:
//! `cargo test --all-features --test prometheus -- --ignored`, once the examples are built.

#![cfg(all(unix, feature = "metrics"))]

#[allow(dead_code, reason = "the API tests use the rest")]
#[path = "../api/examples/running.rs"]
mod running;
mod server;
#[path = "../../examples/support/mod.rs"]
mod support;

use std::{
    io::Write,
    ops::RangeInclusive,
    process::{Command, Stdio},
    time::{Duration, SystemTime},
};

use futures::future::join_all;
use reqwest::{Client, Method};
use running::Running;
use server::Prometheus;
use tokio::time::sleep;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Each query of the page, with the first line of the comment above it.
fn queries() -> Vec<(&'static str, &'static str)> {
    let blocks = include_str!("../../docs/metrics.md").split("```promql\n").skip(1);
    let queries = blocks.flat_map(|block| block.split("```").next().unwrap().split("\n\n"));
    queries.map(|query| (query.lines().next().unwrap().trim_start_matches("# "), query)).collect()
}

/// Only the requests with no valid API key reach their rate.
const LIMITS: &str = "max_concurrency = 8\nmax_concurrency_per_client = 8\nrate = '1/day'\n\
                      plans.free.rate = '1000/s'\nplans.pro.rate = '1000/s'";
const API_KEYS: [&str; 4] = ["ada", "bob", "cy", "di"];

struct Shop {
    _process: Running,
    address: String,
    client: Client,
}

impl Shop {
    fn start() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, LIMITS).unwrap();
        let mut process =
            Running::start("service", &["127.0.0.1:0", file.path().to_str().unwrap()]);
        let address = process.line_with("listening on").rsplit('/').next().unwrap().to_owned();
        Self { _process: process, address, client: support::loopback_client().unwrap() }
    }

    /// Sends so many at once, as several users, and gives their statuses in order.
    async fn send(&self, count: usize, method: Method, path: &str) -> Vec<u16> {
        self.send_as(&API_KEYS, count, method, path).await
    }

    async fn send_as(&self, keys: &[&str], count: usize, method: Method, path: &str) -> Vec<u16> {
        let send = async |key: &&str| {
            let request =
                self.client.request(method.clone(), format!("http://{}/{path}", self.address));
            request.header("x-api-key", *key).send().await.unwrap().status().as_u16()
        };
        let mut statuses = join_all(keys.iter().cycle().take(count).map(send)).await;
        statuses.sort_unstable();
        statuses
    }

    /// Makes every part count something.
    async fn warm_up(&self) {
        assert_eq!(self.send_as(&["a guess"], 1, Method::GET, "quote/1").await, [200]);
        assert_eq!(self.send(1, Method::POST, "order/1").await, [202]);
        sleep(ms(500)).await;
    }
}

/// The end of its labels, and the range of its value.
type Point = (&'static str, RangeInclusive<f64>);

/// Prometheus's `increase` guesses a little at both ends.
fn about(value: f64) -> RangeInclusive<f64> {
    value * 0.95..=value * 1.05
}

#[tokio::test]
#[ignore = "needs prometheus"]
async fn every_query_of_the_manual_gives_the_known_answer() {
    let shop = Shop::start();
    let prometheus = Prometheus::scrape(&shop.address, shop.client.clone());
    shop.warm_up().await;
    for tries in 0.. {
        assert!(tries < 600, "Prometheus has not scraped the service");
        sleep(ms(100)).await;
        if prometheus.query("up == 1", SystemTime::now()).await.is_some_and(|up| !up.is_empty()) {
            break;
        }
    }

    // The supplier takes 300 ms, and then 700 ms. Of those requests, a third are shed after 1 s.
    for _ in 0..3 {
        assert_eq!(shop.send(8, Method::GET, "quote/1").await, [200; 8]);
    }
    let while_full = SystemTime::now() + ms(500);
    assert_eq!(
        shop.send(24, Method::GET, "quote/1000").await,
        [[200; 8], [200; 8], [503; 8]].concat()
    );
    // Two receipts at a time, of 200 ms each.
    assert_eq!(shop.send(4, Method::POST, "order/1").await, [202; 4]);
    let failed = 20.0;
    for _ in 0..20 {
        assert_eq!(shop.send(1, Method::GET, "quote/0").await, [502]);
    }
    assert_eq!(shop.send_as(&["a guess"], 5, Method::GET, "quote/1").await, [429; 5]);
    sleep(ms(1000)).await;

    let (served, refused) = (24.0 + 16.0 + 4.0, 8.0 + 5.0);
    let (all, through_throttle) = (served + failed + refused, served + failed + 8.0);
    let seconds = (24.0 + 4.0) * 0.3 + 8.0 * 0.7 + 8.0 * 1.4 + 8.0 * 1.0;
    let mean = seconds / through_throttle;
    let expected: [(&str, &[Point]); 9] = [
        ("How slow is the upstream?", &[("", 0.7..=1.0)]),
        ("How long do calls wait?", &[("rate_limit", 0.0..=0.005), ("throttle", 1.0..=2.5)]),
        (
            "Why are calls refused?",
            &[("rate_limit rate_limited", about(5.0)), ("throttle shed", about(8.0))],
        ),
        ("How slow is it for callers?", &[("", 1.4..=2.5)]),
        (
            "How do calls end?",
            &[
                ("error", about(failed / all)),
                ("ok", about(served / all)),
                ("refused", about(refused / all)),
            ],
        ),
        ("How long do jobs wait?", &[("", 0.1..=0.25)]),
        ("Error rate", &[("", about(8.0 / through_throttle))]),
        ("Mean latency in seconds", &[("", mean * 0.95..=mean * 1.25)]),
        ("Saturation", &[("http", about(16.0 / 24.0))]),
    ];
    assert_eq!(queries().len(), expected.len());
    for ((title, query), (question, expected)) in queries().into_iter().zip(expected) {
        let at = if question == "Saturation" { while_full } else { SystemTime::now() };
        let answer = prometheus.query(query, at).await.unwrap();
        let is_right = |(labels, range): &Point| {
            answer.iter().any(|(has, value)| has.ends_with(labels) && range.contains(value))
        };
        assert!(
            title.starts_with(question)
                && answer.len() == expected.len()
                && expected.iter().all(is_right),
            "{title}: {answer:?}, not {expected:?}"
        );
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_finds_no_fault_in_a_monitors_series() {
    let shop = Shop::start();
    shop.warm_up().await;
    let text = shop
        .client
        .get(format!("http://{}/metrics", shop.address))
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    let new = Vec::from_iter(text.lines().filter(|line| line.contains("taskwright_")));
    assert_eq!(new.iter().filter(|line| line.starts_with("# HELP")).count(), 6);
    let mut promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    writeln!(promtool.stdin.take().unwrap(), "{}", new.join("\n")).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
#[ignore = "needs promtool"]
fn each_alert_fires_and_stays_quiet_when_it_should() {
    let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/prometheus/alerts.yml");
    assert!(Command::new("promtool").args(["test", "rules", tests]).status().unwrap().success());
}
