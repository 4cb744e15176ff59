use std::time::Duration;

use taskwright::{Fault, Job, Scheduler};

use super::*;

/// A job whose clean-up takes so long, and ends so.
async fn cleaning(scheduler: &Scheduler, takes: Duration, outcome: Outcome) -> Job<u32, Oops> {
    let job = scheduler.spawn_with(async move |stop| {
        stop.cancelled().await;
        after(takes, outcome).await
    });
    job.await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn close_ends_every_job_and_refuses_waiting_spawners() {
    let (scheduler, reports) = reporting(Scheduler::builder().limit(1).pending_limit(1));
    let (dropped, started) = (Count::default(), Log::new());
    let jobs = [
        scheduler.try_spawn(dropped.never()).unwrap(),
        scheduler.try_spawn(dropped.never()).unwrap(),
        scheduler.shield(dropped.never()),
    ];
    let spawners = [1, 2, 3].map(|n| tokio::spawn(scheduler.spawn(note(&started, n))));
    settle().await;
    assert_eq!(timed(scheduler.close()).await.1, ms(0));
    assert!(scheduler.is_closed() && scheduler.is_empty());
    assert_eq!(dropped.get(), 3);
    for job in jobs {
        assert_eq!(job.await, fault(Fault::Cancelled));
    }
    for spawner in spawners {
        assert_eq!(spawner.await.unwrap().unwrap_err(), Fault::Closed);
    }
    assert_eq!(scheduler.spawn(note(&started, 4)).await.unwrap_err(), Fault::Closed);
    assert_eq!(scheduler.try_spawn(note(&started, 5)).unwrap_err(), Fault::Closed);
    settle().await;
    assert_eq!((started.get(), reports.get(), alive_tasks()), (vec![], vec![], 0));
}

#[tokio::test(start_paused = true)]
async fn clean_ups_run_side_by_side_and_each_overrun_or_failure_is_reported_once() {
    let (scheduler, reports) = limited(9);
    let in_time = cleaning(&scheduler, ms(80), Ok(1)).await;
    cleaning(&scheduler, ms(80), Err(Oops::Task(1))).await;
    let overruns = cleaning(&scheduler, secs(9), Ok(1)).await;
    cleaning(&scheduler, secs(9), Ok(1)).await;
    assert_eq!(timed(scheduler.close()).await.1, ms(100));
    assert_eq!((in_time.await, overruns.await), (fault(Fault::Cancelled), fault(Fault::Cancelled)));
    settle().await;
    assert_eq!((reports.get(), alive_tasks()), (vec![failed(1), overran(), overran()], 0));
}

#[tokio::test(start_paused = true)]
async fn every_caller_waits_and_closing_completes_without_one() {
    let (scheduler, reports) = limited(1);
    cleaning(&scheduler, secs(9), Ok(1)).await;
    let (first, second) = tokio::join!(timed(scheduler.close()), timed(scheduler.close()));
    assert_eq!((first.1, second.1, reports.get()), (ms(100), ms(100), vec![overran()]));

    let (scheduler, reports) = limited(1);
    cleaning(&scheduler, secs(9), Ok(1)).await;
    drop(scheduler.close());
    after(ms(101), ()).await;
    assert_eq!((scheduler.len(), reports.get()), (0, vec![overran()]));
}

#[tokio::test(start_paused = true)]
async fn closing_one_job_gives_its_error_or_its_overrun_to_the_closer() {
    let (scheduler, reports) = limited(1);
    assert_eq!(cleaning(&scheduler, ms(50), Ok(1)).await.close().await, Ok(()));
    assert_eq!(
        cleaning(&scheduler, ms(50), Err(Oops::Task(1))).await.close().await,
        Err(Oops::Task(1))
    );
    assert_eq!(
        timed(cleaning(&scheduler, secs(9), Ok(1)).await.close()).await,
        (fault(Fault::TimedOut), ms(100))
    );
    assert_eq!(cleaning(&scheduler, secs(9), Ok(1)).await.close_timeout(secs(10)).await, Ok(()));
    assert_eq!(
        cleaning(&scheduler, secs(9), Ok(1)).await.to_ref().close().await,
        Err(Fault::TimedOut)
    );
    assert_eq!((scheduler.len(), reports.get()), (0, vec![]));

    let finished = scheduler.try_spawn(async { Outcome::Ok(1) }).unwrap();
    settle().await;
    assert_eq!((finished.close().await, finished.await), (Ok(()), Ok(1)));
}

#[tokio::test(start_paused = true)]
async fn what_a_closer_does_not_take_goes_to_the_handler() {
    let (scheduler, reports) = limited(1);
    drop(cleaning(&scheduler, secs(9), Ok(1)).await.close());
    scheduler.idle().await;
    let job = cleaning(&scheduler, secs(9), Ok(1)).await;
    let unpolled = job.close();
    scheduler.idle().await;
    drop(unpolled);
    for (takes, outcome) in [(secs(9), Ok(1)), (ms(1), Err(Oops::Task(1)))] {
        assert_eq!(
            cleaning(&scheduler, takes, outcome).await.wait_timeout(secs(1)).await,
            fault(Fault::TimedOut)
        );
    }
    assert_eq!(reports.get(), [overran(), overran(), overran(), failed(1)]);
}

#[tokio::test(start_paused = true)]
async fn wait_and_close_waits_for_jobs_spawned_meanwhile_and_reports_failures_once() {
    let (scheduler, reports) = limited(1);
    let inner = scheduler.clone();
    scheduler
        .try_spawn(async move { after(secs(1), inner).await.try_spawn(fail_after(2, 1)).map(drop) })
        .unwrap();
    assert_eq!(timed(scheduler.wait_and_close(secs(60))).await, (Ok(()), secs(3)));
    assert_eq!((scheduler.is_closed(), reports.get()), (true, vec![failed(1)]));
}

#[tokio::test(start_paused = true)]
async fn wait_and_close_times_out_if_it_has_to_cancel() {
    let (scheduler, reports) = limited(1);
    cleaning(&scheduler, ms(50), Err(Oops::Task(1))).await;
    assert_eq!(timed(scheduler.wait_and_close(secs(1))).await, (Err(Fault::TimedOut), ms(1050)));
    assert_eq!(reports.get(), [failed(1)]);
}

#[tokio::test(start_paused = true)]
async fn a_job_may_close_its_own_scheduler() {
    let (scheduler, reports) = limited(2);
    scheduler.try_spawn(after(secs(1), ())).unwrap();
    let own = scheduler.clone();
    let job = scheduler.spawn(async move { own.wait_and_close(secs(60)).await }).await.unwrap();
    assert_eq!(timed(job).await, (Ok(()), secs(1)));
    assert!(scheduler.is_closed() && reports.get().is_empty());

    let ((scheduler, reports), done) = (limited(2), Log::new());
    cleaning(&scheduler, ms(50), Ok(1)).await;
    let (own, finish) = (scheduler.clone(), note(&done, 1));
    scheduler.spawn_with(async move |_| (own.close().await, finish.await).0).await.unwrap();
    assert_eq!(timed(scheduler.idle()).await.1, ms(50));
    assert_eq!((done.get(), reports.get()), (vec![1], vec![]));
}

fn due_in(scheduler: &Scheduler, seconds: u64) -> Job<(), Fault> {
    scheduler.job().after(secs(seconds)).try_spawn(async {}).unwrap()
}

#[tokio::test(start_paused = true)]
async fn wait_and_close_does_not_wait_for_a_job_that_is_due_after_its_time() {
    let (events, scheduler) = (Events::capture(), Scheduler::new());
    let far = [3600, 31].map(|seconds| due_in(&scheduler, seconds));
    let near = due_in(&scheduler, 2);
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Err(Fault::TimedOut), secs(2)));
    assert_eq!((near.await, scheduler.is_closed()), (Ok(()), true));
    for job in far {
        assert_eq!(job.await, Err(Fault::Cancelled));
    }
    events.assert_count(1, &["WARN", "close timed out"]);
    events.assert_count(1, &["WARN", "dropped=2"]);
}

