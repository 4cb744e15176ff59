use std::convert::Infallible;

use taskwright::{BoxError, Error, Fault, Promise, Scheduler, layer::LiftLayer};
use tower::{ServiceBuilder, ServiceExt};

use super::*;

#[test]
fn the_defaults_are_those_of_aiojobs() {
    let scheduler = Scheduler::new();
    assert_eq!((scheduler.limit(), scheduler.pending_limit()), (Some(100), Some(10_000)));
    assert_eq!((scheduler.close_timeout(), scheduler.name()), (ms(100), "default"));
    assert!(
        scheduler.is_empty() && !scheduler.is_closed() && scheduler.exception_handler().is_none()
    );
}

#[tokio::test(start_paused = true)]
async fn closing_a_pending_job_frees_its_place_at_once() {
    let (scheduler, _) = limited(1);
    let [a, b, c] = [(); 3].map(|()| scheduler.try_spawn(never()).unwrap());
    assert_eq!(scheduler.jobs(), [a.to_ref(), b.to_ref(), c.to_ref()]);
    let closing = c.close();
    assert_eq!((counts(&scheduler), scheduler.len()), ((1, 1), 2));
    assert_eq!(closing.await, Ok(()));
    let states = [&a, &b, &c].map(|job| (job.is_active(), job.is_pending(), job.is_closed()));
    assert_eq!(states, [(true, false, false), (false, true, false), (false, false, true)]);
    assert_eq!([&a, &b, &c].map(|job| scheduler.contains(&job.to_ref())), [true, true, false]);
    assert!(!Scheduler::new().contains(&a.to_ref()));
    assert_eq!(Vec::from_iter((&scheduler).into_iter().map(|job| job.id())), [a.id(), b.id()]);
    assert_eq!(c.await, fault(Fault::Cancelled));
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_makes_spawn_wait_and_try_spawn_fail() {
    let scheduler = Scheduler::builder().limit(1).pending_limit(1).build();
    for _ in 0..2 {
        assert_eq!(timed(scheduler.spawn(after(secs(5), ()))).await.1, ms(0));
    }
    assert_eq!(scheduler.try_spawn(async {}).unwrap_err(), Fault::Rejected);
    let (job, waited) = timed(scheduler.spawn(async {})).await;
    assert!(job.unwrap().is_pending());
    assert_eq!(waited, secs(5));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_spawner_never_runs_and_the_next_takes_its_turn() {
    for has_had_its_turn in [false, true] {
        let (scheduler, started) =
            (Scheduler::builder().limit(1).pending_limit(0).build(), Log::new());
        scheduler.try_spawn(after(secs(1), ())).unwrap();
        let [cancelled, next] = [1, 2].map(|n| scheduler.spawn(note(&started, n)));
        after(secs(if has_had_its_turn { 2 } else { 0 }), ()).await;
        drop(cancelled);
        next.await.unwrap().await.unwrap();
        assert_eq!((started.get(), scheduler.len()), (vec![2], 0));
    }
}

#[tokio::test(start_paused = true)]
async fn jobs_start_in_order_of_spawn_not_of_first_poll() {
    for limit in [1, 4] {
        let (scheduler, started) =
            (Scheduler::builder().limit(0).pending_limit(0).build(), Log::new());
        let spawns = [0, 1, 2, 3].map(|n| scheduler.spawn(note(&started, n)));
        scheduler.set_limit(limit);
        settle().await;
        Promise::join(spawns.into_iter().rev()).await.unwrap();
        scheduler.idle().await;
        assert_eq!(started.get(), [0, 1, 2, 3]);
    }
}

#[tokio::test]
async fn a_thousand_jobs_that_never_wait_start_in_order() {
    let (scheduler, started) = (Scheduler::new(), Log::new());
    for n in 0..1000 {
        scheduler.spawn(note(&started, n)).await.unwrap();
    }
    scheduler.idle().await;
    assert_eq!(started.get(), Vec::from_iter(0..1000));
}

#[tokio::test(start_paused = true)]
async fn all_active_jobs_run_side_by_side_and_pending_ones_have_no_task() {
    let (scheduler, _) = limited(50);
    (0..1000).for_each(|_| drop(scheduler.try_spawn(after(secs(1), ())).unwrap()));
    let began = tokio::time::Instant::now();
    settle().await;
    assert_eq!((counts(&scheduler), alive_tasks()), ((50, 950), 50));
    scheduler.idle().await;
    assert_eq!(began.elapsed(), secs(20));
    assert!(!scheduler.is_closed());
}

#[tokio::test(start_paused = true)]
async fn a_jobs_timeout_counts_active_time_only() {
    let (scheduler, reports) = limited(1);
    scheduler.try_spawn(after(secs(10), ())).unwrap();
    let job = scheduler.job().name("slow").timeout(secs(2)).spawn(never()).await.unwrap();
    assert_eq!(job.name(), Some("slow"));
    assert_eq!(timed(job).await, (fault(Fault::TimedOut), secs(12)));
    assert_eq!(
        scheduler.job().timeout(secs(2)).try_spawn(after(secs(2), Outcome::Ok(1))).unwrap().await,
        Ok(1)
    );

    let cleaned = Count::default();
    let counted = cleaned.clone();
    let cleans_up = scheduler.job().timeout(secs(2)).spawn_with(async move |stop| {
        stop.cancelled().await;
        after(ms(50), ()).await;
        counted.hit();
    });
    cleans_up.await.unwrap();
    assert_eq!((timed(scheduler.idle()).await.1, cleaned.get()), (ms(2050), 1));
    assert_eq!(reports.get(), [(ReportKind::Failed, "timed out".to_owned())]);
}

#[tokio::test(start_paused = true)]
async fn wait_timeout_closes_the_job_and_a_pending_one_never_starts() {
    let ((scheduler, _), started) = (limited(1), Log::new());
    let active = scheduler.try_spawn(never()).unwrap();
    let pending = scheduler.try_spawn(note(&started, 1)).unwrap();
    assert_eq!(timed(pending.wait_timeout(secs(1))).await, (Err(Fault::TimedOut), secs(1)));
    assert_eq!(active.wait_timeout(secs(1)).await, fault(Fault::TimedOut));
    assert!(scheduler.is_empty());
    let quick = scheduler.try_spawn(after(secs(1), Outcome::Ok(1))).unwrap();
    assert_eq!((quick.wait_timeout(secs(2)).await, started.get()), (Ok(1), vec![]));
}

#[tokio::test(start_paused = true)]
async fn jobs_outlive_every_clone_and_handle() {
    let ((scheduler, _), started) = (limited(1), Log::new());
    (0..3).for_each(|n| drop(scheduler.try_spawn(note(&started, n))));
    drop(scheduler);
    settle().await;
    assert_eq!((started.get(), alive_tasks()), (vec![0, 1, 2], 0));
}

#[tokio::test(start_paused = true)]
async fn a_shielded_future_is_outside_the_limit_and_survives_its_caller() {
    let ((scheduler, _), done) = (limited(0), Log::new());
    let finish = note(&done, 1);
    let shielded = scheduler.shield(async { after(secs(5), finish).await.await });
    assert!(shielded.is_active() && scheduler.is_empty());
    assert_eq!(shielded.within(secs(1)).await, Err(Fault::TimedOut));
    assert_eq!(timed(scheduler.idle()).await.1, ms(0));
    assert_eq!(timed(scheduler.wait_and_close(secs(60))).await, (Ok(()), secs(4)));
    assert_eq!(scheduler.shield(note(&done, 2)).await, Err(Fault::Closed));
    assert_eq!(done.get(), [1]);
}

#[tokio::test(start_paused = true)]
async fn an_atomic_request_finishes_without_its_caller() {
    let ((scheduler, _), done) = (limited(1), Log::new());
    let log = done.clone();
    let service = ServiceBuilder::new()
        .layer(scheduler.atomic_layer())
        .layer(LiftLayer::new())
        .service_fn(move |n| {
            let finish = note(&log, n);
            async move { Ok::<_, Infallible>((after(secs(5), finish).await.await, n).1) }
        });
    assert_eq!(
        service.clone().oneshot(1).within(secs(1)).await,
        Err(Error::Fault(Fault::TimedOut))
    );
    assert_eq!(service.clone().oneshot(2).await, Ok(2));
    scheduler.close().await;
    assert_eq!(
        (service.oneshot(3).await, done.get()),
        (Err(Error::Fault(Fault::Closed)), vec![1, 2])
    );
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_job_can_be_spawned_from_a_task() {
    let scheduler = Scheduler::new();
    let task = tokio::spawn(async move {
        scheduler
            .spawn(async {
                loop {
                    after(secs(1), ()).await
                }
            })
            .await?;
        scheduler.spawn(async { "x".parse::<u32>() }).await?;
        let one = scheduler.spawn(async { anyhow::Ok(1) }).await?.wait().await?;
        let two = scheduler.spawn_with(async |_| Ok::<_, BoxError>(2)).await?;
        let shared =
            two.rescue(|error: BoxError| async move { Err::<u32, _>(error.to_string()) }).share();
        let (two, again) = shared.clone().zip(shared).await?;
        scheduler.close().await;
        Ok::<_, BoxError>(one + two + again)
    });
    assert_eq!(task.await.unwrap().unwrap(), 5);
}

#[tokio::test]
async fn endless_ready_jobs_on_one_thread_leave_room_for_tasks_and_timers() {
    fn again(scheduler: Scheduler) {
        let _closed_at_the_end = scheduler.clone().try_spawn(async move { again(scheduler) });
    }
    let scheduler = Scheduler::builder().limit(1).pending_limit(None).build();
    again(scheduler.clone());
    let spawner = scheduler.clone();
    let spawner = tokio::spawn(async move { while spawner.spawn(async {}).await.is_ok() {} });
    assert_eq!(tokio::spawn(after(ms(5), 1)).await.unwrap(), 1);
    scheduler.close().await;
    spawner.await.unwrap();
}
