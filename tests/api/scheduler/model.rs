//! Random sequences of operations, against a model that is simple enough to trust.

use std::{cmp::Reverse, collections::HashMap, time::Duration};

use futures::FutureExt as _;
use proptest::{prelude::*, test_runner::RngSeed};
use taskwright::{
    Fault, Job, JobRef, Promise, Scheduler,
    promise::{self, Resolver},
};
use tokio::time::Instant;

use super::*;

const HOUR: u64 = 3600;

#[derive(Clone, Copy, Debug, Default)]
struct Options {
    key: Option<u8>,
    priority: i32,
    hours: u64,
    is_daemon: bool,
    /// With a key.
    is_unique: bool,
    /// For a unique job: whether it is spawned with `try_spawn_unique`.
    never_waits: bool,
    /// For a daemon.
    stops_last: bool,
}

/// Indexes wrap around the jobs that there are.
#[derive(Clone, Debug)]
enum Step {
    /// Several at once, with nothing looking in between.
    Spawn(Vec<Options>),
    Finish(usize),
    Fail(usize),
    CloseJob(usize),
    DropHandle(usize),
    SetLimit(usize),
    SleepAnHour,
    /// With no time limit, beside the steps that follow.
    WaitAndClose,
    /// This has no time limit either.
    Drain,
    Close,
}

/// Plain jobs take a shorter way in, so some runs have only those.
fn steps(is_plain: bool) -> impl Strategy<Value = Vec<Step>> {
    let (index, hours) = (|| 0..64_usize, prop_oneof![4 => Just(0), 1 => 1..3_u64]);
    let options =
        (prop::option::of(0..3_u8), -1..2, hours, prop::bool::weighted(0.1), any::<[bool; 2]>())
            .prop_map(move |(key, priority, hours, is_daemon, [flag, never_waits])| {
                match (is_plain, is_daemon) {
                    (true, _) => Options::default(),
                    (_, true) => Options { is_daemon, stops_last: flag, ..Options::default() },
                    _ => Options {
                        key,
                        priority,
                        hours,
                        is_daemon,
                        is_unique: flag && key.is_some(),
                        never_waits,
                        stops_last: false,
                    },
                }
            });
    let step = prop_oneof![
        20 => prop::collection::vec(options, 1..5).prop_map(Step::Spawn),
        15 => index().prop_map(Step::Finish),
        15 => index().prop_map(Step::Fail),
        8 => index().prop_map(Step::CloseJob),
        10 => index().prop_map(Step::DropHandle),
        6 => (0..6_usize).prop_map(Step::SetLimit),
        5 => Just(Step::SleepAnHour),
        2 => Just(Step::WaitAndClose),
        2 => Just(Step::Drain),
        1 => Just(Step::Close),
    ];
    prop::collection::vec(step, 0..80)
}

const PENDING_LIMIT: usize = 6;

#[derive(Default)]
struct Model {
    limit: usize,
    limit_per_key: Option<usize>,
    /// Whether `wait_and_close` or `drain` has been called.
    is_stopping: bool,
    /// The jobs that were not started, and those that were cancelled, once `drain` has been called.
    drained: Option<(usize, usize)>,
    closed: bool,
    options: Vec<Options>,
    /// Daemons too.
    active: Vec<u32>,
    queued: Vec<u32>,
    delayed: Vec<(Instant, u32)>,
    /// Since when each key has gone without a slot.
    since: HashMap<Option<u8>, usize>,
    clock: usize,
    started: Vec<u32>,
    outcomes: Vec<Outcome>,
}

impl Model {
    fn key(&self, job: u32) -> Option<u8> {
        self.limit_per_key.and(self.options[job as usize].key)
    }

    fn holders(&self) -> impl Iterator<Item = u32> {
        self.active.iter().copied().filter(|job| !self.options[*job as usize].is_daemon)
    }

    fn holders_with(&self, key: Option<u8>) -> usize {
        self.holders().filter(|job| self.key(*job) == key).count()
    }

    fn has_slot_for(&self, key: Option<u8>) -> bool {
        self.holders().count() < self.limit
            && key.and(self.limit_per_key).is_none_or(|most| self.holders_with(key) < most)
    }

    fn counts(&self) -> (usize, usize) {
        (self.holders().count(), self.queued.len() + self.delayed.len())
    }

