//! Three shards share a client with 30 slots and 300 places in its queue, and one of them never answers.

use taskwright::{
    DynExecutor, Executor,
    layer::{BreakerLayer, ThrottleLayer},
};
use tokio::time::{Instant, sleep_until};

use super::model::{arrivals, for_each_seed};
use crate::support::*;

const DEAD: u8 = 0;

/// Gives the calls that the living shards lost, and the share of its calls that reached the dead one.
async fn simulate(client: DynExecutor<Oops>, seed: u64) -> (usize, f64) {
    let (began, mut rng, reached) =
        (Instant::now(), fastrand::Rng::with_seed(!seed), Count::default());
    let (mut living, mut offered) = (Vec::new(), Vec::new());
    for at in arrivals(150.0, secs(300), seed) {
        sleep_until(began + at).await;
        let (shard, reached) = (rng.u8(..3), reached.clone());
        let call = client.task().key(shard).submit(move || {
            let wait = if shard == DEAD { (reached.hit(), secs(3600)).1 } else { ms(20) };
            after(wait, Ok(()))
        });
        if shard == DEAD { &mut offered } else { &mut living }.push(call);
    }
    let mut lost = 0;
    for call in living {
        lost += usize::from(call.await.is_err());
    }
    (lost, reached.get() as f64 / offered.len() as f64)
}

#[test]
fn with_a_breaker_for_each_key_the_others_lose_nothing() {
    for_each_seed(async |seed| {
        let limited = || {
            Executor::tokio()
                .with_timeout(secs(1))
                .with_throttle(ThrottleLayer::new(30).queue_limit(300))
        };
        let (lost_without, _) = simulate(limited().into_dyn(), seed).await;
        let guarded = limited().with_breaker(BreakerLayer::new().per_key());
        let (lost, reached) = simulate(guarded.into_dyn(), seed).await;
        println!(
            "seed {seed}: {lost} lost ({lost_without} without), {reached:.4} reached the dead one"
        );
        assert!(lost_without > 0 && lost == 0 && reached < 0.01);
    });
}
