//! A server with a fixed number of workers and an unbounded queue, which stops once.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, Mutex},
};

use axum::{Router, routing::get};
use reqwest::Url;
use tokio::time::{Instant, sleep_until};

use crate::{
    scenario::{STOP, WORK, WORKERS, seconds},
    support,
};

pub async fn serve(start: Instant) -> anyhow::Result<Url> {
    let workers = Arc::new(Mutex::new(Workers {
        free_at: vec![start; WORKERS].into(),
        stop: start + seconds(STOP.start)..start + seconds(STOP.end),
    }));
    let handler = move || sleep_until(workers.lock().unwrap().book(Instant::now()));
    support::serve(Router::new().route("/", get(handler))).await
}

/// Workers are booked ahead, so a request uses its time even if its client hangs up, and late
/// timers cost no capacity.
struct Workers {
    /// Earliest first.
    free_at: VecDeque<Instant>,
    stop: Range<Instant>,
}

impl Workers {
    /// Queues a request behind all earlier ones, and says when it is done.
    fn book(&mut self, now: Instant) -> Instant {
        let begin = self.free_at.pop_front().expect("there are workers").max(now);
        let mut end = begin + WORK;
        if begin < self.stop.end && end > self.stop.start {
            end += self.stop.end - begin.max(self.stop.start);
        }
        self.free_at.push_back(end);
        end
    }
}