    fn is_pending(&self, job: u32) -> bool {
        self.queued.contains(&job) || self.delayed.iter().any(|delayed| delayed.1 == job)
    }

    fn stamp(&mut self, key: Option<u8>) {
        self.clock += 1;
        self.since.insert(key, self.clock);
    }

    /// The pending job that would stand for this one.
    fn twin_of(&self, options: Options) -> Option<u32> {
        let is_twin =
            |other: &Options| options.is_unique && other.is_unique && other.key == options.key;
        (0..)
            .zip(&self.options)
            .find(|(job, other)| is_twin(other) && self.is_pending(*job))
            .map(|it| it.0)
    }

    /// Gives false if another job stands for it.
    fn spawn(&mut self, options: Options) -> Result<bool, Fault> {
        if self.closed {
            return Err(Fault::Closed);
        }
        if let Some(twin) = self.twin_of(options) {
            for (due, _) in self.delayed.iter_mut().filter(|delayed| delayed.1 == twin) {
                *due = (Instant::now() + secs(options.hours * HOUR)).min(*due);
            }
            if options.priority > self.options[twin as usize].priority {
                self.options[twin as usize].priority = options.priority;
                // It goes to the back of its new priority.
                self.queued.sort_by_key(|job| *job == twin);
            }
            return Ok(false);
        }
        let starts = options.is_daemon
            || (options.hours == 0 && self.has_slot_for(self.limit_per_key.and(options.key)));
        if !starts && self.counts().1 == PENDING_LIMIT {
            return Err(Fault::Rejected);
        }
        let job = self.outcomes.len() as u32;
        self.outcomes.push(fault(Fault::Cancelled));
        self.options.push(options);
        match options {
            Options { is_daemon: true, .. } => self.start(job),
            Options { hours: 0, .. } => self.queue(job),
            Options { hours, .. } => self.delayed.push((Instant::now() + secs(hours * HOUR), job)),
        }
        self.fill_slots();
        Ok(true)
    }

    fn queue(&mut self, job: u32) {
        let key = self.key(job);
        if self.queued.iter().all(|other| self.key(*other) != key)
            && (key.is_none() || self.holders_with(key) == 0)
        {
            self.stamp(key);
        }
        self.queued.push(job);
    }

    fn start(&mut self, job: u32) {
        self.active.push(job);
        self.started.push(job);
    }

    fn queue_due_jobs(&mut self) {
        self.delayed.sort();
        let due = self.delayed.partition_point(|(at, _)| *at <= Instant::now());
        for together in Vec::from_iter(self.delayed.drain(..due)).chunk_by(|a, b| a.0 == b.0) {
            together.iter().for_each(|(_, job)| self.queue(*job));
            self.fill_slots();
        }
    }

    fn remove(&mut self, job: u32) {
        if self.holders().any(|holder| holder == job) {
            self.stamp(self.key(job));
        }
        self.active.retain(|other| *other != job);
        self.queued.retain(|other| *other != job);
        self.delayed.retain(|other| other.1 != job);
        self.fill_slots();
    }

    /// Stops the daemons whose time has come, and closes once nothing is left.
    fn stop_daemons(&mut self) {
        for stops_last in [false, true] {
            let is_due = |job: &u32| {
                let options = self.options[*job as usize];
                options.is_daemon && options.stops_last == stops_last
            };
            if !stops_last || self.counts() == (0, 0) {
                for job in self.active.extract_if(.., |job| is_due(job)) {
                    self.outcomes[job as usize] = Ok(0);
                }
            }
        }
        self.closed |= self.counts() == (0, 0);
    }

    fn next(&self) -> Option<u32> {
        let may_start = self.queued.iter().copied().filter(|job| self.has_slot_for(self.key(*job)));
        may_start.min_by_key(|job| {
            let key = self.key(*job);
            (
                Reverse(self.options[*job as usize].priority),
                self.holders_with(key),
                self.since[&key],
            )
        })
    }

    fn fill_slots(&mut self) {
        while let Some(job) = self.next() {
            self.queued.retain(|other| *other != job);
            self.stamp(self.key(job));
            self.start(job);
        }
    }
}

struct Spawned {
    handle: Option<Job<u32, Oops>>,
    reference: JobRef,
    resolver: Resolver<u32, Oops>,
}

