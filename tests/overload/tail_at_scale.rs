//! Dean and Barroso, "The Tail at Scale", 2013. A request asks 100 leaves, each of which takes 5 ms,
//! or 1 s one time in a hundred.

use std::sync::Mutex;

use futures::future::join_all;
use taskwright::{DynExecutor, Executor, layer::HedgeLayer};

use super::model::for_each_seed;
use crate::support::*;

const REQUESTS: usize = 1000;

/// Gives the share of slow requests, and of extra calls.
async fn simulate(leaves: DynExecutor<Oops>, seed: u64) -> (f64, f64) {
    let (rng, calls, mut slow) = (Mutex::new(fastrand::Rng::with_seed(seed)), Count::default(), 0);
    let leaf = || {
        calls.hit();
        after(if rng.lock().unwrap().u8(..100) == 0 { secs(1) } else { ms(5) }, Ok(()))
    };
    for _ in 0..REQUESTS {
        slow += usize::from(timed(join_all((0..100).map(|_| leaves.run(leaf)))).await.1 >= secs(1));
    }
    (slow as f64 / REQUESTS as f64, calls.get() as f64 / (REQUESTS * 100) as f64 - 1.0)
}

#[test]
fn a_hedge_takes_slow_requests_from_63_to_under_2_percent() {
    for_each_seed(async |seed| {
        let (plain, _) = simulate(Executor::tokio().into_dyn(), seed).await;
        let hedged = Executor::tokio().with_hedge(HedgeLayer::after(ms(10)));
        let (slow, extra) = simulate(hedged.into_dyn(), seed).await;
        println!("seed {seed}: {plain:.3} slow; hedged {slow:.3}, for {extra:.4} more calls");
        assert!((0.58..0.68).contains(&plain) && slow < 0.02 && extra < 0.02);
    });
}
