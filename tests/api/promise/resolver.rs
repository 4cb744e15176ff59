use std::sync::Barrier;

use taskwright::{
    Fault, Promise,
    promise::{AlreadyResolved, channel, error, value},
};

use crate::support::*;

#[test]
fn of_two_threads_exactly_one_sets_the_promise() {
    for _ in 0..200 {
        let ((resolver, handle), start) = (channel::<usize, Oops>(), Barrier::new(2));
        let (resolver, start) = (&resolver, &start);
        let won = std::thread::scope(|scope| {
            let set = |n| scope.spawn(move || (start.wait(), resolver.set_value(n).is_ok()).1);
            [0, 1].map(set).map(|thread| thread.join().unwrap())
        });
        let winner = handle.blocking_get().unwrap();
        assert!(won[winner] && !won[1 - winner]);
    }
}

#[tokio::test]
async fn a_callback_that_sets_its_own_promise_is_too_late() {
    let ((resolver, handle), mut again) = (channel::<u32, Oops>(), None);
    resolver.set_error(Oops::Task(1)).unwrap();
    assert_eq!(handle.respond(|_| again = Some(resolver.set_value(2))).await, Err(Oops::Task(1)));
    assert_eq!(again, Some(Err(AlreadyResolved)));
}

#[test]
fn the_drop_of_a_refused_value_may_use_the_same_promise() {
    let (resolver, _handle) = channel::<Option<Box<dyn Send>>, Oops>();
    let (again, refusals) = (resolver.clone(), Count::default());
    let counted = refusals.clone();
    resolver.set_value(None).unwrap();
    let value = OnDrop(move || _ = again.set_value(None).map_err(|_| counted.hit()));
    assert_eq!(
        (resolver.set_value(Some(Box::new(value))), refusals.get()),
        (Err(AlreadyResolved), 1)
    );
}

#[tokio::test]
async fn it_is_abandoned_with_the_last_resolver_and_cancelled_with_the_handle() {
    let (resolver, handle) = channel::<u32, Oops>();
    drop(resolver.clone());
    assert!(!handle.is_defined());
    drop(resolver);
    assert_eq!(handle.await, fault(Fault::Abandoned));

    let (resolver, mut handle) = channel::<u32, Oops>();
    assert!(handle.cancel().await);
    assert_eq!(
        (resolver.set_value(1), handle.await),
        (Err(AlreadyResolved), fault(Fault::Cancelled))
    );
}

#[tokio::test(start_paused = true)]
async fn the_first_update_to_finish_wins() {
    let (resolver, handle) = channel::<u32, Oops>();
    let slow = resolver.update_if_empty(after(secs(2), Ok(2)));
    let quick = resolver.update_if_empty(after(secs(1), Ok(1)));
    assert_eq!(tokio::join!(slow, quick), (false, true));
    assert_eq!((resolver.update(value(3)).await, handle.await), (Err(AlreadyResolved), Ok(1)));
}

#[tokio::test]
async fn proxy_to_copies_an_error_and_abandons_when_dropped() {
    let (resolver, copy) = channel::<u32, Oops>();
    assert_eq!(error(Oops::Task(1)).proxy_to(resolver).await, copy.await);
    let (resolver, copy) = channel();
    drop(never().proxy_to(resolver));
    assert_eq!(copy.await, fault(Fault::Abandoned));
}
