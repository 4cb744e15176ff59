//! Open-loop load: calls arrive on time, whatever became of the earlier ones.

use std::{
    iter,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

use crate::{
    clients::Client,
    scenario::{RATE, SECONDS, seconds},
};

/// Poisson arrivals, as times from the start. They are the same in every run.
pub fn arrivals() -> Vec<Duration> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut gap = || Duration::from_secs_f64(-(1.0 - random.f64()).ln() / RATE);
    iter::successors(Some(gap()), |&at| Some(at + gap()))
        .take_while(|&at| at < seconds(SECONDS))
        .collect()
}

#[derive(Clone, Copy)]
pub struct Success {
    /// From the start of the run.
    pub ended: Duration,
    /// From the planned arrival, so it includes every queue and retry.
    pub latency: Duration,
}

/// What one client has achieved.
pub struct Run {
    pub name: &'static str,
    successes: Arc<Mutex<Vec<Success>>>,
}

impl Run {
    pub fn new(client: &Client) -> Self {
        Self { name: client.name, successes: Arc::default() }
    }

    pub async fn offer(&self, client: &Client, arrivals: &[Duration], start: Instant) {
        for &arrival in arrivals {
            // Sleeping for each gap would add up the timer's rounding, and lower the rate.
            sleep_until(start + arrival).await;
            let (call, successes) = ((client.call)(), Arc::clone(&self.successes));
            tokio::spawn(async move {
                let succeeded = call.await;
                let ended = start.elapsed();
                if succeeded && ended < seconds(SECONDS) {
                    successes.lock().unwrap().push(Success { ended, latency: ended - arrival });
                }
            });
        }
    }

    pub fn successes(&self) -> Vec<Success> {
        self.successes.lock().unwrap().clone()
    }

    /// The calls that succeeded in each second.
    pub fn goodput(&self) -> Vec<u32> {
        per_second(self.successes().iter().map(|success| success.ended))
    }
}

pub fn per_second(times: impl IntoIterator<Item = Duration>) -> Vec<u32> {
    let mut counts = vec![0; SECONDS];
    for time in times {
        counts[time.as_secs() as usize] += 1;
    }
    counts
}
