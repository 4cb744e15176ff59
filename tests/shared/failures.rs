//! What the log, the gauge and the callers get from a Redis that is down or set up wrongly.

use metrics_exporter_prometheus::PrometheusBuilder;
use rustix::process::Signal;
use taskwright::Options;
use tokio::time::sleep;

use crate::{
    server::{Redis, free_port},
    support::{HOUR, Log, admits, admitted_of, hourly_at, ms, settle},
};

/// Returns the ACL of the manual, with the additions for this deployment.
pub fn documented_acl(deployment: &str) -> String {
    let manual = include_str!("../../docs/redis.md");
    let rules_for = |row: &str| {
        let line = manual.lines().find(|line| line.starts_with(&format!("| {row} | `")));
        line.expect(row).split('`').nth(1).unwrap().replace("\\|", "|")
    };
    format!("user app on >hunter2 {} {}", rules_for("always"), rules_for(deployment))
}

/// Makes calls through two probes, and returns the only line that was logged.
async fn only_warning(url: &str, name: &'static str) -> String {
    let log = Log::with(name);
    let layer = hourly_at(url, name, 20);
    assert_eq!(admitted_of(&layer, 3).await, 2, "the fallback is a tenth");
    sleep(ms(1200)).await;
    assert!(!admits(&layer, Options::new()).await);
    let line = log.only();
    assert!(line.contains("WARN") && !line.contains("hunter2"), "{line}");
    line
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_password_or_address_names_its_cause_once_and_never_the_password() {
    let redis = Redis::with("requirepass right");
    let at = |credentials, port| format!("redis://{credentials}127.0.0.1:{port}");
    for (url, name, text) in [
        (at(":hunter2@", redis.port), "wrong-password", "check the user and the password"),
        (at("ada:hunter2@", redis.port), "wrong-user", "check the user and the password"),
        (at("", redis.port), "no-password", "check the user and the password"),
        (at(":right@", redis.port) + "/99", "wrong-database", "DB index is out of range"),
        (at(":hunter2@", free_port()), "wrong-port", "Connection refused"),
    ] {
        let line = only_warning(&url, name).await;
        assert!(line.contains(text), "{line}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_that_repeats_the_password_in_its_error_does_not_get_it_logged() {
    let redis = Redis::with("rename-command AUTH \"\"\nrename-command HELLO \"\"");
    for (query, name) in [("", "echo-auth"), ("?protocol=resp3", "echo-hello")] {
        only_warning(&format!("redis://:hunter2@127.0.0.1:{}{query}", redis.port), name).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_manuals_acl_is_enough_and_without_any_one_rule_a_warning_gives_it() {
    let acl = documented_acl("to be warned of eviction");
    let redis = Redis::with(&acl);
    let url = format!("redis://app:hunter2@127.0.0.1:{}", redis.port);
    let log = Log::with("acl-whole");
    let layer = hourly_at(&url, "acl-whole", 20);
    assert_eq!(admitted_of(&layer, 21).await, 20);
    layer.refund(20);
    layer.pause(HOUR);
    settle().await;
    assert_eq!(redis.query::<Vec<String>>(&["KEYS", "*"]), ["taskwright:v1:9:acl-whole:pause"]);
    log.assert_empty();

    let needed = acl.split_once(">hunter2 ").unwrap().1.trim_end_matches(" +info");
    for rule in ["-time", "-set", "-evalsha", "-script", "resetkeys"] {
        let redis = Redis::with(&format!("{acl} {rule}"));
        let url = format!("redis://app:hunter2@127.0.0.1:{}", redis.port);
        let line = only_warning(&url, format!("acl{rule}").leak()).await;
        assert!(line.contains(needed), "{line}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_or_a_full_redis_names_the_fix() {
    let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", free_port()));
    let line = only_warning(&replica.url(), "read-only").await;
    assert!(line.contains("the URL of the primary"), "{line}");
    let full = Redis::with("maxmemory 1");
    let line = only_warning(&full.url(), "no-memory").await;
    assert!(line.contains("raise Redis's maxmemory"), "{line}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_quota_that_may_not_use_its_keys_fails_no_other() {
    let redis = Redis::with("user app on >hunter2 +@all ~taskwright:v1:7:allowed:*");
    let url = format!("redis://app:hunter2@127.0.0.1:{}", redis.port);
    let [allowed, denied] = ["allowed", "denied"].map(|name| hourly_at(&url, name, 20));
    assert_eq!(tokio::join!(admitted_of(&allowed, 30), admitted_of(&denied, 30)), (20, 2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_evicts_draws_one_warning_and_one_that_cannot_draws_none() {
    for (config, warnings) in [
        ("maxmemory 100mb\nmaxmemory-policy volatile-lru", 1),
        ("maxmemory 100mb\nmaxmemory-policy noeviction", 0),
        ("maxmemory-policy volatile-lru", 0),
    ] {
        let (redis, log) = (Redis::with(config), Log::with("maxmemory-policy to noeviction"));
        let layers = ["a", "b"].map(|name| hourly_at(&redis.url(), name, 5));
        for layer in &layers {
            assert!(admits(layer, Options::new()).await);
            settle().await;
            redis.query::<()>(&["CLIENT", "KILL", "TYPE", "normal"]);
        }
        assert_eq!(log.lines().len(), warnings, "{config}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn when_redis_is_back_a_token_of_the_fallback_counts_as_one_and_so_does_an_earlier_one() {
    let (redis, log) = (Redis::start(), Log::with("one-token"));
    let layer = hourly_at(&redis.url(), "one-token", 100);
    assert_eq!(admitted_of(&layer, 50).await, 50);
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    assert!(admits(&layer, Options::new()).await);
    assert!(layer.try_acquire(Options::new()).is_ok());
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    log.wait_for("Redis is back").await;
    // Redis does not know of those two, so its first reply may give them back.
    let admitted = (0..100).filter(|_| layer.try_acquire(Options::new()).is_ok()).count();
    assert!((48..=50).contains(&admitted), "{admitted}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_gauge_is_1_only_while_a_quota_is_on_its_fallback() {
    let exporter = PrometheusBuilder::new().install_recorder().unwrap();
    let gauge = || {
        let page = exporter.render();
        let series = "taskwright_quota_fallback{quota=\"gauged\"} ";
        page.lines().find_map(|line| line.strip_prefix(series)).expect(&page).to_owned()
    };
    let (redis, log) = (Redis::start(), Log::with("gauged"));
    let layer = hourly_at(&redis.url(), "gauged", 100);
    assert!(admits(&layer, Options::new()).await);
    assert_eq!(gauge(), "0");
    redis.signal(Signal::STOP);
    assert!(admits(&layer, Options::new()).await);
    log.wait_for("Redis failed").await;
    assert_eq!(gauge(), "1");
    redis.signal(Signal::CONT);
    log.wait_for("Redis is back").await;
    assert_eq!(gauge(), "0");

    redis.signal(Signal::KILL);
    assert!(admits(&layer, Options::new()).await);
    crate::server::wait_until("it is down again", || gauge() == "1");
    drop(layer);
    crate::server::wait_until("a limit that is gone has no outage", || gauge() == "0");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_least_acl_that_earlier_releases_needed_is_still_enough() {
    let rules = "~taskwright:v1:3:api:* +evalsha +script|load +time +get +set +del +pttl";
    let redis = Redis::with(&format!("user app on >hunter2 {rules}"));
    let layer = hourly_at(&format!("redis://app:hunter2@127.0.0.1:{}", redis.port), "api", 20);
    assert_eq!(admitted_of(&layer, 21).await, 20);
}
