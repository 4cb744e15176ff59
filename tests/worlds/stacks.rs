//! The manual's hand-built stacks, each beside timeout and retry alone.
//!
//! They are written for calls of up to 100 ms. For slower ones, their timeouts, deadlines and times
//! for shedding grow with T. All else is as in the manual.

use std::time::Duration;

use taskwright::{
    Backoff, Executor,
    layer::{AdaptiveLayer, BreakerLayer, HedgeLayer, RateLimitLayer},
};

use crate::{
    Extent,
    judge::{Call, End, share, since},
    run::{Client, Failure, on_all_cores, play},
    server::Answer,
    world::{CHANGE_AT, Kind, Times, World},
};

/// Turns the manual's milliseconds into a time for this world.
type Scale<'a> = &'a dyn Fn(u64) -> Duration;

struct Stack {
    name: &'static str,
    build: fn(Scale) -> Client,
    /// Its timeout and its retry.
    alone: fn(Scale) -> Client,
    /// Its fixed limits: on calls at once, and on calls a second. One with none is tried as for 100.
    limits: (f64, f64),
    has_breaker: bool,
}

const SECOND: Duration = Duration::from_secs(1);

fn patient_retry() -> Backoff {
    Backoff::default().max_attempts(6).sleep(Duration::from_millis(250)).jitter(0.5)
}

fn timeout_and_retry(timeout: Duration, retry: Backoff) -> Client {
    Executor::tokio().with_timeout(timeout).with_retry(retry).into_dyn()
}

const STACKS: [Stack; 2] = [
    Stack {
        name: "gRPC recipe",
        build: |ms| {
            let is_unavailable = |failure: &Failure| matches!(failure, Failure::Server(_));
            let retrying = Executor::tokio().with_retry(Backoff::default().when(is_unavailable));
            retrying.with_deadline(ms(5000)).into_dyn()
        },
        alone: |ms| timeout_and_retry(ms(5000), Backoff::default()),
        limits: (100.0, f64::INFINITY),
        has_breaker: false,
    },
    Stack {
        name: "seven layers",
        build: |ms| {
            Executor::tokio()
                .with_timeout(ms(1000))
                .with_rate_limit(RateLimitLayer::new(500, SECOND))
                .with_adaptive_limit(AdaptiveLayer::new(1..=200).shed(ms(50), ms(500)))
                .with_breaker(BreakerLayer::new().min_outage(10 * SECOND))
                .with_hedge(HedgeLayer::at_percentile(0.95))
                .with_retry(patient_retry())
                .with_deadline(ms(15_000))
                .into_dyn()
        },
        alone: |ms| timeout_and_retry(ms(1000), patient_retry()),
        limits: (200.0, 500.0),
        has_breaker: true,
    },
];

impl Stack {
    /// With two thirds of what its limits allow, and with thin traffic: a call in every 3 s, or in
    /// every T if that is longer.
    fn worlds(&self, kind: Kind, times: Times, stray_errors: f64) -> Vec<World> {
        let mut worlds = Vec::new();
        for t in [20, 100, 5000].map(Duration::from_millis) {
            let busy = self.limits.0.min(self.limits.1 * t.as_secs_f64()) * 2.0 / 3.0;
            for traffic in [busy, (t.as_secs_f64() / 3.0).min(1.0)] {
                // Long enough for 1,000 calls and for five minutes, unless those are very many.
                let span =
                    (1000.0 / traffic).max((300.0 / t.as_secs_f64()).min(30_000.0 / traffic));
                worlds.push(World {
                    t,
                    times,
                    stray_errors,
                    span,
                    ..World::with_room(kind, traffic)
                });
            }
        }
        worlds
    }
}

fn play_on(build: fn(Scale) -> Client, world: World, seed: u64) -> Vec<Call> {
    let factor = (world.t.as_secs_f64() / 0.1).max(1.0);
    play(world, seed, || build(&|ms| Duration::from_millis(ms).mul_f64(factor)))
}

fn lost(calls: &[Call]) -> f64 {
    share(calls, |call| call.end != End::Answered(Answer::Value))
}

