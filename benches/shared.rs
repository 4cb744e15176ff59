//! One quota for three processes, on a real Redis: `cargo bench --bench shared`.

#[path = "../tests/shared/replica.rs"]
mod replica;
#[path = "../tests/shared/server.rs"]
mod server;

use replica::{Plan, Starts};
use server::Redis;

const SECONDS: f64 = 10.0;
/// A span may admit the calls of this time more than its length allows.
const SLACK: f64 = 0.05;

/// Gives the calls of three processes, and prints what they cost Redis.
fn run(name: &str, plan: impl FnOnce(String) -> Plan) -> Starts {
    let redis = Redis::start();
    let plan = plan(redis.url());
    let replicas = [plan.start(), plan.start(), plan.start()].map(|replica| replica.finish());
    replicas.iter().for_each(|(_, log)| assert!(log.is_empty(), "{log}"));
    let all = Starts::of_all(replicas.iter().map(|(starts, _)| starts));
    let (rate, round_trips) = (all.rate(0.0..SECONDS), redis.scripts("calls") / all.0.len() as f64);
    print!("{name:<24} {rate:>9.1} {round_trips:>12.4} {:>9.0}", redis.scripts("usec_per_call"));
    all
}

fn main() {
    replica::serve_if_asked();
    println!(
        "limit                      calls/s  trips a call  µs a trip  largest burst (at most)"
    );
    for rate in [10, 1000, 50_000] {
        let all = run(&format!("{rate} a second"), |url| Plan::new(url, rate, SECONDS));
        let (burst, bound) = (all.largest_burst(rate.into()), 1.0 + SLACK * f64::from(rate));
        println!("  {burst:.1} ({bound:.1}) {}", if burst <= bound { "met" } else { "MISSED" });
    }
    run("a new key for each call", |url| Plan { has_new_keys: true, ..Plan::new(url, 1, SECONDS) });
    println!();
}
