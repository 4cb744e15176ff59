//! A primary with a replica, and a Sentinel that watches them.

use rustix::process::Signal;
use taskwright::{Options, layer::SharedQuota};
use tokio::time::Instant;

use crate::{
    failures::documented_acl,
    server::{Redis, free_port, wait_until},
    support::{Log, SECOND, admits, admitted_of, hourly_on, settle},
};

struct Deployment {
    primary: Redis,
    replica: Redis,
    sentinel: Redis,
}

impl Deployment {
    /// The servers need the manual's user. The Sentinel does if `sentinel_has_password` is set.
    fn start(sentinel_has_password: bool) -> Self {
        let config = format!(
            "requirepass admin\nmasterauth admin\nrepl-diskless-sync-delay 0\n{}",
            documented_acl("with Sentinel")
        );
        let primary = Redis::with(&config).logged_in(":admin@");
        let port = primary.port;
        let replica =
            Redis::with(&format!("{config}\nreplicaof 127.0.0.1 {port}")).logged_in(":admin@");
        let is_copy = || replica.query::<String>(&["INFO"]).contains("master_link_status:up");
        wait_until("the replica has the data", is_copy);
        let watch = format!(
            "sentinel monitor main 127.0.0.1 {port} 1\nsentinel auth-pass main admin\n\
             sentinel down-after-milliseconds main 1000"
        );
        let sentinel = if sentinel_has_password {
            let users = "user default off\nuser app on >hunter2 +@all";
            Redis::sentinel(&format!("{users}\n{watch}")).logged_in("app:hunter2@")
        } else {
            Redis::sentinel(&watch)
        };
        wait_until("the Sentinel knows the replica", || {
            let replicas: Vec<Vec<String>> = sentinel.query(&["SENTINEL", "REPLICAS", "main"]);
            replicas.concat().windows(2).any(|pair| pair == ["master-link-status", "ok"])
        });
        Self { primary, replica, sentinel }
    }

    /// The first of its Sentinels is down.
    fn quota(&self, master: &str, name: &str) -> SharedQuota {
        let url = |port| format!("redis://app:hunter2@127.0.0.1:{port}/3");
        SharedQuota::sentinel([free_port(), self.sentinel.port].map(url), master, name).unwrap()
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn within_5_s_of_the_primarys_death_the_quota_is_shared_again_with_what_was_spent() {
    for sentinel_has_password in [false, true] {
        let (servers, log) = (Deployment::start(sentinel_has_password), Log::with("failover"));
        let layer = hourly_on(servers.quota("main", "failover"), 100);
        assert_eq!(admitted_of(&layer, 40).await, 40);
        let has_key = || servers.replica.query::<String>(&["INFO"]).contains("db3:keys=1");
        wait_until("the replica has the key, in the URL's database", has_key);
        settle().await;
        log.assert_empty();

        servers.primary.signal(Signal::KILL);
        let killed = Instant::now();
        assert!(admits(&layer, Options::new()).await, "it goes on at its fallback");
        log.wait_for("Redis is back").await;
        assert!(killed.elapsed() < 5 * SECOND, "{:?}", killed.elapsed());
        assert_eq!(admitted_of(&layer, 30).await, 30);
        let other_process = hourly_on(servers.quota("main", "failover"), 100);
        assert_eq!(admitted_of(&other_process, 50).await, 30);
        assert!(!log.lines().concat().contains("hunter2"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_name_of_the_master_is_named_as_the_cause() {
    let (servers, log) = (Deployment::start(false), Log::with("wrong-master"));
    assert!(admits(&hourly_on(servers.quota("mian", "wrong-master"), 10), Options::new()).await);
    log.wait_for("check the master's name").await;
}
