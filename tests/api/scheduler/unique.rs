//! At most one pending job for each key.

use futures::future::BoxFuture;
use taskwright::Fault;
use tokio::time::Instant;

use super::*;

#[tokio::test(start_paused = true)]
async fn only_a_pending_unique_job_of_the_same_key_stands_for_a_new_one() {
    let (jobs, dropped) = (limited(1).0, Count::default());
    let unique = async |key: u32| jobs.job().key(key).spawn_unique(dropped.never()).await.unwrap();
    let active = unique(1).await.unwrap();
    jobs.job().key(1).try_spawn(never()).unwrap();
    let (pending, _other_key) = (unique(1).await.unwrap(), unique(2).await.unwrap());
    assert!(unique(1).await.is_none() && unique(2).await.is_none());
    assert_eq!((counts(&jobs), dropped.get(), active.is_active()), ((1, 3), 2, true));

    pending.close().await.unwrap();
    assert!(unique(1).await.is_some());
    jobs.close().await;
    assert_eq!(jobs.job().key(2).spawn_unique(never()).await.err(), Some(Fault::Closed));
}

#[tokio::test(start_paused = true)]
async fn the_pending_job_is_due_at_the_earlier_time_and_runs_once() {
    for (delays, due) in [([60, 90, 70], 60), ([60, 20, 10], 10), ([60, 0, 30], 0)] {
        let (jobs, began, runs) = (Scheduler::new(), Instant::now(), Log::new());
        for (n, delay) in delays.into_iter().enumerate() {
            let runs = runs.clone();
            let run = async move { runs.push((n, began.elapsed())) };
            jobs.job().key(1).after(secs(delay)).spawn_unique(run).await.unwrap();
        }
        assert_eq!(jobs.jobs().len(), 1);
        assert_eq!(timed(jobs.idle()).await.1, secs(due));
        after(secs(100), ()).await;
        assert_eq!((runs.get(), alive_tasks()), (vec![(0, secs(due))], 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_that_a_later_call_counts_on_runs_even_if_its_own_spawner_leaves() {
    for pending_limit in [0, 1] {
        let (jobs, started) =
            (Scheduler::builder().limit(0).pending_limit(pending_limit).build(), Log::new());
        drop(jobs.job().key(1).spawn_unique(note(&started, 0)));
        let mut leaving = jobs.job().key(1).spawn_unique(note(&started, 1));
        let mut staying = jobs.job().key(2).spawn_unique(note(&started, 2));
        assert!(poll_once(&mut staying).is_pending());
        assert!(pending_limit == 1 || poll_once(&mut leaving).is_pending());
        for key in [1, 2] {
            assert!(jobs.job().key(key).spawn_unique(note(&started, 3)).await.unwrap().is_none());
        }
        drop(leaving);
        jobs.set_limit(1);
        jobs.idle().await;
        assert_eq!(staying.await.unwrap().unwrap().await, Ok(()));
        assert_eq!(started.get(), [1, 2]);
    }
}

/// Notes its start, works for 100 ms, and queues itself again for a minute later.
fn reconcile(
    jobs: Scheduler,
    key: usize,
    starts: Log<(usize, Instant)>,
) -> BoxFuture<'static, Result<(), Fault>> {
    Box::pin(async move {
        starts.push((key, Instant::now()));
        after(ms(100), ()).await;
        let again = reconcile(jobs.clone(), key, starts);
        jobs.job().key(key).after(secs(60)).spawn_unique(again).await.map(drop)
    })
}

#[tokio::test(start_paused = true)]
async fn a_controller_runs_after_each_keys_last_event_and_never_has_two_pending() {
    let (jobs, starts) = (Scheduler::builder().limit_per_key(1).build(), Log::new());
    let mut last_events = [Instant::now(); 3];
    for key in (0..3).cycle().take(150) {
        jobs.job()
            .key(key)
            .spawn_unique(reconcile(jobs.clone(), key, starts.clone()))
            .await
            .unwrap();
        last_events[key] = Instant::now();
        after(ms(3), ()).await;
        assert!(jobs.pending_count() <= 3);
    }
    after(secs(1), ()).await;
    for (key, last_event) in last_events.into_iter().enumerate() {
        assert!(starts.get().iter().any(|start| start.0 == key && start.1 >= last_event));
    }
    assert_eq!((starts.get().len(), counts(&jobs)), (18, (0, 3)));
    after(secs(60), ()).await;
    assert_eq!((starts.get().len(), counts(&jobs)), (21, (0, 3)));
}

#[test]
fn it_needs_a_key() {
    assert!(
        panic_of(|| Scheduler::new().job().spawn_unique(never()))
            .contains("spawn_unique needs a key")
    );
}

#[tokio::test(start_paused = true)]
async fn a_delayed_job_that_waits_for_room_and_has_a_duplicate_runs_or_the_close_says_so() {
    for (grace, closed, runs) in [(60, Ok(()), vec![1]), (1, Err(Fault::TimedOut), vec![])] {
        let (jobs, started) = (Scheduler::builder().pending_limit(0).build(), Log::new());
        let spawn = |n| jobs.job().key(1).after(secs(10)).spawn_unique(note(&started, n));
        let mut first = spawn(1);
        assert!(poll_once(&mut first).is_pending());
        assert!(spawn(2).await.unwrap().is_none());
        drop(first);
        assert_eq!((jobs.wait_and_close(secs(grace)).await, started.get()), (closed, runs));
    }
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_raises_the_pending_jobs_priority_and_never_lowers_it() {
    for (is_keyed, delay) in [(false, 0), (true, 0), (false, 5)] {
        let builder = Scheduler::builder().limit(0);
        let jobs = if is_keyed { builder.limit_per_key(1) } else { builder }.build();
        let started = Log::new();
        let spawn = async |key, priority| {
            let job = jobs.job().key(key).priority(priority).after(secs(delay));
            job.spawn_unique(note(&started, key)).await.unwrap().is_some()
        };
        for key in 0..1000 {
            assert!(spawn(key, -1).await);
        }
        assert!(!spawn(900, 1).await && !spawn(800, 0).await && !spawn(900, -5).await);
        after(secs(9), ()).await;
        jobs.set_limit(1);
        jobs.idle().await;
        assert_eq!((&started.get()[..3], started.get().len()), (&[900, 800, 0][..], 1000));
    }
}

#[tokio::test(start_paused = true)]
async fn try_spawn_unique_merges_a_duplicate_even_into_a_full_queue_and_refuses_a_new_key() {
    let jobs = Scheduler::builder().limit(0).pending_limit(1).build();
    let spawn = |key: u32| jobs.job().key(key).try_spawn_unique(never()).map(|job| job.is_some());
    assert_eq!([1, 1, 2].map(spawn), [Ok(true), Ok(false), Err(Fault::Rejected)]);
    jobs.close().await;
    assert_eq!(spawn(1), Err(Fault::Closed));
    assert!(panic_of(|| jobs.job().try_spawn_unique(never())).contains("needs a key"));
}

mod manual {
    use crate::support::*;

    include!("controller_page.rs");

    #[tokio::test(start_paused = true)]
    async fn the_controller_keeps_10_100_keys_going() {
        let page = include_str!("../../../docs/recipes.md");
        assert!(page.contains(include_str!("controller_page.rs")), "copy it from the page");
        let jobs = controller();
        for id in 0..10_100 {
            jobs.job().key(id).spawn_unique(reconcile(jobs.clone(), id)).await.unwrap();
        }
        after(secs(1), ()).await;
        let newest_of_first_round = jobs.jobs().iter().map(|job| job.id()).max();
        after(secs(60), ()).await;
        assert_eq!((jobs.active_count(), jobs.pending_count()), (0, 10_100));
        assert!(jobs.jobs().iter().all(|job| Some(job.id()) > newest_of_first_round));
        jobs.close().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_scheduler_whose_active_jobs_all_wait_for_its_own_full_queue_warns_once() {
    for (keys, warnings) in [(9_900, 0), (10_100, 1)] {
        let (events, jobs, starts) = (Events::capture(), Scheduler::new(), Log::new());
        let spawn_all = async {
            for key in 0..keys {
                let job = reconcile(jobs.clone(), key, starts.clone());
                jobs.job().key(key).spawn_unique(job).await.unwrap();
            }
        };
        _ = tokio::time::timeout(secs(1), spawn_all).await;
        after(secs(100), ()).await;
        events.assert_count(warnings, &["WARN", "jobs_wait_for_own_queue", "try_spawn"]);
        jobs.close().await;
    }
}

#[tokio::test(start_paused = true)]
async fn jobs_that_wait_for_the_full_queue_of_another_scheduler_draw_no_warning() {
    let events = Events::capture();
    let [first, second] = [(); 2].map(|()| Scheduler::builder().limit(1).pending_limit(0).build());
    for _ in 0..5 {
        let second = second.clone();
        first.spawn(async move { second.spawn(after(secs(1), ())).await }).await.unwrap();
    }
    first.idle().await;
    assert_eq!(events.mistakes(), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_waits_for_a_queue_full_of_its_own_key_warns_though_slots_are_free() {
    let events = Events::capture();
    let jobs = Scheduler::builder().limit_per_key(1).pending_limit(0).build();
    let own = jobs.clone();
    jobs.job().key(1).try_spawn(async move { own.job().key(1).spawn(async {}).await }).unwrap();
    settle().await;
    events.assert_count(1, &["jobs_wait_for_own_queue"]);
    jobs.close().await;
}
