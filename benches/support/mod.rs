//! Runs two contenders in turns, and prints their ratio.

#![allow(dead_code, reason = "each benchmark binary uses a part")]

pub mod jobs;
#[path = "../../examples/support/mod.rs"]
pub mod loopback;
pub mod scale;

use std::{
    future::poll_fn,
    task::Poll,
    time::{Duration, Instant},
};

use tokio::runtime::{Builder, Runtime};

/// Whether the command line, as in `cargo bench -- jobs`, selects this row.
pub fn selected(row: &str) -> bool {
    let mut filters = std::env::args().skip(1).filter(|arg| !arg.starts_with("--")).peekable();
    filters.peek().is_none() || filters.any(|filter| row.contains(&filter))
}

pub fn heading(title: &str, ours: &str, peer: &str) {
    println!(
        "\n{title:<58} {ours:>9} {peer:>9} {:>6} {:>11} {:>7}",
        "ratio", "quartiles", "at most"
    );
}

/// One row. Each contender gives its cost for one item.
pub struct Row<'a> {
    pub name: &'a str,
    pub rounds: usize,
    pub at_most: Option<f64>,
}

impl Row<'_> {
    /// After a warm-up, the two alternate, and take turns in going first. The ratio is the median
    /// of the rounds' ratios, so that noise which hits both cancels out.
    pub fn compare(self, mut ours: impl FnMut() -> f64, mut peer: impl FnMut() -> f64) {
        if !selected(self.name) {
            return;
        }
        let mut round = |number: usize| {
            if number.is_multiple_of(2) {
                (ours(), peer())
            } else {
                let peer = peer();
                (ours(), peer)
            }
        };
        round(0);
        let rounds: Vec<_> = (0..self.rounds).map(round).collect();
        let quartiles = |value: fn(&(f64, f64)) -> f64| {
            let mut values: Vec<_> = rounds.iter().map(value).collect();
            values.sort_by(f64::total_cmp);
            [1, 2, 3].map(|quarter| values[(values.len() - 1) * quarter / 4])
        };
        let (ours, peer) = (quartiles(|round| round.0)[1], quartiles(|round| round.1)[1]);
        let [low, ratio, high] = quartiles(|round| round.0 / round.1);
        let verdict = match self.at_most {
            Some(most) if ratio <= most => format!("{most:>7.2} met"),
            Some(most) => format!("{most:>7.2} MISSED"),
            None => String::new(),
        };
        let name = self.name;
        println!("{name:<58} {ours:>9.0} {peer:>9.0} {ratio:>6.2}   {low:.2}-{high:.2} {verdict}");
    }
}

pub fn nanos_each(items: usize, elapsed: Duration) -> f64 {
    elapsed.as_secs_f64() * 1e9 / items as f64
}

/// Times `work` as a runtime's main future.
pub fn time_main(runtime: &Runtime, items: usize, work: impl Future<Output = ()>) -> f64 {
    let began = Instant::now();
    runtime.block_on(work);
    nanos_each(items, began.elapsed())
}

/// Times `work` as a task, where a wake-up is cheaper than in the main future.
pub fn time_task(
    runtime: &Runtime,
    items: usize,
    work: impl Future<Output = ()> + Send + 'static,
) -> f64 {
    time_main(runtime, items, async { tokio::spawn(work).await.unwrap() })
}

pub fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// What `#[tokio::main]` builds on two cores.
pub fn two_workers() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
}

/// The cheapest possible wait: pending once, and already woken.
pub fn wait_once() -> impl Future<Output = ()> {
    let mut waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
