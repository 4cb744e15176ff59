use std::{error::Error as _, io, time::Duration};

use taskwright::{
    BoxError, BoxExecutor, Executor, Fault, Promise,
    layer::{PollDescriptor, PollLayer},
};
use tokio::time::Instant;
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

pub type Batch = Vec<PollDescriptor<u32, u32, Oops>>;
pub type Watch = PollLayer<u32, u32, Oops>;
/// The millisecond of each poll, and its tickets.
pub type Polls = Log<(u128, Vec<u32>)>;

/// `answer` gets the number of the poll, from 1.
pub fn watch(
    answer: impl Fn(usize, Batch) -> Result<Option<Duration>, BoxError> + Send + Sync + 'static,
) -> (Watch, Polls) {
    let (polls, began, number) = (Log::new(), Instant::now(), Count::default());
    let log = polls.clone();
    let layer = PollLayer::new(move |batch: Batch| {
        log.push((began.elapsed().as_millis(), batch.iter().map(|task| *task.result()).collect()));
        std::future::ready(answer(number.hit(), batch))
    });
    (layer, polls)
}

/// Resolves each ticket to itself from the given poll on.
pub fn done_at(poll: usize) -> (Watch, Polls) {
    watch(move |number, batch| {
        batch.iter().filter(|_| number >= poll).for_each(|task| task.yield_result(*task.result()));
        Ok(None)
    })
}

pub fn remote(watch: Watch) -> BoxExecutor<u32, u32, Oops> {
    Executor::sync().bind(Ok).with_poll(watch).boxed()
}

fn times(polls: &Polls) -> Vec<u128> {
    polls.get().iter().map(|poll| poll.0).collect()
}

