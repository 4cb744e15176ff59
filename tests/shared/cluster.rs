//! A cluster of three shards, behind the URL of one node.

use std::thread::sleep;

use rustix::process::Signal;
use taskwright::Options;
use tokio::time::timeout;

use crate::{
    failures::documented_acl,
    replica::{Plan, Replica, Starts},
    server::{Redis, free_port, wait_until},
    support::{HOUR, Log, admits, admitted_of, assert_within, hourly_at, key, ms, settle},
};

const SLOTS: usize = 16_384;

struct Cluster(Vec<Redis>);

impl Cluster {
    fn start(shards: usize) -> Self {
        let bus_ports = Vec::from_iter((0..shards).map(|_| free_port()));
        let acl = documented_acl("on a cluster");
        let start = |bus_port| {
            Redis::with(&format!(
                "cluster-enabled yes\ncluster-port {bus_port}\ncluster-announce-ip 127.0.0.1\n{acl}"
            ))
        };
        let nodes = Vec::from_iter(bus_ports.iter().map(start));
        for (index, node) in nodes.iter().enumerate() {
            let [first, end] = [index, index + 1].map(|index| SLOTS * index / shards);
            let range = [first, end - 1].map(|slot| slot.to_string());
            node.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", &range[0], &range[1]]);
            node.query::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
        }
        let ports = [nodes[0].port, bus_ports[0]].map(|port| port.to_string());
        for node in &nodes[1..] {
            node.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &ports[0], &ports[1]]);
        }
        let is_ready =
            |node: &Redis| node.query::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
        wait_until("the cluster has formed", || nodes.iter().all(is_ready));
        Self(nodes)
    }

    /// The URL of one node, for a user with the manual's ACL.
    fn url(&self, node: usize) -> String {
        format!("redis://app:hunter2@127.0.0.1:{}", self.0[node].port)
    }

    /// Returns the slot of a hash tag, and the node that had it at the start.
    fn locate(&self, tag: &str) -> (String, usize) {
        let slot: usize = self.0.last().unwrap().query(&["CLUSTER", "KEYSLOT", tag]);
        (slot.to_string(), slot * self.0.len() / SLOTS)
    }

    /// Moves a slot as `redis-cli` does, with a break of 100 ms after each step.
    fn move_slot(&self, slot: &str, from: usize, to: usize) {
        let [from, to] = [&self.0[from], &self.0[to]];
        let [from_id, to_id] = [from, to].map(|node| node.query::<String>(&["CLUSTER", "MYID"]));
        to.query::<()>(&["CLUSTER", "SETSLOT", slot, "IMPORTING", &from_id]);
        from.query::<()>(&["CLUSTER", "SETSLOT", slot, "MIGRATING", &to_id]);
        sleep(ms(100));
        for key in from.query::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", slot, "1000"]) {
            from.query::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), &key, "0", "5000"]);
        }
        sleep(ms(100));
        for node in [to, from] {
            node.query::<()>(&["CLUSTER", "SETSLOT", slot, "NODE", &to_id]);
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_even_of_one_shard_shares_tokens_pauses_and_joined_limits() {
    for shards in [1, 3] {
        let (cluster, log) = (Cluster::start(shards), Log::with("in-cluster"));
        let on = |node| {
            let url = cluster.url(node % shards);
            let per_key = hourly_at(&url, "in-cluster-key", 2).per_key();
            per_key.and(hourly_at(&url, "in-cluster-{}-all", 3))
        };
        on(0).for_key("paused").pause(HOUR);
        settle().await;
        let mut admitted = Vec::new();
        for (node, name) in ["paused", "ada", "ada", "ada", "bob", "eve"].into_iter().enumerate() {
            admitted.push(admits(&on(node), key(name)).await);
        }
        assert_eq!(admitted, [false, true, true, false, true, false]);
        log.assert_empty();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_name_with_a_hash_tag_keeps_its_keys_and_its_own_shard() {
    let cluster = Cluster::start(3);
    let names = ["{b}", "{c}", "{a}"];
    assert_eq!(names.map(|name| cluster.locate(name).1), [0, 1, 2]);
    let layers = names.map(|name| hourly_at(&cluster.url(0), name, 20));
    for ((name, layer), node) in names.iter().zip(&layers).zip(&cluster.0) {
        assert_eq!(admitted_of(layer, 5).await, 5);
        let keys: Vec<String> = node.query(&["KEYS", "*"]);
        assert_eq!(keys, [format!("taskwright:v1:3:{name}:tokens:none")]);
    }
    assert!(admits(&hourly_at(&cluster.url(0), "api", 1), Options::new()).await);
    let node = &cluster.0[cluster.locate("{quotas}").1];
    assert!(node.query::<bool>(&["EXISTS", "taskwright:v1:{quotas}:3:api:tokens:none"]));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_shard_that_is_dead_or_silent_neither_fails_nor_holds_up_the_quotas_of_another() {
    for signal in [Signal::KILL, Signal::STOP] {
        let cluster = Cluster::start(3);
        let [failed_log, healthy_log] = ["{b}-down", "{c}-up"].map(Log::with);
        let [failed, healthy] =
            ["{b}-down", "{c}-up"].map(|it| hourly_at(&cluster.url(0), it, 100));
        assert_eq!(tokio::join!(admitted_of(&failed, 1), admitted_of(&healthy, 1)), (1, 1));
        cluster.0[0].signal(signal);
        assert!(admits(&failed, Options::new()).await);
        failed_log.wait_for("Redis failed").await;
        for _ in 0..30 {
            assert_eq!(timeout(ms(700), admits(&healthy, Options::new())).await, Ok(true));
            tokio::time::sleep(ms(100)).await;
        }
        healthy_log.assert_empty();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn when_the_urls_node_dies_the_quota_is_shared_again_on_the_node_that_takes_its_slot() {
    let (cluster, log) = (Cluster::start(3), Log::with("{b}-taken"));
    let layer = hourly_at(&cluster.url(0), "{b}-taken", 100);
    assert!(admits(&layer, Options::new()).await);
    cluster.0[0].signal(Signal::KILL);
    assert!(admits(&layer, Options::new()).await);
    log.wait_for("Redis failed").await;
    let heir: String = cluster.0[1].query(&["CLUSTER", "MYID"]);
    for node in &cluster.0[1..] {
        node.query::<()>(&["CLUSTER", "SETSLOT", &cluster.locate("{b}").0, "NODE", &heir]);
    }
    log.wait_for("Redis is back").await;
    assert_eq!(admitted_of(&layer, 50).await, 50);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_is_found_once_its_acl_has_been_put_right() {
    let (cluster, log) = (Cluster::start(1), Log::with("late-acl"));
    cluster.0[0].query::<()>(&["ACL", "SETUSER", "app", "-evalsha"]);
    let layer = hourly_at(&cluster.url(0), "late-acl", 100);
    assert!(admits(&layer, Options::new()).await);
    log.wait_for("this ACL").await;
    cluster.0[0].query::<()>(&["ACL", "SETUSER", "app", "+evalsha"]);
    log.wait_for("Redis is back").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn joined_limits_with_different_tags_draw_one_warning_each_that_names_the_fix() {
    let (cluster, log) = (Cluster::start(1), Log::with("{apart-a}"));
    let [a, b] = ["{apart-a}", "{apart-b}"].map(|name| hourly_at(&cluster.url(0), name, 20));
    let both = a.and(b);
    assert!(admits(&both, Options::new()).await);
    tokio::time::sleep(ms(1200)).await;
    assert!(admits(&both, Options::new()).await);
    assert!(log.only().contains("the same {tag}"), "{}", log.only());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_endpoint_with_slots_that_hides_its_shards_is_used_as_one_server() {
    let config = "cluster-enabled yes\nrename-command CLUSTER HIDDEN\ncluster-port";
    let redis = Redis::with(&format!("{config} {}", free_port()));
    redis.query::<()>(&["HIDDEN", "ADDSLOTSRANGE", "0", "16383"]);
    wait_until("it is up", || redis.query::<String>(&["HIDDEN", "INFO"]).contains("state:ok"));
    assert_eq!(admitted_of(&hourly_at(&redis.url(), "api", 20), 30).await, 20);
}

#[test]
#[ignore = "needs redis-server"]
fn a_slot_moves_under_load_with_no_fallback_and_no_new_burst() {
    let cluster = Cluster::start(3);
    let (slot, from) = cluster.locate("{quotas}");
    let plan = Plan { burst: Some(400), ..Plan::new(String::new(), 200, 4.0) };
    let replicas = [0, 1, 2].map(|node| Plan { url: cluster.url(node), ..plan.clone() }.start());
    sleep(plan.until(1.5));
    let to = (from + 1) % 3;
    cluster.move_slot(&slot, from, to);
    let (each, logs): (Vec<_>, String) = replicas.into_iter().map(Replica::finish).unzip();
    // The `redis` crate logs the redirects.
    assert!(!logs.contains("taskwright"), "{logs}");
    let all = Starts::of_all(&each);
    assert_within(all.rate(1.0..4.0), 180.0..=207.0);
    assert_within(all.largest_burst(200.0), 390.0..=410.0);
    assert_eq!([from, to].map(|node| cluster.0[node].query::<u32>(&["DBSIZE"])), [0, 1]);
}
