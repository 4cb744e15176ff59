//! `ClientPolicy` against `ServerPolicy`, with neither told the other's numbers.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use fastrand::Rng;
use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{ClientBuilder, Middleware, Next};
use taskwright::http::ClientPolicy;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    generators, on_paused_clock, pick,
    server::{Limits, Server, Work},
};

/// No request reaches it.
static REQWEST: LazyLock<reqwest::Client> =
    LazyLock::new(|| crate::support::loopback_client().unwrap());

#[derive(Clone, Copy, Debug)]
struct World {
    rate: (u32, u32),
    burst: Option<u32>,
    workers: u32,
    round_trip: Duration,
    handler: Duration,
    seed: u64,
}

struct Outcome {
    lost: u32,
    /// The calls that were served, as a share of those that the limit allowed in that time.
    use_of_rate: f64,
    requests_per_call: f64,
}

/// Stands in for the network, at the end of the middleware chain.
struct Network {
    world: World,
    server: Server,
    requests: Arc<AtomicU32>,
}

#[async_trait::async_trait]
impl Middleware for Network {
    async fn handle(
        &self,
        _: Request,
        _: &mut Extensions,
        _: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        self.requests.fetch_add(1, Relaxed);
        sleep(self.world.round_trip / 2).await;
        let response = self.server.send(0, Work::Succeed(self.world.handler)).await;
        sleep(self.world.round_trip / 2).await;
        Ok(response.map(|_| "").into())
    }
}

impl World {
    fn draw(random: &mut Rng, rate: (u32, u32), burst: Option<u32>) -> Self {
        let millis = |random: &mut Rng, values| Duration::from_millis(pick(random, values));
        let mut world = Self {
            rate,
            burst,
            workers: 0,
            round_trip: millis(random, &[2, 20, 100]),
            handler: millis(random, &[5, 100, 500]),
            seed: random.u64(..),
        };
        // There are enough workers to need the whole rate twice over, and not so many that a call would
        // have to queue for over a third of its timeout.
        let least =
            (2.0 * world.per_second() * (world.round_trip + world.handler).as_secs_f64()).ceil();
        let most = (10.0 * world.per_second()).min(200.0).max(least);
        world.workers = random.u32(least as u32..=most as u32);
        world
    }

    fn per_second(&self) -> f64 {
        f64::from(self.rate.0) / f64::from(self.rate.1)
    }

    async fn play(self) -> Outcome {
        // The client's jitter comes from this thread's generator.
        fastrand::seed(self.seed);
        let server =
            Server::with_policy(Limits { slots: 1000, rate: Some(self.rate), burst: self.burst });
        let requests = Arc::<AtomicU32>::default();
        let network = Network { world: self, server, requests: Arc::clone(&requests) };
        let http =
            ClientBuilder::new(REQWEST.clone()).with(ClientPolicy::default()).with(network).build();

        // The batch takes at least a minute after its burst.
        let burst = self.burst.unwrap_or(self.rate.0);
        let calls = 2 * burst + (60.0 * self.per_second()).max(200.0) as u32;
        let (left, began, mut workers) =
            (Arc::new(AtomicU32::new(calls)), Instant::now(), JoinSet::new());
        for _ in 0..self.workers {
            let (http, left) = (http.clone(), Arc::clone(&left));
            workers.spawn(async move {
                let mut lost = 0;
                while left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
                    let response = http.get("http://127.0.0.1/").send().await;
                    lost += u32::from(!response.is_ok_and(|response| response.status() == 200));
                }
                lost
            });
        }
        let lost: u32 = workers.join_all().await.into_iter().sum();
        let allowed = f64::from(burst) + self.per_second() * began.elapsed().as_secs_f64();
        Outcome {
            lost,
            use_of_rate: f64::from(calls - lost) / allowed,
            requests_per_call: f64::from(requests.load(Relaxed)) / f64::from(calls),
        }
    }
}

#[test]
fn a_client_policy_uses_85_percent_of_the_rate_and_loses_no_call() {
    println!("\n{:>5} {:>5} {:>9} world", "lost", "used", "requests");
    let mut failures = 0;
    for mut random in generators() {
        for rate in
            [(30, 60), (100, 60), (1000, 60), (5000, 3600), (1, 1), (5, 1), (20, 1), (100, 1)]
        {
            for burst in
                [None, Some(2 * rate.0 / rate.1 + 1), Some(rate.0 / rate.1 / 5 + 1), Some(1)]
            {
                let world = World::draw(&mut random, rate, burst);
                let Outcome { lost, use_of_rate, requests_per_call } =
                    on_paused_clock(world.play());
                println!(
                    "{lost:>5} {:>4.0}% {requests_per_call:>9.2} {world:?}",
                    100.0 * use_of_rate
                );
                // With a burst of 1, a request that is early is refused and one that is late wastes
                // its token, so a client that has to find the rate cannot get as near to it.
                let least = if burst == Some(1) { 0.65 } else { 0.85 };
                failures += u32::from(lost > 0 || use_of_rate < least);
            }
        }
    }
    assert_eq!(failures, 0);
}
