//! A client that always has more to send, and a server that changes every 300 s.

use std::sync::Arc;

use taskwright::{Executor, layer::AdaptiveLayer};
use tokio::task::JoinSet;

use super::model::{Server, for_each_seed};
use crate::support::*;

/// Workers, and milliseconds for a call.
const PHASES: [(usize, u64); 4] = [(50, 100), (20, 100), (50, 300), (50, 100)];

#[test]
fn throughput_stays_near_capacity_and_latency_near_the_unloaded_one() {
    for_each_seed(async |seed| {
        let (server, latencies) = (Arc::new(Server::new(50, ms(100), seed)), Log::new());
        let client = Executor::tokio().with_adaptive_limit(AdaptiveLayer::new(1..=200));
        let mut callers = JoinSet::new();
        for _ in 0..250 {
            let (client, server, latencies) =
                (client.clone(), Arc::clone(&server), latencies.clone());
            callers.spawn(async move {
                loop {
                    let call = || async { Outcome::Ok(timed(server.call()).await.1) };
                    latencies.push(client.run(call).await.unwrap().as_secs_f64());
                }
            });
        }
        let mut figures = Vec::new();
        for (workers, millis) in PHASES {
            server.change(workers, ms(millis));
            after(secs(200), ()).await;
            let earlier = latencies.get().len();
            after(secs(100), ()).await;
            let (last_third, work) = (&latencies.get()[earlier..], ms(millis).as_secs_f64());
            let throughput = last_third.len() as f64 / 100.0 / (workers as f64 / work);
            figures.push((
                throughput,
                last_third.iter().sum::<f64>() / last_third.len() as f64 / work,
            ));
        }
        println!("seed {seed}: share of capacity and latency ratio {figures:.2?}");
        assert!(figures.iter().all(|&(throughput, latency)| throughput >= 0.98 && latency <= 1.3));
    });
}
