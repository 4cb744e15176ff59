//! Jobs that block their thread, and schedulers that meet several runtimes.

use std::sync::{Arc, Barrier};

use taskwright::{Fault, Promise, Scheduler, promise::channel};
use tokio::runtime::{Builder, Handle, Runtime};

use super::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn jobs_run_in_parallel() {
    let (scheduler, _) = limited(4);
    for _ in 0..20 {
        let all_here = Arc::new(Barrier::new(4));
        let meet = |all_here: Arc<Barrier>| {
            scheduler.try_spawn(async move { _ = all_here.wait() }).unwrap()
        };
        Promise::join([(); 4].map(|()| meet(all_here.clone()))).within(secs(60)).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_job_that_blocks_its_thread_strands_no_other() {
    for _ in 0..10 {
        let ((scheduler, _), holder, started) = (limited(100), Holder::new(), Count::default());
        let (hold, own) = (holder.task(Ok(1)), scheduler.clone());
        let waiting = |started: Count| async move { (started.hit(), never().await).1 };
        let child = waiting(started.clone());
        scheduler.try_spawn(async move { own.try_spawn(child).map_or(Ok(0), |_| hold()) }).unwrap();
        (0..20).for_each(|_| drop(scheduler.try_spawn(waiting(started.clone()))));
        eventually("all have started", || started.get() == 21).await;
        drop(holder);
        scheduler.close().await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_waiter_is_not_held_up_by_the_next_job() {
    let ((scheduler, _), holder) = (limited(1), Holder::new());
    let (release, released) = channel::<(), Fault>();
    let mut first = scheduler.try_spawn(released).unwrap();
    let hold = holder.task(Ok(1));
    scheduler.try_spawn(async { hold() }).unwrap();
    let waiter = tokio::spawn(std::future::poll_fn(move |cx| {
        let polled = std::pin::Pin::new(&mut first).poll(cx);
        _ = release.set_value(());
        polled
    }));
    eventually("the waiter resumes", || waiter.is_finished()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn close_returns_although_a_job_blocks_and_its_late_failure_is_reported() {
    let ((scheduler, reports), holder) =
        (reporting(Scheduler::builder().close_timeout(ms(20))), Holder::new());
    let hold = holder.task(Err(Oops::Task(1)));
    // Woken by a timer, it blocks the very thread that drives the runtime's timers.
    let job = scheduler.spawn_with(async |_| (after(ms(5), hold).await)()).await.unwrap();
    holder.holds(1).await;
    assert_eq!(scheduler.wait_and_close(ms(50)).await, Err(Fault::TimedOut));
    assert_eq!((job.await, reports.get()), (fault(Fault::Cancelled), vec![overran()]));
    drop(holder);
    eventually("it is reported", || reports.get() == [overran(), failed(1)]).await;
}

#[test]
fn each_job_runs_on_the_chosen_runtime_else_on_its_spawners() {
    let runtimes = [(); 2].map(|()| Runtime::new().unwrap());
    let whose = || async { Ok::<_, Fault>(Handle::current().id()) };
    let (scheduler, _) = limited(0);
    let jobs = [0, 1, 0, 1]
        .map(|n| runtimes[n].block_on(async { scheduler.spawn(whose()).await }).unwrap());
    let from_a_plain_thread = scheduler.try_spawn(whose()).unwrap();
    scheduler.set_limit(1);
    assert_eq!(
        Promise::collect(jobs).blocking_get().unwrap(),
        [0, 1, 0, 1].map(|n| runtimes[n].handle().id())
    );
    assert!(from_a_plain_thread.blocking_get().is_ok());

    let pinned = Scheduler::builder().with_runtime(runtimes[1].handle().clone()).build();
    let job = runtimes[0].block_on(async { pinned.spawn(whose()).await }).unwrap();
    assert_eq!(job.blocking_get(), Ok(runtimes[1].handle().id()));
}

#[test]
fn a_runtime_that_shuts_down_cancels_its_own_jobs_and_no_others() {
    let (runtime, (scheduler, _)) = (Runtime::new().unwrap(), limited(2));
    let entered = runtime.enter();
    let doomed: Vec<_> = (0..5000).map(|_| scheduler.try_spawn(never()).unwrap()).collect();
    drop(entered);
    let other = scheduler.try_spawn(async { Outcome::Ok(1) }).unwrap();
    drop(runtime);
    assert_eq!(other.blocking_get(), Ok(1));
    assert!(doomed.into_iter().all(|job| job.blocking_get() == fault(Fault::Cancelled)));
    assert!(scheduler.is_empty());
}

#[test]
fn a_clean_up_outlives_the_runtime_of_its_closer() {
    let (home, (scheduler, _)) =
        (Runtime::new().unwrap(), reporting(Scheduler::builder().close_timeout(secs(60))));
    let entered = home.enter();
    let job = futures::executor::block_on(scheduler.spawn_with(async |stop| {
        stop.cancelled().await;
        after(ms(30), Outcome::<u32>::Err(Oops::Task(1))).await
    }));
    drop(entered);
    Builder::new_current_thread().build().unwrap().block_on(async { drop(scheduler.close()) });
    assert_eq!(job.unwrap().blocking_get(), Err(Oops::Task(1)));
}

#[test]
fn a_timeout_on_a_runtime_without_timers_fails_only_that_job() {
    Builder::new_current_thread().build().unwrap().block_on(async {
        let (scheduler, _) = limited(1);
        let timed = scheduler.job().timeout(secs(1)).try_spawn(never()).unwrap();
        let next = scheduler.try_spawn(async { Outcome::Ok(1) }).unwrap();
        assert!(timed.await.unwrap_err().to_string().contains("timers are disabled"));
        assert_eq!(next.await, Ok(1));
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_handler_that_blocks_on_an_overrun_delays_no_other_limit() {
    let holder = Holder::new();
    let hold = holder.task(Ok(1));
    let blocking = Scheduler::builder()
        .close_timeout(ms(1))
        .exception_handler(move |_, _| drop(hold.clone()()))
        .build();
    blocking.spawn_with(|_| never()).await.unwrap();
    blocking.close();
    holder.holds(1).await;
    let (other, _) = limited(1);
    other.try_spawn(never()).unwrap();
    assert_eq!(other.wait_and_close(ms(1)).await, Err(Fault::TimedOut));
}

#[test]
fn close_returns_on_a_runtime_without_timers() {
    let (sender, outcomes) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        Builder::new_current_thread().build().unwrap().block_on(async {
            let [(first, reports), (second, _)] = [1, 1].map(limited);
            for scheduler in [&first, &second] {
                scheduler.spawn_with(|_| never()).await.unwrap();
            }
            first.close().await;
            sender.send((reports.get(), second.wait_and_close(ms(1)).await)).unwrap();
        });
    });
    assert_eq!(outcomes.recv_timeout(secs(20)), Ok((vec![overran()], Err(Fault::TimedOut))));
}

#[test]
fn a_pending_job_is_dropped_inside_its_runtime_whoever_closes_it() {
    let (runtime, seen) = (Builder::new_current_thread().build().unwrap(), Log::new());
    let scheduler = Scheduler::builder().limit(0).with_runtime(runtime.handle().clone()).build();
    let log = seen.clone();
    let guard = OnDrop(move || log.push(tokio::runtime::Handle::current().id()));
    scheduler.try_spawn(async move { drop(guard) }).unwrap();
    scheduler.close();
    assert_eq!(seen.get(), [runtime.handle().id()]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_close_in_a_task_keeps_its_limit_though_the_last_job_blocks() {
    let ((scheduler, _), holder) = (limited(1), Holder::new());
    let (hold, (release, released)) = (holder.task(Ok(1)), channel::<(), Fault>());
    scheduler.try_spawn(released).unwrap();
    scheduler.try_spawn(async { hold() }).unwrap();
    let closer = tokio::spawn(async move {
        tokio::spawn(async move { after(ms(10), release).await.set_value(()) });
        scheduler.wait_and_close(ms(200)).await
    });
    eventually("the close returns", || closer.is_finished()).await;
    assert_eq!(closer.await.unwrap(), Err(Fault::TimedOut));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn delayed_jobs_start_though_the_task_that_last_touched_their_timer_blocks() {
    let delayed =
        |scheduler: &Scheduler, wait| scheduler.job().after(wait).try_spawn(async {}).unwrap();
    for others in 0..3 {
        let ((scheduler, _), holder) = (limited(9), Holder::new());
        let others = Vec::from_iter((0..others).map(|_| delayed(&scheduler, secs(7200))));
        let (own, hold) = (scheduler.clone(), holder.task(Ok(1)));
        after(ms(5), ()).await;
        // It starts the timer, wakes it for an earlier job, or wakes it for closed ones.
        tokio::spawn(async move {
            match &others[..] {
                [_, _] => others.iter().for_each(|job| drop(job.close())),
                _ => drop(delayed(&own, secs(3600))),
            }
            hold()
        });
        holder.holds(1).await;
        // A worker that blocks may be the one that drove the runtime's timers.
        tokio::spawn(async {}).await.unwrap();
        let job = delayed(&scheduler, ms(1));
        eventually("it has run", || job.is_closed()).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_next_job_does_not_wait_for_a_handler_that_blocks() {
    let holder = Holder::new();
    let hold = holder.task(Ok(1));
    let builder = Scheduler::builder().limit(0).exception_handler(move |_, _| drop(hold.clone()()));
    let scheduler = builder.build();
    scheduler.try_spawn(fail_after(0, 1)).unwrap();
    let next = scheduler.try_spawn(async {}).unwrap();
    scheduler.set_limit(1);
    eventually("the next has run", || next.is_closed()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_periodic_job_goes_on_after_an_overrun_though_a_job_on_its_thread_blocks() {
    let ((scheduler, _), runs) = (limited(9), Count::default());
    let (other_worker, this_worker) = (Holder::new(), Holder::new());
    let hold = other_worker.task(Ok(1));
    tokio::spawn(async { hold() });
    other_worker.holds(1).await;
    let (own, counted, hold) = (scheduler.clone(), runs.clone(), this_worker.task(Ok(1)));
    let overrun = move |_| {
        let hold = hold.clone();
        if counted.hit() == 1 {
            own.try_spawn(async { hold() }).unwrap();
        }
        async { std::thread::sleep(ms(2)) }
    };
    scheduler.job().every(ms(1), overrun).unwrap();
    this_worker.holds(1).await;
    let before = runs.get();
    drop(other_worker);
    eventually("it runs again", || runs.get() > before).await;
}

#[test]
fn the_jobs_of_many_runtimes_that_have_ended_are_cancelled_on_a_flat_stack() {
    let (scheduler, _) = limited(0);
    let jobs = Vec::from_iter((0..500).map(|_| {
        let runtime = Builder::new_current_thread().build().unwrap();
        runtime.block_on(async { scheduler.try_spawn(never()) }).unwrap()
    }));
    scheduler.set_limit(1);
    assert!(jobs.into_iter().all(|job| job.blocking_get() == fault(Fault::Cancelled)));
}

#[test]
fn a_destructors_panic_is_reported_when_the_runtime_shuts_down() {
    let (runtime, (scheduler, reports)) =
        (Builder::new_current_thread().build().unwrap(), limited(1));
    runtime.block_on(async {
        let job = async {
            let _panics = OnDrop(|| panic!("in drop"));
            never().await
        };
        scheduler.try_spawn(job).unwrap();
        tokio::task::yield_now().await;
    });
    drop(runtime);
    assert!(matches!(&reports.get()[..], [(_, error)] if error.contains("in drop")));
}
