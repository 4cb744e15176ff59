//! A server, and calls that arrive at random.

use std::{sync::Mutex, time::Duration};

use fastrand::Rng;
use tokio::time::{Instant, sleep_until};

use crate::support::Outcome;

/// Runs five seeds side by side, each on a paused clock of its own.
pub fn for_each_seed(simulation: impl AsyncFn(u64) + Sync) {
    let run = |seed| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(simulation(seed));
    };
    std::thread::scope(|scope| (1..=5).for_each(|seed| _ = scope.spawn(move || run(seed))));
}

/// Workers behind one queue without a limit. Work is booked on arrival, so it is done even if its
/// caller has left.
pub struct Server {
    /// When each worker is free, and how long one call takes on average.
    state: Mutex<(Vec<Instant>, Duration, Rng)>,
}

impl Server {
    pub fn new(workers: usize, work: Duration, seed: u64) -> Self {
        Self { state: Mutex::new((vec![Instant::now(); workers], work, Rng::with_seed(seed))) }
    }

    pub fn change(&self, workers: usize, work: Duration) {
        let mut state = self.state.lock().unwrap();
        state.0.resize(workers, Instant::now());
        state.1 = work;
    }

    pub fn stop_for(&self, span: Duration) {
        self.state.lock().unwrap().0.fill(Instant::now() + span);
    }

    /// Takes its time, give or take a tenth.
    pub async fn call(&self) -> Outcome<()> {
        let done = {
            let (workers, work, rng) = &mut *self.state.lock().unwrap();
            let free = workers.iter_mut().min().unwrap();
            *free = Instant::now().max(*free) + work.mul_f64(0.9 + 0.2 * rng.f64());
            *free
        };
        sleep_until(done).await;
        Ok(())
    }
}

/// The times of a Poisson process, from 0 to `span`.
pub fn arrivals(per_second: f64, span: Duration, seed: u64) -> impl Iterator<Item = Duration> {
    let (mut rng, mut at) = (Rng::with_seed(seed), Duration::ZERO);
    std::iter::from_fn(move || {
        at += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / per_second);
        (at < span).then_some(at)
    })
}
