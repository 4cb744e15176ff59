//! Counts instructions with callgrind instead of timing: `cargo bench --bench speed -- --instructions`.
//!
//! A contender runs in a process of its own, once and then twice over. The difference leaves out
//! the start of the process. With `--check` too, it fails unless our counts are those on record.

use std::{
    env,
    process::Command,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use crate::{
    stack::{CALLS, ROUNDS},
    support::{Row, selected},
};

/// In the process that callgrind watches: an `o` for each run of ours, or a `p` for the peer's.
const SAMPLE: &str = "BENCH_INSTRUCTIONS";

/// The address of a server that the watched process is to use, so that its work is not counted.
pub const SERVER: &str = "BENCH_SERVER";
pub static SERVER_URL: OnceLock<String> = OnceLock::new();

/// What `--instructions` printed last.
const RECORD: &str = include_str!("../instructions.txt");
const TOLERANCE: f64 = 0.1;

static HAS_STRAYED: AtomicBool = AtomicBool::new(false);

pub fn are_wanted() -> bool {
    env::args().any(|arg| arg == "--instructions")
}

pub fn are_checked() -> bool {
    env::args().any(|arg| arg == "--check")
}

/// Fails if a count was too far from the one on record.
pub fn conclude() {
    assert!(
        !HAS_STRAYED.load(Ordering::Relaxed),
        "if that is intended, write the output of `--instructions` to benches/instructions.txt"
    );
}

/// A row in which one call follows another, so that it can be counted as well as timed.
pub fn row(name: &str, at_most: Option<f64>, ours: impl Fn() -> f64, peer: impl Fn() -> f64) {
    row_of(CALLS, name, at_most, ours, peer);
}

/// The same, for contenders that make so many `calls` in a run.
pub fn row_of(
    calls: usize,
    name: &str,
    at_most: Option<f64>,
    ours: impl Fn() -> f64,
    peer: impl Fn() -> f64,
) {
    if !are_wanted() {
        return Row { name, rounds: ROUNDS, at_most }.compare(ours, peer);
    }
    if let Ok(sample) = env::var(SAMPLE) {
        if env::args().any(|arg| arg == name) {
            sample.chars().for_each(|side| _ = if side == 'o' { ours() } else { peer() });
        }
    } else if selected(name) {
        let each = |side: &str| (count(name, &side.repeat(2)) - count(name, side)) / calls as f64;
        let ours = each("o");
        let other = if are_checked() { on_record(name) } else { each("p") };
        let has_strayed = are_checked() && (ours / other - 1.0).abs() > TOLERANCE;
        HAS_STRAYED.fetch_or(has_strayed, Ordering::Relaxed);
        let verdict = if has_strayed { " OVER 10% FROM THE RECORD" } else { "" };
        println!("{name:<58} {ours:>9.0} {other:>9.0} {:>6.2}{verdict}", ours / other);
    }
}

fn on_record(row: &str) -> f64 {
    let count = |line: &str| line.strip_prefix(row)?.split_whitespace().next()?.parse().ok();
    RECORD.lines().find_map(count).unwrap_or_else(|| panic!("no count is on record for: {row}"))
}

fn count(row: &str, sample: &str) -> f64 {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null"])
        .arg(env::current_exe().unwrap())
        .args(["--instructions", row])
        .env(SAMPLE, sample)
        .envs(SERVER_URL.get().map(|url| (SERVER, url)))
        .output()
        .expect("counting instructions needs valgrind");
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
    let total = log.lines().find_map(|line| line.split_once("Collected :"));
    total.expect("callgrind prints a total").1.trim().parse().unwrap()
}
