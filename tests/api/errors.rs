use std::{convert::Infallible, error::Error as _, io};

use taskwright::{BoxError, Error, Executor, Fault, Promise, layer::LiftLayer};
use tower::{Layer, service_fn};

use crate::support::*;

#[test]
fn a_fault_is_small() {
    assert!(size_of::<Fault>() <= 3 * size_of::<usize>());
}

#[test]
fn io_errors_get_the_fitting_kind_and_keep_the_fault() {
    for (fault, kind) in [
        (Fault::TimedOut, io::ErrorKind::TimedOut),
        (Fault::Closed, io::ErrorKind::BrokenPipe),
        (Fault::Rejected, io::ErrorKind::ResourceBusy),
        (Fault::CircuitOpen, io::ErrorKind::ResourceBusy),
        (Fault::Cancelled, io::ErrorKind::Other),
    ] {
        let error = io::Error::from(fault.clone());
        assert_eq!(error.kind(), kind);
        assert_eq!(error.downcast::<Fault>().unwrap(), fault);
    }
}

#[tokio::test(start_paused = true)]
async fn common_error_types_carry_faults_unwrapped() {
    let executor = Executor::tokio().with_timeout(secs(1)).with_throttle(1);
    let error = executor.submit(std::future::pending::<anyhow::Result<()>>).await.unwrap_err();
    assert_eq!(error.downcast_ref(), Some(&Fault::TimedOut));
    let error = executor.submit(std::future::pending::<Result<(), BoxError>>).await.unwrap_err();
    assert_eq!(error.downcast_ref(), Some(&Fault::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn a_foreign_error_is_lifted() {
    let executor = Executor::tokio().with_timeout(secs(1));
    let error = executor.submit(|| async { "x".parse::<u32>() }.lift()).await.unwrap_err();
    assert_eq!(error, Error::Task("x".parse::<u32>().unwrap_err()));
    assert_eq!(error.to_string(), "invalid digit found in string");
    assert!(error.source().is_none());

    let infallible = LiftLayer::new().layer(service_fn(|wait| after(wait, Ok::<_, Infallible>(1))));
    let executor = Executor::from_service(infallible).with_timeout(secs(1));
    assert_eq!(executor.submit(ms(1)).await, Ok(1));
    assert_eq!(executor.submit(secs(2)).await, Err(Error::Fault(Fault::TimedOut)));
}

#[test]
fn a_setting_without_meaning_panics_with_its_name_and_value() {
    use taskwright::{Backoff, RetryBudget, layer::PollLayer, promise};
    let poll = || PollLayer::<(), (), Fault>::new(|_| async { Ok(None) });
    let square = Executor::sync().bind(|n: u32| Ok::<_, Fault>(n * n));
    for (message, name, value) in [
        (panic_of(|| Executor::thread_pool(0)), "thread_pool", "0"),
        (panic_of(|| Backoff::default().max_attempts(0)), "max_attempts", "0"),
        (panic_of(|| Backoff::default().exponent(f64::NAN)), "exponent", "NaN"),
        (panic_of(|| Backoff::default().exponent(-1.0)), "exponent", "-1"),
        (panic_of(|| Backoff::default().jitter(1.5)), "jitter", "1.5"),
        (panic_of(|| Backoff::default().jitter(f64::NAN)), "jitter", "NaN"),
        (panic_of(|| RetryBudget::new(-0.5, 1)), "ratio", "-0.5"),
        (panic_of(|| poll().max_batch(0)), "max_batch", "0"),
        (panic_of(|| square.submit_each([1], 0)), "window", "0"),
        (panic_of(|| promise::traverse_limited([1], 0, promise::value::<_, Fault>)), "limit", "0"),
    ] {
        assert!(message.contains(name) && message.ends_with(&format!("got {value}")), "{message}");
    }
}

#[test]
fn building_with_a_limit_of_zero_warns() {
    let events = Events::capture();
    drop((Executor::tokio().with_throttle(1), taskwright::Scheduler::new()));
    events.assert_count(0, &["WARN"]);
    drop((Executor::tokio().with_throttle(0), taskwright::Scheduler::builder().limit(0).build()));
    events.assert_count(1, &["WARN", "limit of 0", "throttle"]);
    events.assert_count(1, &["WARN", "limit of 0", "scheduler"]);
}

/// Users may have stored this form, so it must keep opening.
#[cfg(feature = "process")]
#[test]
fn the_serde_form_of_faults_is_stable() {
    let stored = r#"[{"Task":7},{"Fault":"TimedOut"},{"Fault":"Cancelled"},{"Fault":"Closed"},{"Fault":"Rejected"},{"Fault":"Filtered"},{"Fault":"Abandoned"},{"Fault":"Empty"},{"Fault":{"Panicked":"boom"}},{"Fault":{"Poll":"no route"}},{"Fault":{"Worker":{"kind":"Died","message":"it died","exit":{"pid":12,"code":null,"signal":9}}}},{"Fault":"CircuitOpen"}]"#;
    let errors: Vec<Error<u32>> = serde_json::from_str(stored).unwrap();
    assert_eq!(errors[8], Error::Fault(Fault::Panicked("boom".into())));
    assert_eq!(serde_json::to_string(&errors).unwrap(), stored);
}

#[test]
fn flatten_gives_the_tasks_own_error_back() {
    use taskwright::{BoxError, Error};
    let boxed = Error::<BoxError>::Task(Box::new(Oops::Task(1))).flatten();
    assert_eq!(boxed.downcast_ref(), Some(&Oops::Task(1)));
    assert_eq!(
        Error::<BoxError>::Fault(Fault::Closed).flatten().downcast_ref(),
        Some(&Fault::Closed)
    );
    assert_eq!(Error::Task("own").flatten_with(|_| "fault"), "own");
}
