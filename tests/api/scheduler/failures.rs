use taskwright::{Fault, Promise, Report, Scheduler};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_failure_before_anyone_waits_goes_to_the_later_waiter_alone() {
    let (scheduler, reports) = limited(1);
    let job = scheduler.try_spawn(fail_after(0, 1)).unwrap();
    after(secs(1), ()).await;
    assert!(job.is_closed() && scheduler.is_empty());
    assert_eq!((job.await, reports.get()), (Err(Oops::Task(1)), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_nobody_takes_goes_to_the_handler_once() {
    let (scheduler, reports) = limited(3);
    let cancelled_waiter = scheduler.try_spawn(fail_after(2, 1)).unwrap().within(secs(1));
    let dropped_late = scheduler.try_spawn(fail_after(0, 2)).unwrap();
    assert_eq!(cancelled_waiter.await, fault(Fault::TimedOut));
    scheduler.idle().await;
    assert_eq!(reports.get(), [failed(1)]);
    drop(dropped_late);
    assert_eq!(reports.get(), [failed(1), failed(2)]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_costs_only_its_own_job() {
    let (scheduler, reports) = limited(1);
    let broken = || async { if true { panic!("broken") } else { Outcome::Ok(0) } };
    scheduler.try_spawn(broken()).unwrap();
    let (awaited, next) = (
        scheduler.try_spawn(broken()).unwrap(),
        scheduler.try_spawn(async { Outcome::Ok(1) }).unwrap(),
    );
    assert_eq!((awaited.await, next.await), (panicked("broken"), Ok(1)));
    assert_eq!(reports.get(), [(ReportKind::Panicked, "panicked: broken".to_owned())]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_while_a_job_is_dropped_is_reported() {
    let (scheduler, reports) = limited(1);
    for _active_and_pending in 0..2 {
        let bomb = OnDrop(|| panic!("in drop"));
        scheduler.try_spawn(async move { (never().await, bomb).0 }).unwrap();
    }
    settle().await;
    scheduler.close().await;
    assert_eq!(reports.get(), vec![(ReportKind::Panicked, "panicked: in drop".to_owned()); 2]);
}

#[tokio::test(start_paused = true)]
async fn a_handler_may_spawn_into_the_freed_slot_and_may_panic() {
    let (events, started) = (Events::capture(), Log::new());
    let log = started.clone();
    let builder =
        Scheduler::builder().limit(1).pending_limit(0).exception_handler(move |scheduler, _| {
            scheduler.try_spawn(note(&log, 1)).unwrap();
            panic!("in the handler");
        });
    let scheduler = builder.build();
    scheduler.try_spawn(fail_after(1, 1)).unwrap();
    scheduler.idle().await;
    assert_eq!(started.get(), [1]);
    events.assert_count(1, &["ERROR", "exception handler", "in the handler"]);
}

#[tokio::test(start_paused = true)]
async fn a_report_names_the_job_its_error_and_the_place_of_the_spawn() {
    let (sender, reports) = std::sync::mpsc::channel();
    let scheduler = Scheduler::builder()
        .exception_handler(move |_, report| sender.send(report).unwrap())
        .build();
    let (job, line) = (scheduler.job().name("mail").spawn(fail_after(1, 7)), line!());
    let job = job.await.unwrap().to_ref();
    scheduler.idle().await;
    let report = reports.try_recv().unwrap();
    assert_eq!((report.message(), report.job()), (r#"job "mail" failed"#, Some(&job)));
    assert_eq!(report.error().unwrap().downcast_ref(), Some(&Oops::Task(7)));
    assert_eq!((report.location().file(), report.location().line()), (file!(), line));

    assert!(report.into_error().unwrap().is::<Oops>());

    scheduler.job().name("post").try_spawn(async { panic!("broken") }).unwrap();
    scheduler.idle().await;
    assert!(
        reports.try_recv().unwrap().to_string().starts_with(r#"job "post" panicked: broken (from"#)
    );

    scheduler.call_exception_handler(Report::new("by hand").with_error("cause"));
    assert!(reports.try_recv().unwrap().to_string().starts_with("by hand: cause (from tests"));
}

#[tokio::test(start_paused = true)]
async fn the_default_handler_logs_an_error() {
    let (events, scheduler) = (Events::capture(), Scheduler::builder().name("chores").build());
    scheduler.try_spawn(fail_after(1, 7)).unwrap();
    scheduler.idle().await;
    events.assert_count(1, &["ERROR", "chores", "oops 7", "failures.rs"]);
}

#[tokio::test]
async fn a_panic_whose_payload_panics_when_dropped_costs_only_its_job() {
    let (scheduler, _) = limited(1);
    let payload = OnDrop(|| panic!("in the payload"));
    let broken = scheduler.try_spawn(async { std::panic::panic_any(payload) }).unwrap();
    let next = scheduler.try_spawn(async { Outcome::Ok(1) }).unwrap();
    assert!(matches!(broken.await, Err(taskwright::Fault::Panicked(_))));
    assert_eq!(next.await, Ok(1));
}

#[test]
fn with_no_subscriber_a_failure_that_nobody_receives_is_on_standard_error() {
    const SUBSCRIBER: &str = "HAS_SUBSCRIBER";
    if let Ok(has_subscriber) = std::env::var(SUBSCRIBER) {
        let _events = (has_subscriber == "true").then(Events::capture);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        return runtime.unwrap().block_on(async {
            let jobs = Scheduler::builder().limit(100).build();
            jobs.spawn(async { Err::<(), _>("no mail server") }).await.unwrap();
            let once = taskwright::Backoff::default().max_attempts(1);
            let _kept = jobs.job().name("consumer").supervise(once, |_| fail_after(0, 1)).unwrap();
            taskwright::Executor::tokio().submit(|| fail_after(0, 7)).detach();
            after(ms(50), ()).await;
            jobs.wait_and_close(secs(10)).await.unwrap();
            std::mem::forget(_kept);
        });
    }
    for has_subscriber in [false, true] {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        again.args(["with_no_subscriber_a_failure", "--nocapture"]);
        let output = again.env(SUBSCRIBER, has_subscriber.to_string()).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{errors}");
        for text in ["failed: no mail server (from tests/", "\"consumer\" is given up", "Task(7)"] {
            assert_eq!(errors.contains(text), !has_subscriber, "{text} in {errors}");
        }
    }
}
