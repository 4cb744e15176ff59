//! Plays a world on tokio's paused clock.

use std::{
    sync::{Arc, Mutex},
    thread,
};

use taskwright::{DynExecutor, Fault};
use tokio::time::{Instant, sleep_until};

use crate::{
    judge::{Call, End},
    server::{Answer, Server},
    world::World,
};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0:?}")]
    Server(Answer),
    #[error(transparent)]
    Fault(#[from] Fault),
}

pub type Client = DynExecutor<Failure>;

/// Makes the world's calls through clients from `new_client`.
pub fn play(world: World, seed: u64, new_client: impl Fn() -> Client) -> Vec<Call> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let clients: Vec<_> = (0..world.clients).map(|_| new_client()).collect();
        let (server, began) = (Arc::new(Mutex::new(Server::new(world, seed))), Instant::now());
        let now = move || began.elapsed().div_duration_f64(world.t);
        let until = move |time| sleep_until(began + world.t.mul_f64(time));
        let mut tasks = Vec::new();
        for (at, client) in world.arrivals(seed) {
            if at > now() {
                until(at).await;
            }
            let (client, server, came) = (clients[client].clone(), Arc::clone(&server), now());
            tasks.push(tokio::spawn(async move {
                let request = || async {
                    let (answer, at) = server.lock().unwrap().take(now());
                    until(at).await;
                    if answer == Answer::Value { Ok(()) } else { Err(Failure::Server(answer)) }
                };
                let end = match client.run(request).await {
                    Ok(()) => End::Answered(Answer::Value),
                    Err(Failure::Server(answer)) => End::Answered(answer),
                    Err(Failure::Fault(Fault::TimedOut)) => End::TimedOut,
                    Err(Failure::Fault(Fault::CircuitOpen)) => End::CircuitOpen,
                    Err(Failure::Fault(_)) => End::Shed,
                };
                Call { came, took: now() - came, end }
            }));
        }
        let mut calls = Vec::new();
        for task in tasks {
            calls.push(task.await.unwrap());
        }
        calls
    })
}

/// `f` of each item, in order, worked out on all cores.
pub fn on_all_cores<I: Sync, O: Send>(items: &[I], f: impl Fn(&I) -> O + Sync) -> Vec<O> {
    let (waiting, done) = (Mutex::new(items.iter().enumerate()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((index, item)) = next() {
                    let output = f(item);
                    done.lock().unwrap().push((index, output));
                }
            });
        }
    });
    let mut done = done.into_inner().unwrap();
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, output)| output).collect()
}
