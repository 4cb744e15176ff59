//! The compiler's messages for the likeliest mistakes.
//!
//! `TRYBUILD=overwrite` renews the snapshots.

use std::{fs, process::Command};

const SNAPSHOTS_OF: &str = "rustc 1.95.";

const REMEDIES: [(&str, &str); 12] = [
    ("foreign_error", "call `.lift()` on the future"),
    ("foreign_error", "`Error::flatten_with` turns that back"),
    ("map_under_into_dyn", "do that in the closure given to `run`"),
    ("handle_under_into_dyn", "do that in the closure given to `run`"),
    ("request_not_clone", "consider annotating `Order` with `#[derive(Clone)]`"),
    ("closure_not_clone", "a closure is `Clone` when all that it captures is"),
    ("blocking_closure_on_tokio", "for a blocking closure, use `Executor::thread_pool(n)`"),
    ("async_closure_on_thread_pool", "for an async closure, use `Executor::tokio()`"),
    ("plain_job_output", "wrap a plain value in `Ok`"),
    ("executor_in_a_field", "In a field, use `DynExecutor<E>`"),
    ("when_under_middleware", "must take `&reqwest_middleware::Error`"),
    ("tower_timeout_in_server_layer", "in place of tower's `timeout`, use"),
];

#[test]
fn each_mistake_is_answered_with_its_remedy() {
    for (mistake, remedy) in REMEDIES {
        let message = fs::read_to_string(format!("tests/ui/{mistake}.stderr")).unwrap_or_default();
        let first_error = message.split("\nerror").next().unwrap();
        assert!(first_error.contains(remedy), "{mistake}: {message}");
    }
}

#[test]
fn the_messages_are_those_of_the_snapshots() {
    let rustc = Command::new("rustc").arg("--version").output().unwrap();
    if String::from_utf8_lossy(&rustc.stdout).contains(SNAPSHOTS_OF) {
        trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
    } else {
        eprintln!("not compared: every compiler version lays its messages out differently");
    }
}
