use std::{
    cell::RefCell,
    sync::{Arc, Barrier},
    thread,
};

use taskwright::{Executor, Fault, Promise};

use crate::support::*;

/// A closure that has `exits` count the end of its thread.
pub fn watch_thread(exits: &Count) -> impl FnOnce() -> Outcome<()> + use<> {
    thread_local!(static ON_EXIT: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    let guard = exits.on_drop();
    move || {
        ON_EXIT.set(Some(Box::new(guard)));
        Ok(())
    }
}

#[tokio::test]
async fn threads_start_on_demand_up_to_the_limit_and_carry_the_name() {
    let (pool, holder) = (Executor::named("disk").thread_pool(2), Holder::new());
    let named = |_| {
        let hold = holder.task(Ok(0));
        pool.submit(|| hold().map(|_| thread::current().name().unwrap().to_owned()))
    };
    let handles: Vec<_> = (0..6).map(named).collect();
    holder.holds(2).await;
    drop(holder);
    let mut names = Promise::collect(handles).await.unwrap();
    names.sort();
    names.dedup();
    assert_eq!(names, ["disk-1", "disk-2"]);
}

#[tokio::test]
async fn closures_run_in_order_of_submit_and_withdrawn_ones_never() {
    let (pool, holder, ran) = (Executor::thread_pool(1), Holder::new(), Log::new());
    pool.submit(holder.task(Ok(0))).detach();
    let note = |n: u32| {
        let ran = ran.clone();
        pool.submit(move || {
            ran.push(n);
            Outcome::Ok(n)
        })
    };
    let mut handles: Vec<_> = (0..5).map(note).collect();
    drop(handles.remove(2));
    drop(holder);
    Promise::join(handles.into_iter().rev()).await.unwrap();
    assert_eq!(ran.get(), [0, 1, 3, 4]);
}

#[tokio::test]
async fn an_unbounded_pool_lets_closures_wait_for_each_other() {
    let pool = Executor::unbounded_thread_pool();
    for _ in 0..20 {
        let all_here = Arc::new(Barrier::new(16));
        let meet = |_| {
            let all_here = Arc::clone(&all_here);
            pool.submit(move || Outcome::Ok(all_here.wait().is_leader()))
        };
        let leaders = Promise::collect((0..16).map(meet)).within(secs(60)).await.unwrap();
        assert_eq!(leaders.iter().filter(|is_leader| **is_leader).count(), 1);
    }
}

#[tokio::test]
async fn an_idle_thread_retires_and_the_pool_still_works() {
    let (pool, exits) = (Executor::thread_pool(1), Count::default());
    pool.submit(watch_thread(&exits)).await.unwrap();
    eventually("the thread retires", || exits.get() == 1).await;
    assert_eq!(pool.submit(|| Outcome::Ok(1)).await, Ok(1));
}

#[tokio::test]
async fn a_dropped_pool_finishes_its_calls_and_then_its_threads_end() {
    let (pool, holder, exits) = (Executor::thread_pool(1), Holder::new(), Count::default());
    let held = pool.submit(holder.task(Ok(1)));
    let queued = pool.submit(watch_thread(&exits));
    let late = pool.with_timeout(ms(10)).submit(holder.task(Ok(2)));
    assert_eq!(late.await, fault(Fault::TimedOut));
    drop(holder);
    assert_eq!(held.zip(queued).await, Ok((1, ())));
    eventually("the thread ends", || exits.get() == 1).await;
}

#[tokio::test]
async fn a_name_that_no_thread_can_have_is_cleaned() {
    let name = Executor::named("a\0b")
        .thread_pool(1)
        .submit(|| Outcome::Ok(thread::current().name().map(String::from)));
    assert_eq!(name.await, Ok(Some("ab-1".to_owned())));
}

#[tokio::test]
async fn a_cancelling_shutdown_starts_no_queued_closure_but_drains_a_sibling_stack() {
    let (pool, holder, runs) = (Executor::thread_pool(1), Holder::new(), Count::default());
    let counted = runs.clone();
    let cancelling =
        pool.clone().with_cancel_on_shutdown().bind(move |()| Outcome::Ok(counted.hit()));
    pool.submit(holder.task(Ok(0))).detach();
    holder.holds(1).await;
    let cancelled = [(); 50].map(|()| cancelling.submit(()));
    let drained = pool.submit(|| Outcome::Ok(1));
    let shutdown = pool.shutdown();
    drop(holder);
    // The pool's thread gets to the queue before any call on this runtime can notice.
    thread::sleep(ms(20));
    shutdown.await;
    assert_eq!((runs.get(), drained.await), (0, Ok(1)));
    for handle in cancelled {
        assert_eq!(handle.await, fault(Fault::Cancelled));
    }
}

#[tokio::test]
async fn shutdown_returns_once_the_threads_have_ended() {
    thread_local!(static SLOW: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    for drops_the_pool in [false, true] {
        let (pool, holder, exits) = (Executor::thread_pool(2), Holder::new(), Count::default());
        for (hold, exits) in vec![(holder.task(Ok(0)), exits.clone()); 2] {
            let slow = OnDrop(move || _ = (thread::sleep(ms(50)), exits.hit()));
            pool.submit(|| (SLOW.set(Some(Box::new(slow))), hold()).1).detach();
        }
        holder.holds(2).await;
        let shutdown = pool.shutdown();
        let _kept = (!drops_the_pool).then_some(pool);
        drop(holder);
        shutdown.await;
        assert_eq!(exits.get(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_pool_shuts_down_in_time_on_the_paused_clock() {
    let pool = Executor::thread_pool(1);
    pool.submit(|| Outcome::Ok(1)).await.unwrap();
    assert_eq!(timed(pool.shutdown_timeout(secs(1))).await, (Ok(()), ms(0)));
}
