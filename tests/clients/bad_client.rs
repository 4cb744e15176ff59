//! Well-behaved clients beside one that is not.

use std::time::Duration;

use fastrand::Rng;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use crate::{
    generators, on_paused_clock, pick,
    server::{Limits, Server, Work},
};

/// The key of the bad client. Those of the others count up from 0.
const BAD_CLIENT: usize = usize::MAX;

const GOOD_REQUESTS: usize = 3000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Habit {
    /// It sends ordinary requests, many times as fast as the server can serve them.
    Floods,
    OnlyFails,
    /// It never ends its uploads.
    IsSlow,
    /// It asks for streams, and neither reads nor closes them.
    DoesNotRead,
}

#[derive(Clone, Copy, Debug)]
struct World {
    limits: Limits,
    /// A handler's mean time, in seconds. Each takes from half of it to one and a half times.
    time: f64,
    /// The share of the slots that the well-behaved clients need, on average.
    load: f64,
    good_clients: usize,
    seed: u64,
}

impl World {
    fn draw(random: &mut Rng, time: f64, has_rate: bool) -> Self {
        let mut world = Self {
            limits: Limits { slots: pick(random, &[50, 100, 1000]), rate: None, burst: None },
            time,
            load: 0.1 + 0.3 * random.f64(),
            good_clients: random.usize(5..200),
            seed: random.u64(..),
        };
        // The rate leaves a well-behaved client much room, as an API's does.
        let each_minute = 60.0 * world.good_rate() / world.good_clients as f64;
        world.limits.rate = has_rate.then_some(((10.0 * each_minute) as u32 + 20, 60));
        world
    }

    /// The requests a second of all well-behaved clients.
    fn good_rate(&self) -> f64 {
        self.load * self.limits.slots as f64 / self.time
    }

    fn work_time(&self, random: &mut Rng) -> Duration {
        Duration::from_secs_f64(self.time * (0.5 + random.f64()))
    }

    /// Returns the share of the well-behaved clients' requests that were not served.
    async fn play(self, habit: Habit, server: Server) -> f64 {
        let mut random = Rng::with_seed(self.seed);
        tokio::spawn(self.misbehave(habit, server.clone(), random.fork()));
        let (mut requests, mut at) = (JoinSet::new(), Instant::now());
        for _ in 0..GOOD_REQUESTS {
            at += gap(&mut random, self.good_rate());
            sleep_until(at).await;
            let work = Work::Succeed(self.work_time(&mut random));
            let response = server.send(random.usize(..self.good_clients), work);
            requests.spawn(async { response.await.status() != 200 });
        }
        let lost = requests.join_all().await.into_iter().filter(|is_lost| *is_lost).count();
        lost as f64 / GOOD_REQUESTS as f64
    }

    async fn misbehave(self, habit: Habit, server: Server, mut random: Rng) {
        let capacity = self.limits.slots as f64 / self.time;
        let rate = if habit == Habit::Floods { 3.0 * capacity } else { capacity };
        let mut at = Instant::now();
        loop {
            at += gap(&mut random, rate);
            sleep_until(at).await;
            let work = match habit {
                Habit::Floods => Work::Succeed(self.work_time(&mut random)),
                Habit::OnlyFails => Work::Fail(self.work_time(&mut random)),
                Habit::IsSlow => Work::Stall,
                Habit::DoesNotRead => Work::Stream,
            };
            let response = server.send(BAD_CLIENT, work);
            tokio::spawn(async move {
                let response = response.await;
                if habit == Habit::DoesNotRead && response.status() == 200 {
                    std::future::pending::<()>().await;
                }
            });
        }
    }
}

/// The time until the next of arrivals that come at random.
fn gap(random: &mut Rng, rate: f64) -> Duration {
    Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate)
}

#[test]
fn the_well_behaved_lose_under_one_percent_beside_any_bad_client() {
    let mut worlds = Vec::new();
    for mut random in generators() {
        for time in [0.005, 0.2, 5.0] {
            worlds.extend([false, true].map(|has_rate| World::draw(&mut random, time, has_rate)));
        }
    }
    println!("\nThe most that the well-behaved lost, in {} worlds:", worlds.len());
    println!("{:<12} {:>8} {:>12}", "bad client", "policy", "usual stack");
    for habit in [Habit::Floods, Habit::OnlyFails, Habit::IsSlow, Habit::DoesNotRead] {
        let worst = |build: fn(Limits) -> Server| {
            let lost_in =
                |world: &World| (on_paused_clock(world.play(habit, build(world.limits))), *world);
            worlds.iter().map(lost_in).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
        };
        let ((ours, world), (usual, _)) =
            (worst(Server::with_policy), worst(Server::with_usual_stack));
        println!("{:<12} {:>7.2}% {:>11.2}%", format!("{habit:?}"), 100.0 * ours, 100.0 * usual);
        assert!(ours < 0.01, "{habit:?} in {world:?}");
        assert!(usual > 0.01, "{habit:?} does no harm even to the usual stack");
    }
}
