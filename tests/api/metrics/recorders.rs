//! Recorders that change, block or panic.

use std::sync::Arc;

use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, Key, KeyName, Metadata, Recorder, SharedString,
    Unit,
};
use tower::Service;

use super::*;

/// Runs a hook at each registration, and gives [`Broken`] instruments if that returns true.
struct Hooked<F>(PrometheusRecorder, F);

impl<F: Fn() -> bool> Recorder for Hooked<F> {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        if self.1() {
            Counter::from_arc(Arc::new(Broken))
        } else {
            self.0.register_counter(key, metadata)
        }
    }
    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        if self.1() {
            Gauge::from_arc(Arc::new(Broken))
        } else {
            self.0.register_gauge(key, metadata)
        }
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

struct Broken;

impl CounterFn for Broken {
    fn increment(&self, _: u64) {
        panic!("in a counter");
    }
    fn absolute(&self, _: u64) {}
}

impl GaugeFn for Broken {
    fn increment(&self, _: f64) {
        panic!("in a gauge");
    }
    fn decrement(&self, _: f64) {
        panic!("in a gauge");
    }
    fn set(&self, _: f64) {}
}

impl Drop for Broken {
    fn drop(&mut self) {
        assert!(std::thread::panicking(), "in a drop");
    }
}

#[tokio::test]
async fn work_goes_on_when_the_recorder_or_its_instruments_panic() {
    let hooks: [fn() -> bool; 2] = [|| panic!("in registration"), || true];
    for hook in hooks {
        let (recorder, events) = (Hooked(recorder(), hook), Events::capture());
        let _installed = install(&recorder);
        assert_eq!(never().within(ms(1)).await, fault(Fault::TimedOut));
        events.assert_count(1, &["ERROR", "recorder", "panicked: in"]);

        let pool = Executor::thread_pool(1).with_throttle(1);
        let handles = [1, 2].map(|n| pool.submit(move || Outcome::Ok(n)));
        assert_eq!(Promise::collect(handles).await, Ok(vec![1, 2]));
        pool.shutdown().await;
        let scheduler = Scheduler::builder().limit(1).build();
        let jobs = [1, 2].map(|n| scheduler.try_spawn(async move { Outcome::Ok(n) }).unwrap());
        assert_eq!(Promise::collect(jobs).await, Ok(vec![1, 2]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_registration_that_panicked_is_made_up_for() {
    let registrations = Count::default();
    let recorder = Hooked(recorder(), || registrations.hit() <= 7 && panic!("not yet"));
    let _installed = install(&recorder);
    let executor = Executor::sync();
    after(secs(1), ()).await;
    executor.submit(|| Outcome::Ok(1)).await.unwrap();
    assert_eq!(series(&recorder.0), expected("default", &[("sync", [1, 1, 1, 0, 0, 0], 0.0)], &[]));
}

#[tokio::test(start_paused = true)]
async fn a_busy_layer_registers_again_by_the_clock_and_not_by_the_call() {
    let registrations = Count::default();
    let recorder = Hooked(recorder(), || registrations.hit() == 0);
    let _installed = install(&recorder);
    let executor = Executor::sync();
    for _ in 0..250 {
        executor.submit(|| Outcome::Ok(1)).await.unwrap();
        settle().await;
    }
    assert_eq!(registrations.get(), 3 * 7);
    let rows = [("sync", [1, 1, 250, 0, 0, 0], 0.0)];
    assert_eq!(series(&recorder.0), expected("default", &rows, &[]));
}

#[tokio::test(start_paused = true)]
async fn deadlines_that_expire_together_register_their_counter_once() {
    let registrations = Count::default();
    let recorder = Hooked(recorder(), || registrations.hit() == 0);
    let _installed = install(&recorder);
    // The second round comes late enough for the counter to be renewed.
    for round in 1..=2 {
        let expiries = (0..1000).map(|_| never().within(secs(1)));
        for outcome in futures::future::join_all(expiries).await {
            assert_eq!(outcome, fault(Fault::TimedOut));
        }
        assert_eq!(series(&recorder.0)["timeout_total internal"], 1000.0 * round as f64);
        assert_eq!(registrations.get(), round);
    }
}

#[tokio::test(start_paused = true)]
async fn retries_that_a_shutdown_cancels_register_their_counter_once() {
    let registrations = Count::default();
    let recorder = Hooked(recorder(), || registrations.hit() == 0);
    let _installed = install(&recorder);
    // A retry layer above `with_cancel_on_shutdown` cancels the calls that are in back-off.
    let backoff = Backoff::default().sleep(secs(60));
    let executor = Executor::sync().with_cancel_on_shutdown().with_retry(backoff);
    let fail = || Outcome::<u32>::Err(Oops::Task(1));
    let _handles = Vec::from_iter((0..1000).map(|_| executor.submit(fail)));
    settle().await;

    let before_shutdown = registrations.get();
    executor.shutdown().await;
    assert_eq!(series(&recorder.0)["shutdown_cancel_total default"], 1000.0);
    assert_eq!(registrations.get() - before_shutdown, 1);
}

#[tokio::test(start_paused = true)]
async fn recorders_that_alternate_on_a_thread_each_count_their_own_expiries() {
    let (first, second) = (recorder(), recorder());
    for recorder in [&first, &second, &first] {
        let _installed = install(recorder);
        assert_eq!(never().within(ms(1)).await, fault(Fault::TimedOut));
    }
    assert_eq!(series(&first)["timeout_total internal"], 2.0);
    assert_eq!(series(&second)["timeout_total internal"], 1.0);
}

#[tokio::test(start_paused = true)]
async fn a_recorder_at_the_address_of_a_dropped_one_counts_its_own_expiries() {
    for _ in 0..3 {
        let recorder = recorder();
        let _installed = install(&recorder);
        // The second expiry renews the counter just before the recorder is dropped.
        for wait in [ms(1), secs(1)] {
            assert_eq!(never().within(wait).await, fault(Fault::TimedOut));
        }
        assert_eq!(series(&recorder)["timeout_total internal"], 2.0);
    }
}

#[test]
fn no_call_waits_for_a_registration_on_another_thread() {
    let (holder, registrations) = (Holder::new(), Count::default());
    let hold = holder.task(Ok(0));
    let recorder = Hooked(recorder(), || registrations.hit() == 8 && hold.clone()().is_err());
    let executor = metrics::with_local_recorder(&recorder, Executor::sync);
    let call = || {
        let _installed = install(&recorder);
        futures::executor::block_on(executor.clone().call(|| Outcome::Ok(1))).unwrap();
    };
    std::thread::sleep(ms(150));
    std::thread::scope(|scope| {
        let holder = holder;
        let held = scope.spawn(call);
        block_until("it is held or done", || registrations.get() == 8 || held.is_finished());
        assert!(!held.is_finished());
        let other = scope.spawn(call);
        block_until("the other call has ended", || other.is_finished());
        drop(holder);
    });
    assert_eq!(series(&recorder.0)["future_total sync default"], 2.0);
    assert_eq!(series(&recorder.0)["exec_inprogress sync default"], 1.0);
}

#[tokio::test(start_paused = true)]
async fn a_layer_keeps_its_first_recorder_under_another_or_none() {
    let (first, second) = (recorder(), recorder());
    let executor =
        metrics::with_local_recorder(&first, || Executor::tokio().with_cancel_on_shutdown());
    after(secs(1), ()).await;
    executor.submit(|| async { Outcome::Ok(1) }).await.unwrap();
    let _installed = install(&second);
    let _handle = executor.submit(never);
    after(secs(1), ()).await;
    executor.shutdown().await;
    let rows = ["tokio", "cancel_on_shutdown"].map(|kind| (kind, [1, 0, 2, 0, 0, 1], 1.0));
    assert_eq!(series(&first), expected("default", &rows, &[("shutdown_cancel_total", 1.0)]));
    assert_eq!(series(&second), Series::new());
}

/// Alone, because it makes the library forget the sums of other tests too.
#[tokio::test(start_paused = true)]
async fn of_thousands_of_names_only_those_with_a_layer_are_remembered() {
    if std::env::var_os("ALONE").is_none() {
        let test =
            "metrics::recorders::of_thousands_of_names_only_those_with_a_layer_are_remembered";
        return run_alone(test, "ALONE", "1");
    }
    let recorder = recorder();
    let _installed = install(&recorder);
    let work_for_a_second = async |name| {
        let executor = Executor::named(name).tokio();
        executor.run(|| after(secs(1), Outcome::Ok(1))).await.unwrap();
        executor
    };
    let _kept = work_for_a_second("kept").await;
    drop(work_for_a_second("gone").await);
    (0..2000).for_each(|n| drop(Executor::named(n.to_string()).sync()));
    for (name, seconds) in [("kept", 2.0), ("gone", 1.0)] {
        drop(work_for_a_second(name).await);
        assert_eq!(series(&recorder)[&format!("future_time_total tokio {name}")], seconds);
    }
}