fn spawn(
    scheduler: &Scheduler,
    options: Options,
    start: impl Future<Output = ()> + Send + 'static,
) -> Result<Option<Spawned>, Fault> {
    let (resolver, outcome) = promise::channel();
    let work = async { (start.await, outcome.await).1 };
    let job = scheduler.job().priority(options.priority).after(secs(options.hours * HOUR));
    let job = match options {
        Options { is_daemon: true, stops_last, .. } => {
            let job = if stops_last { job.stop_last() } else { job };
            job.daemon(|stop| work.or(async move { (stop.cancelled().await, Ok(0)).1 }))
        }
        Options { key: Some(key), is_unique: true, never_waits: true, .. } => {
            let Some(job) = job.key(key).try_spawn_unique(work)? else { return Ok(None) };
            Ok(job)
        }
        Options { key: Some(key), is_unique: true, .. } => {
            // One that would wait for room is dropped, and so is refused as `try_spawn` would be.
            let spawn = tokio::task::unconstrained(job.key(key).spawn_unique(work));
            let Some(job) = spawn.now_or_never().ok_or(Fault::Rejected)?? else { return Ok(None) };
            Ok(job)
        }
        Options { key: Some(key), .. } => job.key(key).try_spawn(work),
        _ => job.try_spawn(work),
    }?;
    Ok(Some(Spawned { reference: job.to_ref(), handle: Some(job), resolver }))
}

async fn check(limit: usize, limit_per_key: Option<usize>, steps: Vec<Step>) {
    let builder = Scheduler::builder().limit(limit).pending_limit(PENDING_LIMIT);
    let (scheduler, reports) =
        reporting(limit_per_key.into_iter().fold(builder, Builder::limit_per_key));
    let (mut model, mut jobs, started) =
        (Model { limit, limit_per_key, ..Model::default() }, Vec::<Spawned>::new(), Log::new());
    let mut drains = Vec::new();
    for step in steps.into_iter().chain([Step::Close]) {
        match step {
            Step::Spawn(all) => {
                for options in all {
                    let spawned = spawn(&scheduler, options, note(&started, jobs.len() as u32));
                    assert_eq!(
                        spawned.as_ref().map(Option::is_some),
                        model.spawn(options).as_ref().copied()
                    );
                    jobs.extend(spawned.into_iter().flatten());
                }
                model.queue_due_jobs();
            }
            Step::SleepAnHour => {
                after(secs(HOUR), ()).await;
                model.queue_due_jobs();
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
            Step::WaitAndClose => {
                tokio::spawn(scheduler.wait_and_close(Duration::MAX));
                model.is_stopping = true;
            }
            Step::Drain => {
                drains.push(tokio::spawn(scheduler.drain(Duration::MAX)));
                let pending = model.counts().1;
                model.drained.get_or_insert((pending, 0));
                model.queued.clear();
                model.delayed.clear();
                model.is_stopping = true;
                model.closed = true;
            }
            Step::Close => {
                scheduler.close().await;
                if let Some((_, cancelled)) = &mut model.drained {
                    *cancelled += model.active.len();
                }
                (model.closed, model.active, model.queued, model.delayed) =
                    (true, vec![], vec![], vec![]);
            }
            _ => {}
        }
        if model.is_stopping {
            model.stop_daemons();
        }
        settle().await;
        assert_eq!(scheduler.is_closed(), model.closed);
        assert_eq!(started.get(), model.started);
        assert_eq!(counts(&scheduler), model.counts());
        for (n, Spawned { reference: job, .. }) in (0..).zip(&jobs) {
            let (active, pending) = (model.active.contains(&n), model.is_pending(n));
            assert_eq!(
                (job.is_active(), job.is_pending(), job.is_closed()),
                (active, pending, !active && !pending)
            );
        }
    }

    for drain in drains {
        let drained = drain.await.unwrap();
        assert_eq!(Some((drained.not_started(), drained.cancelled())), model.drained);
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
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), cases: 600, failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_scheduler_behaves_as_the_model(limit in 0..5_usize, limit_per_key in prop::option::of(1..3_usize), steps in prop::bool::weighted(0.3).prop_flat_map(steps)) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(check(limit, limit_per_key, steps));
    }
}
