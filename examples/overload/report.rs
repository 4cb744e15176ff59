//! Progress and the final table.

use std::ops::Range;

use tokio::time::{Instant, sleep_until};

use crate::{
    load::Run,
    scenario::{RATE, SECONDS, STOP, seconds},
};

pub async fn show_progress(runs: &[Run], start: Instant) {
    const STEP: usize = 5;
    let Range { start: from, end: to } = STOP;
    eprintln!("{RATE} calls a second for {SECONDS} s. The servers stop from {from} s to {to} s.\n");
    let names: String = runs.iter().map(|run| format!("{:>19}", run.name)).collect();
    eprintln!("goodput{names}");
    for end in (STEP..=SECONDS).step_by(STEP) {
        sleep_until(start + seconds(end)).await;
        let cell = |run: &Run| format!("{:>17.0}/s", mean(&run.goodput()[end - STEP..end]));
        let cells: String = runs.iter().map(cell).collect();
        let note = if STOP.contains(&(end - 1)) { "  (stopped)" } else { "" };
        eprintln!("{end:>5} s{cells}{note}");
    }
    eprintln!();
}

pub fn print_table(offered: &[u32], runs: &[Run]) {
    print_row(["client", "goodput before", "goodput after", "back at 90%", "p99 latency"]);
    for run in runs {
        let goodput = run.goodput();
        let cell = |period: Range<usize>| {
            let (good, all) = (mean(&goodput[period.clone()]), mean(&offered[period]));
            format!("{good:.0}/s ({:.0}%)", 100.0 * good / all)
        };
        let back = recovery(offered, &goodput).map_or("never".into(), |s| format!("{s} s"));
        print_row([run.name, &cell(0..STOP.start), &cell(STOP.end..SECONDS), &back, &p99(run)]);
    }
    println!("\nGoodput is successful calls, before and after the stop, with their share of those");
    println!("offered. Recovery counts from the end of the stop. Latency is of all successes.");
}

fn print_row([client, before, after, back, p99]: [&str; 5]) {
    println!("{client:<18}{before:>16}{after:>16}{back:>14}{p99:>14}");
}

/// Seconds from the end of the stop to the first second with 90% of the offered load. The rest of
/// the run must reach that too, so that a burst does not count.
fn recovery(offered: &[u32], goodput: &[u32]) -> Option<usize> {
    let is_back = |span: Range<usize>| mean(&goodput[span.clone()]) >= 0.9 * mean(&offered[span]);
    (STOP.end..SECONDS).position(|second| is_back(second..second + 1) && is_back(second..SECONDS))
}

fn p99(run: &Run) -> String {
    let mut latencies: Vec<_> = run.successes().iter().map(|success| success.latency).collect();
    latencies.sort_unstable();
    let p99 = latencies.get(latencies.len() * 99 / 100);
    p99.map_or("none".into(), |latency| format!("{} ms", latency.as_millis()))
}

fn mean(counts: &[u32]) -> f64 {
    f64::from(counts.iter().sum::<u32>()) / counts.len() as f64
}
