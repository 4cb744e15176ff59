//! Today's code beside the release that fixed the stored format, on one Redis.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
    time::Duration,
};

use crate::{
    replica::{Plan, Replica, Starts},
    server::Redis,
    support::assert_within,
};

const RELEASE: &str = "4a01797";
const DAY: Duration = Duration::from_secs(86_400);

const MANIFEST: &str = r#"
[package]
name = "released-replica"
edition = "2024"

[workspace]
exclude = ["taskwright"]

[dependencies]
futures-buffered = "0.2"
rustix = { version = "1", features = ["time"] }
serde = { version = "1", features = ["derive"] }
serde_json = "1"
taskwright = { path = "taskwright", default-features = false, features = ["redis"] }
tokio = { version = "1", features = ["macros", "rt", "time"] }
tracing-subscriber = { version = "0.3", default-features = false, features = ["fmt", "std"] }

[profile.dev]
debug = false
"#;

/// `replica.rs` as a program, built against the release.
static RELEASED_REPLICA: LazyLock<PathBuf> = LazyLock::new(|| {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let project = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASE);
    let run = |command: &mut Command| assert!(command.status().unwrap().success(), "{command:?}");
    fs::create_dir_all(project.join("src")).unwrap();
    let archive = project.join("release.tar");
    let mut git = Command::new("git");
    git.current_dir(repository).args(["archive", "--prefix=taskwright/", RELEASE, "-o"]);
    run(git.arg(&archive));
    run(Command::new("tar").current_dir(&project).arg("-xf").arg(archive));
    fs::write(project.join("Cargo.toml"), MANIFEST).unwrap();
    fs::copy(repository.join("Cargo.lock"), project.join("Cargo.lock")).unwrap();
    fs::write(project.join("src/replica.rs"), include_str!("replica.rs")).unwrap();
    let main = "mod replica;\nfn main() { replica::serve_if_asked() }";
    fs::write(project.join("src/main.rs"), main).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    run(cargo.current_dir(&project).args(["build", "--quiet", "--target-dir", "target"]));
    project.join("target/debug/released-replica")
});

/// Returns the programs of the release and of today. The first call builds the release.
fn versions() -> [PathBuf; 2] {
    [RELEASED_REPLICA.clone(), env::current_exe().unwrap()]
}

fn both_directions() -> [[PathBuf; 2]; 2] {
    let [old, new] = versions();
    [[old.clone(), new.clone()], [new, old]]
}

fn finish(replica: Replica) -> Starts {
    let (starts, log) = replica.finish();
    assert_eq!(log, "", "it must not be on its fallback");
    starts
}

#[test]
#[ignore = "needs redis-server, and builds a release"]
fn a_daily_quota_that_one_version_has_spent_is_spent_for_the_other() {
    for [first, second] in both_directions() {
        let redis = Redis::start();
        let run = |program: &PathBuf, cost| {
            let plan = Plan::new(redis.url(), 50, 0.7);
            let plan = Plan { burst: Some(50), period: DAY, cost, ..plan };
            let calls = finish(plan.start_with(Command::new(program))).0.len();
            // The process has ended with a reservation, which lapses.
            std::thread::sleep(Duration::from_millis(1100));
            calls
        };
        assert_eq!([run(&first, 20), run(&second, 1), run(&first, 1)], [2, 10, 0]);
    }
}

#[test]
#[ignore = "needs redis-server, and builds a release"]
fn a_pause_of_one_version_holds_for_the_other() {
    for [first, second] in both_directions() {
        let redis = Redis::start();
        let plan = Plan::new(redis.url(), 100, 3.0);
        let pauses = Plan { pause: Some(Duration::from_secs(2)), busy: 0.0..0.7, ..plan.clone() };
        let pauses = pauses.start_with(Command::new(first));
        let waits = Plan { busy: 0.8..3.0, ..plan }.start_with(Command::new(second));
        assert!(finish(pauses).0.is_empty());
        assert_within(finish(waits).0[0], 2.0..=2.8);
    }
}

#[test]
#[ignore = "needs redis-server, and builds a release"]
fn two_processes_of_each_version_keep_to_one_quota_and_all_get_turns() {
    let [old, new] = versions();
    for (rate, burst) in [(40, None), (1000, None), (200, Some(50))] {
        let redis = Redis::start();
        let plan = Plan { burst, ..Plan::new(redis.url(), rate, 4.0) };
        let replicas = [&old, &new, &old, &new].map(|it| plan.start_with(Command::new(it)));
        let each = replicas.map(finish);
        let (all, rate) = (Starts::of_all(&each), f64::from(rate));
        assert_within(all.rate(1.0..4.0) / rate, 0.9..=1.02);
        all.assert_bound(rate, burst, Duration::ZERO);
        each.iter().for_each(|starts| assert_within(starts.rate(1.0..4.0) / rate, 0.15..=0.35));
    }
}
