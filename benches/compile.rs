//! Seconds that `cargo check` takes for one stack and one call, beside a stack of tower's layers.

mod support;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use support::selected;

const OURS: [&str; 5] = [
    ".with_timeout(LONG)",
    ".with_retry(Backoff::default())",
    ".with_throttle(8)",
    ".with_map(|n: u32| n)",
    ".with_cancel_on_shutdown()",
];

/// Its nearest five. It has nothing that cancels on shutdown.
const TOWERS: [&str; 5] = [
    ".timeout(LONG)",
    ".retry(NoRetry)",
    ".concurrency_limit(8)",
    ".map_response(|n: u32| n)",
    ".load_shed()",
];

const PRELUDE: &str = "
    #![allow(unused)]
    use {futures::StreamExt, taskwright::*, tower::{ServiceBuilder, ServiceExt}};
    const LONG: std::time::Duration = std::time::Duration::MAX;
    async fn echo(n: u32) -> Result<u32, BoxError> { Ok(n) }
    #[derive(Clone)]
    struct NoRetry;
    impl<R, T, E> tower::retry::Policy<R, T, E> for NoRetry {
        type Future = std::future::Ready<()>;
        fn retry(&mut self, _: &mut R, _: &mut Result<T, E>) -> Option<Self::Future> { None }
        fn clone_request(&mut self, _: &R) -> Option<R> { None }
    }
";

const GIVE_UP_AFTER: Duration = Duration::from_secs(20);

/// A package of a user's, with its dependencies checked already.
struct Project(PathBuf);

impl Project {
    fn new() -> Self {
        let (library, root) = (env!("CARGO_MANIFEST_DIR"), Path::new(env!("CARGO_TARGET_TMPDIR")));
        let project = Self(root.join("compile"));
        let manifest = format!(
            "[package]\nname = 'user'\nedition = '2024'\n[workspace]\n[dependencies]\n\
             taskwright.path = '{library}'\nfutures = '0.3'\n\
             tower = {{ version = '0.5', features = ['limit', 'load-shed', 'retry', 'timeout', 'util'] }}"
        );
        fs::create_dir_all(project.0.join("src")).unwrap();
        fs::write(project.0.join("Cargo.toml"), manifest).unwrap();
        fs::copy(Path::new(library).join("Cargo.lock"), project.0.join("Cargo.lock")).unwrap();
        project.check("", Duration::MAX).unwrap();
        project
    }

    /// `None` if it takes longer than `limit`.
    fn check(&self, body: &str, limit: Duration) -> Option<f64> {
        let source = format!("{PRELUDE} pub async fn run() {{ {body} }}");
        fs::write(self.0.join("src/lib.rs"), source).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["check", "--quiet", "--target-dir", "target"]).env("CARGO_INCREMENTAL", "0");
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut cargo, 0);
        let (began, mut cargo) = (Instant::now(), cargo.current_dir(&self.0).spawn().unwrap());
        while cargo.try_wait().unwrap().is_none() && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(2));
        }
        let took = began.elapsed();
        if took >= limit {
            #[cfg(unix)]
            {
                use rustix::process::{Pid, Signal, kill_process_group};
                let _ = kill_process_group(Pid::from_child(&cargo), Signal::KILL);
            }
            let _ = cargo.kill();
        }
        assert!(cargo.wait().unwrap().success() || took >= limit, "does not compile: {body}");
        (took < limit).then_some(took.as_secs_f64())
    }

    /// The middle of three runs at each size. `body` has `LAYERS` where they go.
    fn row(&self, name: &str, layers: [&str; 5], body: &str) {
        print!("{name:<58}");
        for count in [5, 10, 20] {
            let body = body.replace("LAYERS", &layers.concat().repeat(count / layers.len()));
            let runs: Option<Vec<_>> = (0..3).map(|_| self.check(&body, GIVE_UP_AFTER)).collect();
            match runs {
                Some(mut runs) => {
                    runs.sort_by(f64::total_cmp);
                    print!(" {:>9.2}", runs[1]);
                }
                None => print!(" {:>9}", format!("over {}", GIVE_UP_AFTER.as_secs())),
            }
        }
        println!();
    }
}

fn main() {
    if !selected("compile") {
        return;
    }
    let project = Project::new();
    println!("\n{:<58} {:>9} {:>9} {:>9}", "seconds of cargo check, by layers", 5, 10, 20);
    for (kind, stack, request) in [
        ("a closure", "Executor::tokio()LAYERS", "|| echo(1)"),
        ("bind outside the layers", "Executor::tokio()LAYERS.bind(echo)", "1"),
        ("bind inside the layers", "Executor::tokio().bind(echo)LAYERS", "1"),
    ] {
        for (entry, call) in [
            ("submit", format!("submit({request})")),
            ("call", format!("call({request})")),
            ("submit_each", format!("submit_each([{request}], 1).next()")),
        ] {
            project.row(&format!("{entry}, {kind}"), OURS, &format!("{stack}.{call}.await;"));
        }
    }
    let tower = "ServiceBuilder::new()LAYERS.service_fn(echo).oneshot(1).await;";
    project.row("tower's layers", TOWERS, tower);
}
