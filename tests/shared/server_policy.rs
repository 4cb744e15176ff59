//! Replicas of a server that share their clients' rates.

use axum::{Router, body::Body};
use futures::future::join_all;
use http::Request;
use taskwright::{
    Options,
    http::{ServerConfig, ServerPolicy},
    layer::SharedQuota,
};
use tower::ServiceExt;

use crate::server::Redis;

const KEY: &str = "a secret key";

fn config(toml: &str) -> ServerConfig {
    toml::from_str(toml).unwrap()
}

/// A request's query is its plan.
fn replica(quota: SharedQuota, toml: &str) -> ServerPolicy {
    let policy = ServerPolicy::new("api", config(toml), |_| Options::new().key(KEY)).unwrap();
    policy.plan(|request| request.uri.query().map(str::to_owned)).shared(quota)
}

/// Returns the status, and what remains.
async fn ask(replica: &ServerPolicy, uri: &str) -> (u16, u32) {
    let router = Router::new().fallback("hello").layer(replica.clone());
    let response = router.oneshot(Request::get(uri).body(Body::empty()).unwrap()).await.unwrap();
    let headers = response.headers();
    assert_eq!(headers.contains_key("retry-after"), response.status() == 429);
    (
        response.status().as_u16(),
        headers["x-ratelimit-remaining"].to_str().unwrap().parse().unwrap(),
    )
}

async fn served(replicas: &[ServerPolicy], uri: &str) -> usize {
    let answers = join_all(replicas.iter().cycle().take(60).map(|replica| ask(replica, uri))).await;
    answers.iter().filter(|(status, _)| *status == 200).count()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_count_down_one_quota_and_redis_has_no_key_of_a_client() {
    let redis = Redis::start();
    let quota = || SharedQuota::redis(redis.url(), "api").unwrap();
    let replicas = [(); 2].map(|()| replica(quota(), "rate = '4/h'"));
    let mut answers = Vec::new();
    for replica in replicas.iter().cycle().take(6) {
        answers.push(ask(replica, "/").await);
    }
    assert_eq!(answers, [(200, 3), (200, 2), (200, 1), (200, 0), (429, 0), (429, 0)]);
    let keys: Vec<String> = redis.query(&["KEYS", "*"]);
    assert!(keys.len() == 1 && !keys[0].contains("secret"), "{keys:?}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_policy_and_each_plan_is_shared_apart_also_one_that_a_reload_adds() {
    let redis = Redis::start();
    let quota = || SharedQuota::redis(redis.url(), "api").unwrap();
    let toml = "rate = '4/h'\nplans.pro.rate = '9/h'";
    let replicas = [(); 3].map(|()| replica(quota(), toml));
    assert_eq!([served(&replicas, "/").await, served(&replicas, "/?pro").await], [4, 9]);
    for replica in &replicas {
        replica.reload(config(&format!("{toml}\nplans.new.rate = '7/h'"))).unwrap();
    }
    assert_eq!([served(&replicas, "/?pro").await, served(&replicas, "/?new").await], [0, 7]);

    let login = ServerPolicy::new("login", config("rate = '2/h'"), |_| Options::new().key(KEY));
    assert_eq!(served(&[login.unwrap().shared(quota())], "/").await, 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn while_redis_is_down_a_replica_allows_the_whole_rate_unless_it_has_a_fallback() {
    let redis = Redis::start();
    redis.signal(rustix::process::Signal::STOP);
    let quota = || SharedQuota::redis(redis.url(), "api").unwrap();
    assert_eq!(served(&[replica(quota(), "rate = '20/h'")], "/").await, 20);
    assert_eq!(served(&[replica(quota().fallback(0.25), "rate = '20/h'")], "/").await, 5);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn after_a_reload_to_a_lower_burst_a_client_owes_that_burst_at_most() {
    let redis = Redis::start();
    let replica = replica(SharedQuota::redis(redis.url(), "api").unwrap(), "rate = '60/day'");
    assert_eq!(served(std::slice::from_ref(&replica), "/").await, 60);
    replica.reload(config("rate = '2/s'")).unwrap();
    assert_eq!(ask(&replica, "/").await, (429, 0));
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    assert_eq!(ask(&replica, "/").await, (200, 1));
}
