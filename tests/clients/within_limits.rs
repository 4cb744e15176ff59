//! Clients that use all that they are allowed, and no more.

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

/// Runs each world from a cold start, in which all clients begin at the same moment.
fn refused_in(limits: Limits, clients: impl FnOnce(Server, &mut JoinSet<usize>)) -> usize {
    on_paused_clock(async {
        let mut tasks = JoinSet::new();
        clients(Server::with_policy(limits), &mut tasks);
        tasks.join_all().await.into_iter().sum()
    })
}

#[test]
fn nothing_is_refused_while_every_slot_is_in_use() {
    for mut random in generators() {
        for millis in [2, 100, 5000] {
            let slots = pick(&mut random, &[4, 20, 100, 1000]);
            // With four clients, each also has all the slots that it may.
            for clients in [4, random.usize(4..=slots)] {
                let limits = Limits { slots, rate: None, burst: None };
                let refused = refused_in(limits, |server, tasks| {
                    for slot in 0..slots {
                        tasks.spawn(keep_busy(
                            server.clone(),
                            slot % clients,
                            millis,
                            random.fork(),
                        ));
                    }
                });
                assert_eq!(refused, 0, "{clients} clients, {millis} ms, {limits:?}");
            }
        }
    }
}

async fn keep_busy(server: Server, client: usize, millis: u64, mut random: Rng) -> usize {
    let mut refused = 0;
    for _ in 0..10 {
        let work = Work::Succeed(Duration::from_millis(random.u64(millis / 2..=millis * 3 / 2)));
        refused += usize::from(server.send(client, work).await.status() != 200);
    }
    refused
}

#[test]
fn nothing_is_refused_of_clients_that_spend_their_burst_and_then_keep_to_their_rate() {
    for mut random in generators() {
        for millis in [2, 100, 5000] {
            for (count, seconds) in [(random.u32(1..=30), 1), (random.u32(1..=200), 60)] {
                let burst = pick(&mut random, &[None, Some(1), Some(40)]);
                let limits = Limits { slots: 1000, rate: Some((count, seconds)), burst };
                let refused = refused_in(limits, |server, tasks| {
                    for client in 0..4 {
                        tasks.spawn(keep_to_rate(server.clone(), client, millis, limits));
                    }
                });
                assert_eq!(refused, 0, "{millis} ms, {limits:?}");
            }
        }
    }
}

async fn keep_to_rate(server: Server, client: usize, millis: u64, limits: Limits) -> usize {
    let (count, seconds) = limits.rate.unwrap();
    // Timers count whole milliseconds.
    let interval = Duration::from_millis((1000 * seconds).div_ceil(count).into());
    let (began, burst) = (Instant::now(), limits.burst.unwrap_or(count));
    let mut requests = JoinSet::new();
    for number in 1..=burst + 200 {
        sleep_until(began + interval * number.saturating_sub(burst)).await;
        let response = server.send(client, Work::Succeed(Duration::from_millis(millis)));
        requests.spawn(async { usize::from(response.await.status() != 200) });
    }
    requests.join_all().await.into_iter().sum()
}
