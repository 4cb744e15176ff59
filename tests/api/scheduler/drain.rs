//! Stopping at SIGTERM.

use std::time::Duration;

use taskwright::{Backoff, CancellationToken, Fault, scheduler::Drained};
use tokio::time::Instant;

use super::*;

/// Returns the jobs that were not started, those that were cancelled, and the time that it took.
async fn drain(scheduler: &Scheduler, timeout: Duration) -> (usize, usize, Duration) {
    let (drained, took): (Drained, _) = timed(scheduler.drain(timeout)).await;
    assert!(scheduler.is_closed() && scheduler.is_empty());
    (drained.not_started(), drained.cancelled(), took)
}

#[tokio::test(start_paused = true)]
async fn with_1000_jobs_of_4_s_queued_none_is_cut_off_and_it_ends_in_4_s() {
    let ((scheduler, reports), finished) = (limited(16), Count::default());
    let spawn = |_| {
        let finished = finished.clone();
        scheduler.try_spawn(async move {
            after(secs(4), ()).await;
            finished.hit();
        })
    };
    let (events, mut jobs) = (Events::capture(), Vec::from_iter((0..1000).map(spawn)));
    assert_eq!(drain(&scheduler, secs(30)).await, (984, 0, secs(4)));
    assert_eq!((finished.get(), reports.get()), (16, vec![]));
    events.assert_count(1, &["WARN", "dropped=984"]);
    assert_eq!(jobs.pop().unwrap().unwrap().await, Err(Fault::Cancelled));
}

#[tokio::test(start_paused = true)]
async fn at_the_call_it_drops_pending_jobs_and_refuses_new_ones_and_spawners_that_wait() {
    let scheduler = Scheduler::builder().limit(2).pending_limit(2).build();
    let dropped = Count::default();
    scheduler.try_spawn(after(secs(1), ())).unwrap();
    let not_accepted = scheduler.spawn(dropped.never());
    scheduler.try_spawn(dropped.never()).unwrap();
    scheduler.job().after(secs(9)).try_spawn(dropped.never()).unwrap();
    let mut waits_for_room = scheduler.spawn(dropped.never());
    assert!(poll_once(&mut waits_for_room).is_pending());

    let first = scheduler.drain(secs(30));
    assert_eq!((dropped.get(), counts(&scheduler)), (4, (1, 0)));
    for spawn in [not_accepted, waits_for_room, scheduler.spawn(never())] {
        assert_eq!(spawn.await.err(), Some(Fault::Closed));
    }
    assert_eq!(drain(&scheduler, secs(30)).await, (2, 0, secs(1)));
    assert_eq!(first.await.not_started(), 2);
}

#[tokio::test(start_paused = true)]
async fn when_the_time_is_up_it_cancels_and_counts_what_is_left_and_warns() {
    let (events, (scheduler, reports)) = (Events::capture(), limited(9));
    scheduler.try_spawn(never()).unwrap();
    scheduler.try_spawn(fail_after(1, 7)).unwrap();
    scheduler.spawn_with(|stop| stop.cancelled_owned()).await.unwrap();
    let interrupted = |stop: CancellationToken| async move {
        stop.cancelled().await;
        fail_after(0, 8).await
    };
    scheduler.spawn_with(interrupted).await.unwrap();
    scheduler.job().daemon(|stop| stop.cancelled_owned()).unwrap();
    scheduler.job().every(secs(1), |_| async {}).unwrap();
    drop(scheduler.shield(never()));
    assert_eq!(drain(&scheduler, secs(30)).await, (0, 4, secs(30)));
    assert_eq!(reports.get(), [failed(7), failed(8)]);
    events.assert_count(1, &["WARN"]);
}

#[tokio::test(start_paused = true)]
async fn an_active_job_may_still_shield_its_work_and_that_is_waited_for() {
    let (scheduler, started) = (Scheduler::new(), Log::new());
    let (inner, commit) = (scheduler.clone(), note(&started, 1));
    let job = async move {
        after(secs(1), ()).await;
        drop(inner.shield(async { after(secs(2), commit).await.await }));
    };
    scheduler.try_spawn(job).unwrap();
    assert_eq!((drain(&scheduler, secs(30)).await, started.get()), ((0, 0, secs(3)), vec![1]));
    assert_eq!(scheduler.shield(async {}).await, Err(Fault::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_daemon_that_stops_last_outlives_the_jobs_and_keeps_a_tenth_of_the_time() {
    // The job's length, and then what comes of it: when the writer is stopped, and who is cancelled.
    for (job, flush, stopped_at, cancelled, took) in [
        (secs(4), secs(2), secs(4), 0, secs(6)),
        (secs(99), secs(3), ms(26_900), 1, ms(29_900)),
        (secs(4), secs(99), secs(4), 1, ms(30_100)),
    ] {
        let ((scheduler, _), began, stopped) = (limited(1), Instant::now(), Log::new());
        let log = stopped.clone();
        let write = move |stop: CancellationToken| async move {
            stop.cancelled().await;
            log.push(began.elapsed());
            after(flush, ()).await;
        };
        scheduler.job().stop_last().daemon(write).unwrap();
        // This one is between two runs when it is stopped, which is no cancellation.
        let backoff = Backoff::default().sleep(secs(60));
        scheduler.job().stop_last().supervise(backoff, |_| fail_after(0, 1)).unwrap();
        scheduler.try_spawn(after(job, ())).unwrap();
        assert_eq!(drain(&scheduler, secs(30)).await, (0, cancelled, took));
        assert_eq!(stopped.get(), [stopped_at]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_close_timeout_does_not_eat_the_share_of_the_daemons_that_stop_last() {
    let (scheduler, _) = reporting(Scheduler::builder().close_timeout(secs(60)));
    let began = Instant::now();
    scheduler.spawn_with(|_| never()).await.unwrap();
    let stopped_after = move |stop: CancellationToken| async move {
        stop.cancelled().await;
        Ok::<_, Fault>(began.elapsed())
    };
    let writer = scheduler.job().stop_last().daemon(stopped_after).unwrap();
    assert_eq!(drain(&scheduler, secs(30)).await.1, 1);
    assert_eq!(writer.await, Ok(secs(27)));
}

#[tokio::test(start_paused = true)]
async fn a_job_or_a_daemon_that_drains_its_own_scheduler_does_not_wait_for_itself() {
    for is_daemon in [false, true] {
        let (scheduler, seen) = (Scheduler::new(), Log::new());
        scheduler.job().stop_last().daemon(|stop| stop.cancelled_owned()).unwrap();
        scheduler.try_spawn(after(secs(2), ())).unwrap();
        let (inner, log) = (scheduler.clone(), seen.clone());
        let stop_all = async move {
            let (drained, took) = timed(inner.drain(secs(30))).await;
            log.push((drained.cancelled(), took));
        };
        if is_daemon {
            scheduler.job().daemon(|_| stop_all).unwrap();
        } else {
            scheduler.try_spawn(stop_all).unwrap();
        }
        after(secs(60), ()).await;
        assert_eq!(seen.get(), [(0, secs(2))]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_shielded_jobs_lets_no_other_job_in() {
    let scheduler = Scheduler::new();
    let draining = scheduler.drain(secs(1));
    (0..5).for_each(|_| drop(scheduler.shield(async {})));
    assert_eq!(scheduler.try_spawn(async {}).err(), Some(Fault::Closed));
    assert_eq!(draining.await.not_started(), 0);
}
