//! A process that calls as fast as a shared limit lets it, and says when each call started.
//!
//! `release.rs` also builds this file against a release, so it may use only what that has.

#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

use std::{
    env,
    io::Read,
    ops::Range,
    process::{Child, Command, Stdio},
    sync::Mutex,
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use taskwright::{
    Options,
    layer::{RateLimitLayer, SharedQuota},
};

const PLAN: &str = "REPLICA_PLAN";

/// Times are in seconds from `origin`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    /// If it is empty, the limit is not shared.
    pub url: String,
    pub origin: f64,
    pub busy: Range<f64>,
    /// Tokens in each `period`.
    pub rate: u32,
    pub period: Duration,
    /// When the rate changes, and to what.
    pub later_rate: Option<(f64, u32)>,
    /// It pauses the limit for so long before its first call.
    pub pause: Option<Duration>,
    /// Its runtime is blocked for the first time and then free for the second, again and again.
    pub blocks: Option<(Duration, Duration)>,
    pub burst: Option<u32>,
    pub callers: u32,
    pub cost: u32,
    /// What it gives back 20 ms after each call.
    pub refund: u32,
    /// Another shared limit, on calls a second.
    pub and: Option<u32>,
}

/// Seconds on the clock that all processes share. It is read past libc, so `faketime` leaves it be.
fn now() -> f64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap().as_secs_f64()
}

impl Plan {
    /// It begins once processes have had time to start.
    pub fn new(url: String, rate: u32, seconds: f64) -> Self {
        let (origin, busy) = (now() + 0.3, 0.0..seconds);
        Self {
            url,
            origin,
            busy,
            rate,
            period: Duration::from_secs(1),
            later_rate: None,
            pause: None,
            blocks: None,
            burst: None,
            callers: 20,
            cost: 1,
            refund: 0,
            and: None,
        }
    }

    pub fn until(&self, time: f64) -> Duration {
        Duration::from_secs_f64((self.origin + time - now()).max(0.0))
    }

    pub fn start(&self) -> Replica {
        self.start_with(Command::new(env::current_exe().unwrap()))
    }

    /// `command` must run this binary, which must call `serve_if_asked` under the name `replica`.
    pub fn start_with(&self, mut command: Command) -> Replica {
        command.args(["replica", "--exact", "--ignored", "--nocapture"]);
        command.env(PLAN, serde_json::to_string(self).unwrap());
        Replica(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap())
    }

    fn layer(&self) -> RateLimitLayer {
        let shared = |rate, name| {
            let layer = RateLimitLayer::new(rate, self.period);
            if self.url.is_empty() {
                return layer;
            }
            layer.shared(SharedQuota::redis(&self.url, name).unwrap())
        };
        let layer = self.burst.into_iter().fold(shared(self.rate, "tokens"), RateLimitLayer::burst);
        let layer = if self.cost == 1 { layer } else { layer.weighted() };
        self.and.into_iter().fold(layer, |layer, rate| layer.and(shared(rate, "calls")))
    }

    async fn run(&self) -> Vec<f64> {
        let (layer, starts) = (self.layer(), Mutex::new(Vec::new()));
        let caller = async || {
            loop {
                let options = Options::new().cost(self.cost);
                _ = layer.acquire(options).await.unwrap();
                starts.lock().unwrap().push(now() - self.origin);
                if self.refund > 0 {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    layer.refund(self.refund);
                }
            }
        };
        tokio::time::sleep(self.until(self.busy.start)).await;
        if let Some(pause) = self.pause {
            layer.pause(pause);
        }
        if let Some((at, rate)) = self.later_rate {
            let (layer, wait, period) = (layer.clone(), self.until(at), self.period);
            tokio::spawn(async move {
                tokio::time::sleep(wait).await;
                layer.set_rate(rate, period);
            });
        }
        if let Some((blocked, free)) = self.blocks {
            tokio::spawn(block_again_and_again(blocked, free));
        }
        let callers = futures_buffered::join_all((0..self.callers).map(|_| caller()));
        tokio::time::timeout(self.until(self.busy.end), callers).await.unwrap_err();
        starts.into_inner().unwrap()
    }
}

async fn block_again_and_again(blocked: Duration, free: Duration) {
    loop {
        std::thread::sleep(blocked);
        if free.is_zero() {
            tokio::task::yield_now().await;
        } else {
            tokio::time::sleep(free).await;
        }
    }
}

/// In a replica's process, carries out its plan and exits.
pub fn serve_if_asked() {
    let Ok(plan) = env::var(PLAN) else { return };
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let plan: Plan = serde_json::from_str(&plan).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let starts = serde_json::to_string(&runtime.block_on(plan.run())).unwrap();
    eprintln!("starts: {starts}");
    std::process::exit(0);
}

pub struct Replica(pub Child);

impl Replica {
    /// Waits for its end. Gives its calls, and its log.
    pub fn finish(mut self) -> (Starts, String) {
        let mut output = String::new();
        self.0.stderr.take().unwrap().read_to_string(&mut output).unwrap();
        let (log, starts) = output.split_once("starts: ").unwrap_or_else(|| panic!("{output}"));
        (Starts(serde_json::from_str(starts.lines().next().unwrap()).unwrap()), log.to_owned())
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// In order.
pub struct Starts(pub Vec<f64>);

impl Starts {
    pub fn of_all<'a>(each: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = Vec::from_iter(each.into_iter().flat_map(|starts| starts.0.iter().copied()));
        all.sort_by(f64::total_cmp);
        Self(all)
    }

    /// Calls a second.
    pub fn rate(&self, span: Range<f64>) -> f64 {
        self.0.iter().filter(|start| span.contains(start)).count() as f64 / (span.end - span.start)
    }

    pub fn during(&self, span: Range<f64>) -> Self {
        Self(self.0.iter().copied().filter(|start| span.contains(start)).collect())
    }

    /// Checks the manual's bound: no span has more than its rate allows, the burst, and the calls of
    /// 50 ms and two round trips. Returns how much of that excess was used.
    #[track_caller]
    pub fn assert_bound(&self, rate: f64, burst: Option<u32>, round_trip: Duration) -> f64 {
        let slack = 0.05 + 2.0 * round_trip.as_secs_f64();
        let bound = f64::from(burst.unwrap_or(1)) + slack * rate;
        let largest = self.largest_burst(rate);
        assert!(largest <= bound, "a burst of {largest} is over the bound of {bound}");
        largest / bound
    }

    /// The most calls that any span has beyond `rate` times its length.
    pub fn largest_burst(&self, rate: f64) -> f64 {
        let owed = self.0.iter().scan((0.0_f64, f64::MIN), |(owed, last), start| {
            (*owed, *last) = ((*owed - (start - *last) * rate).max(0.0) + 1.0, *start);
            Some(*owed)
        });
        owed.fold(0.0, f64::max)
    }
}
