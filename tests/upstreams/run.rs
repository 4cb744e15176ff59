//! Sends a world's load through one client.

use std::{
    sync::{Arc, LazyLock, Mutex},
    time::Duration,
};

use fastrand::Rng;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use taskwright::http::{ClientConfig, ClientPolicy};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until, timeout},
};

use crate::{
    upstream::{CallInfo, Upstream},
    world::{Behaviour, Load, World},
};

#[derive(Clone, Copy)]
pub enum Client {
    Policy,
    /// With 3 retries, and the policy's two timeouts. It has none of its own, and would wait for
    /// ever for a route that hangs.
    ReqwestRetry,
}

/// Times are in seconds from the start of the run.
#[derive(Clone, Copy)]
pub struct Call {
    pub info: CallInfo,
    pub began: f64,
    pub ended: f64,
    pub has_succeeded: bool,
}

pub struct Run {
    pub calls: Vec<Call>,
    /// The time and the call's number of each request that the upstream got.
    pub requests: Vec<(f64, usize)>,
}

/// No request reaches it.
static REQWEST: LazyLock<reqwest::Client> =
    LazyLock::new(|| crate::support::loopback_client().unwrap());

pub fn play(world: &World, client: Client) -> Run {
    // The policy's jitter comes from this thread's generator.
    fastrand::seed(world.seed);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let start = Instant::now();
        let mut upstream = Upstream::new(*world, start);
        let builder = ClientBuilder::new(REQWEST.clone());
        let builder = match client {
            Client::Policy => builder.with(ClientPolicy::default()),
            Client::ReqwestRetry => {
                upstream.timeout = ClientConfig::default().attempt_timeout.as_secs_f64();
                let backoff = ExponentialBackoff::builder().build_with_max_retries(3);
                builder.with(RetryTransientMiddleware::new_with_policy(backoff))
            }
        };
        let calls = send_load(world, builder.with(upstream.clone()).build(), start).await;
        Run { calls, requests: upstream.requests() }
    })
}

async fn send_load(world: &World, http: ClientWithMiddleware, start: Instant) -> Vec<Call> {
    use Behaviour::{BrokenRoute, HungRoute, SlowRoute};
    let odd_share = match world.behaviour {
        BrokenRoute { share, .. } | HungRoute { share } | SlowRoute { share } => share,
        _ => 0.0,
    };
    let mut random = Rng::with_seed(world.seed);
    let info = |number| CallInfo { number, has_odd_route: random.f64() < odd_share };
    let infos = Vec::from_iter((0..world.calls).map(info));

    let mut tasks = JoinSet::new();
    match world.load {
        Load::Batch { workers } => {
            let batch = Arc::new(Mutex::new(infos.into_iter()));
            for _ in 0..workers {
                let (http, batch) = (http.clone(), Arc::clone(&batch));
                let next = move || batch.lock().unwrap().next();
                tasks.spawn(async move {
                    let mut calls = Vec::new();
                    while let Some(info) = next() {
                        calls.push(call(&http, info, start).await);
                    }
                    calls
                });
            }
        }
        Load::Arrivals { rate } => {
            let mut at = start;
            for info in infos {
                at += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
                sleep_until(at).await;
                let http = http.clone();
                tasks.spawn(async move { vec![call(&http, info, start).await] });
            }
        }
    }
    let mut calls = tasks.join_all().await.concat();
    calls.sort_by_key(|call| call.info.number);
    calls
}

async fn call(http: &ClientWithMiddleware, info: CallInfo, start: Instant) -> Call {
    let began = start.elapsed().as_secs_f64();
    let request = http.get("http://127.0.0.1/").with_extension(info);
    let outcome = timeout(ClientConfig::default().timeout, request.send()).await;
    let has_succeeded = matches!(outcome, Ok(Ok(response)) if response.status() == 200);
    Call { info, began, ended: start.elapsed().as_secs_f64(), has_succeeded }
}
