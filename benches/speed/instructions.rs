//! Counts instructions with callgrind instead of timing: `cargo bench --bench speed -- --instructions`.
//!
//! A contender runs in a process of its own, once and then twice over. The difference leaves out
//! the start of the process.

use std::{env, process::Command};

use crate::{
    stack::{CALLS, ROUNDS},
    support::{Row, selected},
};

/// In the process that callgrind watches: an `o` for each run of ours, or a `p` for the peer's.
const SAMPLE: &str = "BENCH_INSTRUCTIONS";

pub fn are_wanted() -> bool {
    env::args().any(|arg| arg == "--instructions")
}

/// A row in which one call follows another, so that it can be counted as well as timed.
pub fn row(name: &str, at_most: Option<f64>, ours: impl Fn() -> f64, peer: impl Fn() -> f64) {
    if !are_wanted() {
        return Row { name, rounds: ROUNDS, at_most }.compare(ours, peer);
    }
    if let Ok(sample) = env::var(SAMPLE) {
        if env::args().any(|arg| arg == name) {
            sample.chars().for_each(|side| _ = if side == 'o' { ours() } else { peer() });
        }
    } else if selected(name) {
        let [ours, peer] = ["o", "p"]
            .map(|side| (count(name, &side.repeat(2)) - count(name, side)) / CALLS as f64);
        println!("{name:<58} {ours:>9.0} {peer:>9.0} {:>6.2}", ours / peer);
    }
}

fn count(row: &str, sample: &str) -> f64 {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null"])
        .arg(env::current_exe().unwrap())
        .args(["--instructions", row])
        .env(SAMPLE, sample)
        .output()
        .expect("counting instructions needs valgrind");
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
    let total = log.lines().find_map(|line| line.split_once("Collected :"));
    total.expect("callgrind prints a total").1.trim().parse().unwrap()
}