/// The greatest `figure` over these worlds and all seeds, with its world.
fn worst(worlds: Vec<World>, figure: impl Fn(World, u64) -> f64 + Sync) -> (f64, World) {
    let Extent { worlds, seeds } = Extent::of(worlds, 13);
    let figures = on_all_cores(&worlds, |&(number, world)| {
        let figures = seeds.clone().map(|seed| figure(world, 1000 * seed + number));
        (figures.fold(f64::MIN, f64::max), world)
    });
    figures.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).expect("there are worlds")
}

#[test]
fn on_a_healthy_service_none_loses_one_percent_more_than_timeout_and_retry_alone() {
    println!("\nThe most calls that each stack lost beyond timeout and retry alone:");
    let figures = STACKS.map(|stack| {
        let conditions = Times::ALL.into_iter().flat_map(|t| [(t, 0.0), (t, 0.01), (t, 0.05)]);
        let worlds =
            conditions.flat_map(|(times, errors)| stack.worlds(Kind::Healthy, times, errors));
        let (more, world) = worst(worlds.collect(), |world, seed| {
            lost(&play_on(stack.build, world, seed)) - lost(&play_on(stack.alone, world, seed))
        });
        println!("{:<12} {:>6.2}% in {world}", stack.name, 100.0 * more);
        more
    });
    assert!(figures.iter().all(|more| *more < 0.01));
}

/// Each stack's worlds with an outage, of both kinds, from the start and later.
fn with_outages(stack: &Stack) -> Vec<World> {
    let kinds =
        [Kind::Down(0.0), Kind::Down(CHANGE_AT), Kind::Stalled(0.0), Kind::Stalled(CHANGE_AT)];
    let conditions = kinds.into_iter().flat_map(|kind| Times::ALL.map(|times| (kind, times)));
    conditions.flat_map(|(kind, times)| stack.worlds(kind, times, 0.01)).collect()
}

#[test]
fn each_breaker_opens_for_a_host_that_hangs_or_refuses() {
    println!("\nThe longest time from the start of an outage until a breaker refused a call:");
    let figures = STACKS.iter().filter(|stack| stack.has_breaker).map(|stack| {
        let (most, world) = worst(with_outages(stack), |world, seed| {
            // The outage lasts well beyond the 10 s for which a breaker waits.
            let lasts =
                world.span.max(world.outage_lasts).max(150.0_f64.max(15.0 / world.t.as_secs_f64()));
            let start = world.outage().expect("it has one").start;
            let world = World { span: start + lasts, outage_lasts: lasts, ..world };
            let calls = play_on(stack.build, world, seed);
            let calls = since(&calls, start);
            let refused = calls.iter().filter(|call| call.end == End::CircuitOpen);
            let first = refused.map(|call| call.came + call.took).fold(f64::INFINITY, f64::min);
            (first - start) * world.t.as_secs_f64()
        });
        println!("{:<12} {most:>6.0} s in {world}", stack.name);
        most
    });
    assert!(Vec::from_iter(figures).iter().all(|time| time.is_finite()));
}

#[test]
fn each_is_back_after_an_outage_once_the_breakers_longest_pause_is_over() {
    println!("\nThe most calls that each stack lost beyond timeout and retry alone, after that:");
    let figures = STACKS.map(|stack| {
        let (more, world) = worst(with_outages(&stack), |world, seed| {
            let back_at =
                world.outage().expect("it has one").end + 30.0 + 60.0 / world.t.as_secs_f64();
            let world = World { span: back_at + 1000.0 / world.traffic, ..world };
            let lost_by = |build| lost(since(&play_on(build, world, seed), back_at));
            // Timeout and retry alone may never recover, which would ask nothing of a breaker.
            let kind = if stack.has_breaker { Kind::Healthy } else { world.kind };
            let alone = play_on(stack.alone, World { kind, ..world }, seed);
            lost_by(stack.build) - lost(since(&alone, back_at))
        });
        println!("{:<12} {:>6.2}% in {world}", stack.name, 100.0 * more);
        more
    });
    assert!(figures.iter().all(|more| *more < 0.02));
}
