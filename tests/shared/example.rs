//! `examples/quota`, alone and as three replicas.

use std::process::{Command, Output};

use crate::server::Redis;

fn run(redis: Option<&str>) -> Output {
    let path = std::env::current_exe().unwrap().with_file_name("../examples/quota");
    Command::new(path)
        .args(redis)
        .output()
        .expect("run `cargo build --all-features --examples` first")
}

#[test]
#[ignore = "needs redis-server"]
fn it_uses_nine_tenths_of_the_tighter_quota_and_draws_next_to_no_429() {
    let redis = Redis::start();
    for url in [None, Some(redis.url())] {
        let output = run(url.as_deref());
        let text = String::from_utf8_lossy(&output.stdout);
        let percent = |what| -> f64 {
            let line = text.lines().find_map(|line| line.strip_prefix(what));
            line.unwrap_or_else(|| panic!("{output:?}")).split('%').next().unwrap().parse().unwrap()
        };
        assert!(percent("tokens: ") >= 90.0 && percent("429s: ") < 1.0, "{output:?}");
    }
    assert!(redis.scripts("calls") > 0.0);
}

#[test]
#[ignore = "needs the examples to be built"]
fn a_bad_url_ends_it_at_once() {
    let output = run(Some("redis://ada:hunter2@127.0.0.1:port"));
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && error.contains("invalid Redis URL: invalid port number"));
    assert!(!error.contains("hunter2"));
}
