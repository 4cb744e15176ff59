use std::{future::pending, sync::mpsc};

use super::{finished, model, race, run_tasks, start};
use crate::{Fault, Scheduler};

#[test]
fn spawn_against_close() {
    // With a job pending, the spawn goes through the inbox; otherwise through the main lock.
    fn after_earlier_jobs<const JOBS: usize>() {
        let scheduler = Scheduler::builder().limit(1).build();
        (0..JOBS).for_each(|_| drop(scheduler.try_spawn(pending::<()>())));
        let spawner = scheduler.clone();
        let close = || (start(scheduler.close()), run_tasks()).0;
        let (spawned, closed) = race(move || spawner.try_spawn(pending::<()>()), close);
        finished(&closed);
        match spawned {
            Ok(job) => assert_eq!(finished(&start(job)), Err(Fault::Cancelled)),
            Err(refusal) => assert_eq!(refusal, Fault::Closed),
        }
        assert!(scheduler.is_empty());
    }
    model(after_earlier_jobs::<0>);
    model(after_earlier_jobs::<2>);
}

#[test]
fn spawn_against_the_end_of_the_queue() {
    model(|| {
        let scheduler = Scheduler::builder().limit(1).build();
        (0..2).for_each(|_| drop(scheduler.try_spawn(async {})));
        // The first may open the inbox for the second.
        let spawn_two = || [(); 2].map(|()| scheduler.try_spawn(async {}).unwrap());
        let ((), [_, last]) = race(run_tasks, spawn_two);
        assert_eq!(finished(&start(last)), Ok(()));
    });
}

#[test]
fn job_end_against_handle_drop() {
    model(|| {
        let (sender, reports) = mpsc::channel();
        let scheduler =
            Scheduler::builder().exception_handler(move |_, _| sender.send(()).unwrap()).build();
        let job = scheduler.try_spawn(async { Err::<(), _>("failed") }).unwrap();
        race(run_tasks, || drop(job));
        assert_eq!(reports.try_iter().count(), 1);
    });
}