#[tokio::test(start_paused = true)]
async fn it_polls_at_the_interval_and_only_while_there_are_tickets() {
    let (watch, polls) = done_at(3);
    let remote = remote(watch.clone());
    watch.notify();
    after(secs(60), ()).await;
    assert_eq!(remote.submit(1).zip(remote.submit(2)).await, Ok((1, 2)));
    after(secs(60), ()).await;
    assert_eq!(polls.get(), [60_000, 65_000, 70_000].map(|at| (at, vec![1, 2])));
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_new_ticket_brings_the_poll_forward_but_keeps_the_distance() {
    let (watch, polls) = done_at(usize::MAX);
    let remote = remote(watch);
    let _first = remote.submit(1);
    let _soon = remote.submit(after(ms(30), 2).await);
    let _later = remote.submit(after(ms(970), 3).await);
    after(secs(6), ()).await;
    assert_eq!(times(&polls), [0, 100, 1000, 6000]);
}

#[tokio::test(start_paused = true)]
async fn the_distance_holds_between_calls_made_one_after_another() {
    for (interval, expected) in [(secs(5), [0, 100, 200]), (ms(20), [0, 20, 40])] {
        let (watch, polls) = done_at(1);
        let remote = remote(watch.interval(interval));
        for n in 0..3 {
            assert_eq!(remote.submit(n).await, Ok(n));
        }
        assert_eq!(times(&polls), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_was_asked_for_holds_against_tickets_but_not_against_notify() {
    let (watch, polls) =
        watch(|number, _| Ok(Some(if number < 3 { secs(30) } else { Duration::MAX })));
    let remote = remote(watch.clone());
    let _first = remote.submit(1);
    let _second = remote.submit(after(secs(1), 2).await);
    after(secs(39), ()).await;
    watch.notify();
    after(secs(1000), ()).await;
    assert_eq!(times(&polls), [0, 30_000, 40_000]);
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_tickets_within_a_second_take_about_ten_polls() {
    let (watch, polls) = done_at(1);
    let (remote, mut handles) = (remote(watch), Vec::new());
    for millisecond in 0..1000 {
        handles.extend((0..10).map(|n| remote.submit(millisecond * 10 + n)));
        settle().await;
    }
    assert_eq!(Promise::collect(handles).await, Ok((0..10_000).collect()));
    assert_eq!(polls.get().len(), 11);
}

#[tokio::test(start_paused = true)]
async fn polls_never_overlap() {
    let peak = Peak::default();
    let inside = peak.clone();
    let watch = Watch::new(move |batch| {
        let inside = inside.enter();
        after(secs(3), Ok(None)).ensure(move || {
            batch.iter().for_each(|task| task.yield_result(0));
            drop(inside);
        })
    });
    let watch = watch.interval(ms(0));
    let (remote, mut handles) = (remote(watch.clone()), Vec::new());
    for n in 0..10 {
        handles.push(remote.submit(after(secs(1), n).await));
        watch.notify();
    }
    Promise::join(handles).await.unwrap();
    assert_eq!(peak.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn max_batch_splits_the_list_and_a_failure_costs_only_its_batch() {
    let (watch, polls) = watch(|number, batch| {
        if number == 2 {
            return Err("second".into());
        }
        batch.iter().for_each(|task| task.yield_result(*task.result()));
        Ok(None)
    });
    let remote = remote(watch.max_batch(2));
    let outcomes = taskwright::promise::collect_outcomes((0..5).map(|n| remote.submit(n))).await;
    assert_eq!(
        Vec::from_iter(outcomes.iter().map(Result::is_ok)),
        [true, true, false, false, true]
    );
    assert_eq!(polls.get(), [(0, vec![0, 1]), (0, vec![2, 3]), (0, vec![4])]);
}

#[tokio::test(start_paused = true)]
async fn the_first_yield_wins_also_over_a_failure_of_the_function() {
    let (watch, _) = watch(|_, batch| {
        batch[0].yield_result(10);
        batch[0].yield_error(Oops::Task(0));
        batch[1].yield_error(Oops::Task(1));
        batch[1].yield_result(11);
        Err(io::Error::other("no route").into())
    });
    let remote = remote(watch);
    let [first, second, third] = [0, 1, 2].map(|n| remote.submit(n));
    assert_eq!((first.await, second.await), (Ok(10), Err(Oops::Task(1))));
    let Err(Oops::Fault(failed @ Fault::Poll(_))) = third.await else { panic!("not a poll fault") };
    assert_eq!(
        failed.source().unwrap().downcast_ref::<io::Error>().unwrap().to_string(),
        "no route"
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_fails_that_batch_and_later_calls_work() {
    let (watch, _) = watch(|number, batch| {
        assert!(number > 1, "first poll");
        batch[0].yield_result(2);
        Ok(None)
    });
    let remote = remote(watch);
    let Err(Oops::Fault(Fault::Poll(error))) = remote.submit(1).await else {
        panic!("not a poll fault")
    };
    assert_eq!(error.to_string(), "panicked: first poll");
    assert_eq!(remote.submit(2).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn tolerated_errors_are_counted_in_a_row() {
    let (watch, polls) = watch(|number, _| if number == 3 { Ok(None) } else { Err("down".into()) });
    let outcome = remote(watch.tolerate_errors(2)).submit(1).await;
    assert!(matches!(outcome, Err(Oops::Fault(Fault::Poll(_)))));
    assert_eq!(polls.get().len(), 6);
}

#[tokio::test(start_paused = true)]
async fn alone_in_a_service_builder_an_inner_error_is_not_polled() {
    let (watch, polls) = done_at(1);
    let service = ServiceBuilder::new().layer(watch).service_fn(std::future::ready::<Outcome>);
    assert_eq!(service.clone().oneshot(Err(Oops::Task(1))).await, Err(Oops::Task(1)));
    assert_eq!(service.oneshot(Ok(2)).await, Ok(2));
    assert_eq!(polls.get(), [(0, vec![2])]);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_clone_ends_even_a_poll_that_hangs() {
    let remote = remote(PollLayer::new(|_| std::future::pending())).with_timeout(secs(1));
    assert_eq!(remote.submit(1).await, fault(Fault::TimedOut));
    drop(remote);
    settle().await;
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn notify_in_the_middle_of_a_split_list_brings_another_round() {
    let polled = Log::new();
    let log = polled.clone();
    let watch = Watch::new(move |batch| {
        log.push(*batch[0].result());
        after(ms(10), Ok(None))
    });
    let watch = watch.max_batch(1);
    let remote = remote(watch.clone());
    let _handles = [1, 2].map(|n| remote.submit(n));
    after(ms(5), ()).await;
    watch.notify();
    after(secs(1), ()).await;
    assert_eq!(polled.get(), [1, 2, 1, 2]);
}

#[test]
fn a_runtime_that_stops_ends_only_its_own_calls() {
    let one_thread =
        || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let (first, second) = (one_thread(), one_thread());
    let (watch, _) = watch(|_, batch| {
        batch.iter().filter(|task| *task.result() > 0).for_each(|task| task.yield_result(1));
        Ok(None)
    });
    let remote = remote(watch.interval(ms(1)));
    let on =
        |runtime: &tokio::runtime::Runtime| remote.clone().with_runtime(runtime.handle().clone());

    assert_eq!(first.block_on(on(&first).submit(1)), Ok(1));
    assert_eq!(second.block_on(on(&second).submit(1).within(secs(60))), Ok(1), "the first is idle");

    let (doomed, healthy) = (on(&first).submit(0), on(&second).submit(1));
    drop(first);
    assert_eq!(second.block_on(healthy.within(secs(60))), Ok(1));
    assert_eq!(doomed.blocking_get(), fault(Fault::Cancelled));
}

#[tokio::test(start_paused = true)]
async fn a_ticket_that_panics_when_dropped_harms_no_other_call() {
    type Ticket = OnDrop<fn()>;
    let watch = PollLayer::new(|batch: Vec<PollDescriptor<Ticket, u32, Oops>>| {
        batch[0].yield_result(1);
        after(secs(1), Ok(None))
    });
    let remote = Executor::sync().with_poll(watch);
    let tickets: [fn(); 2] = [|| panic!("in drop"), || ()];
    let both = tickets.map(|on_drop| remote.submit(move || Ok(OnDrop(on_drop))));
    assert_eq!(Promise::collect(both).await, Ok(vec![1, 1]));
}
