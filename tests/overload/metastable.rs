//! Bronson et al., "Metastable Failures in Distributed Systems", HotOS 2021. The server can do 300
//! calls a second and gets 280. It stops from second 10 to second 20.

use std::sync::Arc;

use taskwright::{Backoff, DynExecutor, Executor, RetryBudget, layer::AdaptiveLayer};
use tokio::time::{Instant, sleep_until};

use super::model::{Server, arrivals, for_each_seed};
use crate::support::*;

const RESTART: usize = 20;

fn one_retry() -> Backoff {
    Backoff::default().max_attempts(2).sleep(ms(0))
}

fn retrying(policy: Backoff) -> DynExecutor<Oops> {
    Executor::tokio().with_timeout(secs(1)).with_retry(policy).into_dyn()
}

/// For each second, how many calls arrived, and how many of those succeeded.
struct Seconds(Vec<(u32, u32)>);

impl Seconds {
    fn goodput(&self, seconds: std::ops::Range<usize>) -> f64 {
        let (offered, good) =
            self.0[seconds].iter().fold((0, 0), |sum, second| (sum.0 + second.0, sum.1 + second.1));
        f64::from(good) / f64::from(offered)
    }

    /// Seconds from the restart to the end of the first second at 90%.
    fn recovery(&self) -> Option<usize> {
        (RESTART..self.0.len()).position(|at| self.goodput(at..at + 1) >= 0.9).map(|at| at + 1)
    }
}

async fn simulate(client: DynExecutor<Oops>, seconds: usize, seed: u64) -> Seconds {
    let (server, began) = (Arc::new(Server::new(30, ms(100), seed)), Instant::now());
    let stopped = Arc::clone(&server);
    tokio::spawn(async move { after(secs(10), stopped).await.stop_for(secs(10)) });
    let mut calls = Vec::new();
    for at in arrivals(280.0, secs(seconds as u64), seed) {
        sleep_until(began + at).await;
        let (client, server) = (client.clone(), Arc::clone(&server));
        calls.push((at, tokio::spawn(async move { client.run(|| server.call()).await })));
    }
    let mut counts = vec![(0, 0); seconds];
    for (at, call) in calls {
        let (offered, good) = &mut counts[at.as_secs() as usize];
        *offered += 1;
        *good += u32::from(call.await.unwrap().is_ok());
    }
    Seconds(counts)
}

#[test]
fn with_timeout_and_retry_alone_goodput_never_returns() {
    for_each_seed(async |seed| {
        let run = simulate(retrying(one_retry()), 80, seed).await;
        assert_eq!((run.goodput(0..8), run.goodput(RESTART..80)), (1.0, 0.0));
    });
}

#[test]
fn with_the_adaptive_limit_and_shedding_it_is_back_within_3_seconds() {
    for_each_seed(async |seed| {
        let client = Executor::tokio()
            .with_timeout(secs(1))
            .with_adaptive_limit(AdaptiveLayer::new(1..=200).shed(ms(50), ms(500)))
            .with_retry(one_retry());
        let run = simulate(client.into_dyn(), 80, seed).await;
        let (recovery, before, later) =
            (run.recovery(), run.goodput(0..8), run.goodput(RESTART + 15..80));
        println!(
            "seed {seed}: back in {recovery:?} s; goodput {before:.3} before, {later:.3} from 15 s on"
        );
        assert!(recovery.is_some_and(|seconds| seconds <= 3) && before == 1.0 && later >= 0.99);
    });
}

/// The queue drains only by what is left of the 20 spare calls a second.
#[test]
fn a_retry_budget_alone_recovers_only_if_it_is_below_the_spare_capacity() {
    for_each_seed(async |seed| {
        let with_budget = |ratio, floor| {
            simulate(retrying(one_retry().budget(RetryBudget::new(ratio, floor))), 270, seed)
        };
        assert_eq!(with_budget(0.2, 10).await.recovery(), None);
        let recovery = with_budget(0.02, 1).await.recovery();
        println!("seed {seed}: back in {recovery:?} s");
        assert!(recovery.is_some());
    });
}
