//! The simulated server, at the end of the middleware chain.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use http::{Extensions, header::RETRY_AFTER};
use reqwest::{Request, Response};
use reqwest_middleware::{Middleware, Next};
use tokio::time::{Instant, sleep};

use crate::world::{Behaviour, World};

const REFUSAL_TIME: f64 = 0.002;
const SLOW_ROUTE_TIME: f64 = 4.0;
const NEVER: f64 = 1e6;

/// Goes with each call, among its extensions.
#[derive(Clone, Copy)]
pub struct CallInfo {
    pub number: usize,
    /// Whether it is for the world's broken, hung or slow route.
    pub has_odd_route: bool,
}

#[derive(Clone)]
pub struct Upstream {
    began: Instant,
    /// After this many seconds it gives up on an answer, and returns 504.
    pub timeout: f64,
    state: Arc<Mutex<State>>,
}

struct State {
    world: World,
    random: Rng,
    /// The time and the call's number of each request.
    requests: Vec<(f64, usize)>,
    /// For a token bucket: when it will be full again.
    full_at: f64,
    /// For a window: when the requests came that count.
    counted: VecDeque<f64>,
    /// For workers: when each is done with all that it has been given.
    free_at: Vec<f64>,
}

struct Answer {
    status: u16,
    after: f64,
    retry_after: Option<f64>,
}

fn refusal(status: u16) -> Answer {
    Answer { status, after: REFUSAL_TIME, retry_after: None }
}

fn success(after: f64) -> Answer {
    Answer { status: 200, after, retry_after: None }
}

impl Upstream {
    pub fn new(world: World, began: Instant) -> Self {
        use Behaviour::{AtOnce, Overload, Stall};
        let workers = match world.behaviour {
            AtOnce { limit: workers, .. } | Stall { workers, .. } | Overload { workers } => workers,
            _ => 0,
        };
        let state = State {
            world,
            random: Rng::with_seed(world.seed + 1),
            requests: Vec::new(),
            full_at: 0.0,
            counted: VecDeque::new(),
            free_at: vec![0.0; workers],
        };
        Self { began, timeout: f64::INFINITY, state: Arc::new(Mutex::new(state)) }
    }

    pub fn requests(&self) -> Vec<(f64, usize)> {
        self.state.lock().unwrap().requests.clone()
    }
}

impl State {
    fn answer_with_wait(&mut self, call: CallInfo, now: f64) -> Answer {
        let mut answer = self.answer(call, now);
        if answer.status == 429 && self.world.asks_for_one_second {
            answer.retry_after = Some(1.0);
        }
        answer
    }

    fn answer(&mut self, call: CallInfo, now: f64) -> Answer {
        self.requests.push((now, call.number));
        let work = self.world.latency * (0.7 + 0.6 * self.random.f64());
        let trouble = self.world.trouble();
        match self.world.behaviour {
            Behaviour::Stray { status, share } if self.random.f64() < share => refusal(status),
            Behaviour::BrokenRoute { status, .. } if call.has_odd_route => refusal(status),
            Behaviour::HungRoute { .. } if call.has_odd_route => success(NEVER),
            Behaviour::SlowRoute { .. } if call.has_odd_route => success(SLOW_ROUTE_TIME),
            Behaviour::Down { .. } if trouble.contains(&now) => refusal(502),
            Behaviour::TokenBucket { status, rate, burst } => {
                if self.full_at > now + (burst - 1.0) / rate {
                    return refusal(status);
                }
                self.full_at = self.full_at.max(now) + 1.0 / rate;
                success(work)
            }
            Behaviour::AtOnce { status, .. } => {
                let Some(free_at) = self.free_at.iter_mut().find(|at| **at <= now) else {
                    return refusal(status);
                };
                *free_at = now + work;
                success(work)
            }
            Behaviour::SlidingWindow { rate } => {
                self.forget_before(now - 1.0);
                self.counted.push_back(now);
                if self.counted.len() as f64 > rate { refusal(429) } else { success(work) }
            }
            Behaviour::FixedWindow { rate, window, has_retry_after } => {
                self.forget_before(now - now % window);
                if self.counted.len() as f64 >= rate * window {
                    let retry_after = has_retry_after.then(|| (window - now % window).ceil());
                    return Answer { retry_after, ..refusal(429) };
                }
                self.counted.push_back(now);
                success(work)
            }
            Behaviour::Stall { .. } | Behaviour::Overload { .. } => {
                let free_at = self.free_at.iter_mut().min_by(|a, b| a.total_cmp(b)).unwrap();
                let start = free_at.max(now);
                let stalled = (trouble.end - start.max(trouble.start)).max(0.0);
                *free_at = start + work + if start + work > trouble.start { stalled } else { 0.0 };
                success(*free_at - now)
            }
            _ => success(work),
        }
    }

    fn forget_before(&mut self, time: f64) {
        while self.counted.front().is_some_and(|at| *at < time) {
            self.counted.pop_front();
        }
    }
}

#[async_trait::async_trait]
impl Middleware for Upstream {
    async fn handle(
        &self,
        _: Request,
        extensions: &mut Extensions,
        _: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let (call, now) = (*extensions.get().unwrap(), self.began.elapsed().as_secs_f64());
        let answer = self.state.lock().unwrap().answer_with_wait(call, now);
        sleep(Duration::from_secs_f64(answer.after.min(self.timeout))).await;
        let status = if answer.after > self.timeout { 504 } else { answer.status };
        let mut response = http::Response::builder().status(status);
        if let Some(seconds) = answer.retry_after {
            response = response.header(RETRY_AFTER, seconds as u64);
        }
        Ok(response.body("").unwrap().into())
    }
}
