//! Random sequences of operations, against a model that is simple enough to trust.

use std::collections::VecDeque;

use proptest::{prelude::*, test_runner::RngSeed};
use taskwright::{
    Fault, Job, JobRef, Scheduler,
    promise::{self, Resolver},
};

use super::*;

/// Indexes wrap around the jobs that there are.
#[derive(Clone, Debug)]
enum Step {
    /// Several at once, with nothing looking in between.
    Spawn(usize),
    Finish(usize),
    Fail(usize),
    CloseJob(usize),
    DropHandle(usize),
    SetLimit(usize),
    Close,
}

fn step() -> impl Strategy<Value = Step> {
    let index = || 0..64_usize;
    prop_oneof![
        20 => (1..5_usize).prop_map(Step::Spawn),
        15 => index().prop_map(Step::Finish),
        15 => index().prop_map(Step::Fail),
        8 => index().prop_map(Step::CloseJob),
        10 => index().prop_map(Step::DropHandle),
        6 => (0..6_usize).prop_map(Step::SetLimit),
        1 => Just(Step::Close),
    ]
}

const PENDING_LIMIT: usize = 6;

#[derive(Default)]
struct Model {
    limit: usize,
    closed: bool,
    active: Vec<u32>,
    pending: VecDeque<u32>,
    started: Vec<u32>,
    outcomes: Vec<Outcome>,
}

impl Model {
    fn spawn(&mut self) -> Result<(), Fault> {
        if self.closed {
            return Err(Fault::Closed);
        }
        if self.active.len() >= self.limit && self.pending.len() == PENDING_LIMIT {
            return Err(Fault::Rejected);
        }
        self.pending.push_back(self.outcomes.len() as u32);
        self.outcomes.push(fault(Fault::Cancelled));
        self.fill_slots();
        Ok(())
    }

    fn remove(&mut self, job: u32) {
        self.active.retain(|other| *other != job);
        self.pending.retain(|other| *other != job);
        self.fill_slots();
    }

    fn fill_slots(&mut self) {
        while self.active.len() < self.limit
            && let Some(job) = self.pending.pop_front()
        {
            self.active.push(job);
            self.started.push(job);
        }
    }
}

struct Spawned {
    handle: Option<Job<u32, Oops>>,
    reference: JobRef,
    resolver: Resolver<u32, Oops>,
}

async fn check(limit: usize, steps: Vec<Step>) {
    let (scheduler, reports) =
        reporting(Scheduler::builder().limit(limit).pending_limit(PENDING_LIMIT));
    let (mut model, mut jobs, started) =
        (Model { limit, ..Model::default() }, Vec::<Spawned>::new(), Log::new());
    for step in steps.into_iter().chain([Step::Close]) {
        match step {
            Step::Spawn(count) => {
                for _ in 0..count {
                    let (start, (resolver, outcome)) =
                        (note(&started, jobs.len() as u32), promise::channel());
                    let spawned = scheduler.try_spawn(async { (start.await, outcome.await).1 });
                    assert_eq!(spawned.as_ref().err(), model.spawn().err().as_ref());
                    jobs.extend(spawned.map(|job| Spawned {
                        reference: job.to_ref(),
                        handle: Some(job),
                        resolver,
                    }));
                }
            }
            Step::Finish(index) | Step::Fail(index) if !model.active.is_empty() => {
                let job = model.active[index % model.active.len()];
                let outcome =
                    if matches!(step, Step::Fail(_)) { Err(Oops::Task(job)) } else { Ok(job) };
                model.outcomes[job as usize] = outcome.clone();
                jobs[job as usize].resolver.update(async { outcome }).await.unwrap();
                model.remove(job);
            }
            Step::CloseJob(index) if !jobs.is_empty() => {
                jobs[index % jobs.len()].reference.close().await.unwrap();
                model.remove((index % jobs.len()) as u32);
            }
            Step::DropHandle(index) if !jobs.is_empty() => {
                let index = index % jobs.len();
                jobs[index].handle = None;
            }
            Step::SetLimit(limit) => {
                scheduler.set_limit(limit);
                model.limit = limit;
                model.fill_slots();
            }
            Step::Close => {
                scheduler.close().await;
                (model.closed, model.active, model.pending) = (true, Vec::new(), VecDeque::new());
            }
            _ => {}
        }
        settle().await;
        assert_eq!(started.get(), model.started);
        assert_eq!(counts(&scheduler), (model.active.len(), model.pending.len()));
        for (n, Spawned { reference: job, .. }) in (0..).zip(&jobs) {
            let (active, pending) = (model.active.contains(&n), model.pending.contains(&n));
            assert_eq!(
                (job.is_active(), job.is_pending(), job.is_closed()),
                (active, pending, !active && !pending)
            );
        }
    }

    let mut unheard = Vec::new();
    for (job, outcome) in jobs.into_iter().zip(model.outcomes) {
        match (job.handle, outcome) {
            (Some(handle), outcome) => assert_eq!(handle.await, outcome),
            (None, Err(Oops::Task(code))) => unheard.push(failed(code)),
            (None, _) => {}
        }
    }
    let mut reports = reports.get();
    reports.sort_by(|a, b| a.1.cmp(&b.1));
    unheard.sort_by(|a, b| a.1.cmp(&b.1));
    assert_eq!(reports, unheard);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_scheduler_behaves_as_the_model(limit in 0..5_usize, steps in prop::collection::vec(step(), 0..80)) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(check(limit, steps));
    }
}