#[tokio::test(start_paused = true)]
async fn beside_a_far_job_wait_and_close_waits_for_all_that_can_run() {
    let scheduler = Scheduler::builder().pending_limit(1).build();
    due_in(&scheduler, 3600);
    let own = scheduler.clone();
    scheduler.shield(async move {
        after(secs(1), ()).await;
        // The far job fills the queue, so this spawner waits until its job is due.
        tokio::spawn(own.job().after(secs(2)).spawn(after(secs(4), ())));
    });
    assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, (Err(Fault::TimedOut), secs(7)));
}

#[tokio::test(start_paused = true)]
async fn wait_and_close_notices_delayed_jobs_that_are_closed_meanwhile() {
    for (closed, outcome) in [(&[20][..], Err(Fault::TimedOut)), (&[20, 3600, 3601], Ok(()))] {
        let scheduler = Scheduler::new();
        let jobs = [3601, 3600, 20].map(|seconds| (seconds, due_in(&scheduler, seconds)));
        tokio::spawn(async move {
            for (_, job) in jobs.iter().filter(|(seconds, _)| closed.contains(seconds)) {
                after(secs(1), job).await.close().await.unwrap();
            }
        });
        let expected = (outcome, secs(closed.len() as u64));
        assert_eq!(timed(scheduler.wait_and_close(secs(30))).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_that_closes_its_scheduler_does_not_wait_for_a_far_job() {
    let (scheduler, _) = limited(1);
    due_in(&scheduler, 3600);
    let own = scheduler.clone();
    scheduler.spawn_with(async move |_| own.wait_and_close(secs(30)).await).await.unwrap();
    assert_eq!(timed(scheduler.idle()).await.1, ms(0));
}
