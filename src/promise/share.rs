//! One promise with many readers.
//!
//! `futures::future::Shared` is not used, because it names its output in its fields, which rustc
//! cannot always prove `Send` inside `tokio::spawn`, and it wakes readers under its lock.
//!
//! Invariants:
//! 1. At most one reader polls the work at a time. It takes the work out of its mutex to do so.
//! 2. The work is polled with a waker that wakes every reader, so any reader may be dropped.
//! 3. A reader registers its waker before it tries to poll, so it cannot miss the outcome.

use std::{
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll, Wake, Waker},
};

use crate::{
    Fault,
    call::{boundary, budget},
    util::{Mutex, WakerId, Wakers, opaque_debug, unwind, wake},
};

/// The future of [`Promise::share`](super::Promise::share).
#[must_use = "futures do nothing unless polled"]
pub struct Share<A, T, E> {
    shared: Arc<SharedPromise<A, T, E>>,
    waker_id: WakerId,
}

struct SharedPromise<A, T, E> {
    /// The promise. This is `None` while a reader polls it, and once it has ended.
    work: Mutex<Option<Pin<Box<A>>>>,
    /// The promise's outcome, or the fault of its panic.
    outcome: OnceLock<Result<Result<T, E>, Fault>>,
    readers: Arc<Readers>,
}

/// The waker that the work is polled with.
struct Readers(Mutex<ReaderWakers>);

#[derive(Default)]
struct ReaderWakers {
    wakers: Wakers,
    /// Counts wake-ups, so that a reader can tell whether there was one during its poll.
    times_woken: u64,
}

impl Wake for Readers {
    fn wake(self: Arc<Self>) {
        let mut waiting = self.0.lock();
        waiting.times_woken += 1;
        let wakers = waiting.wakers.take_all();
        drop(waiting);
        for waker in wakers {
            wake(Some(waker));
        }
    }
}

impl<A, T, E> Share<A, T, E> {
    pub(super) fn new(work: A) -> Self {
        let shared = Arc::new(SharedPromise {
            work: Mutex::new(Some(Box::pin(work))),
            outcome: OnceLock::new(),
            readers: Arc::new(Readers(Mutex::new(ReaderWakers::default()))),
        });
        Self { shared, waker_id: WakerId::NONE }
    }

    /// Stores this reader's waker, and returns the number of wake-ups so far.
    fn register(&mut self, cx: &Context<'_>) -> u64 {
        let mut waker = Some(cx.waker().clone());
        let mut waiting = self.shared.readers.0.lock();
        waiting.wakers.swap(&mut self.waker_id, &mut waker);
        waiting.times_woken
    }
}

impl<A: Future<Output = Result<T, E>>, T, E> SharedPromise<A, T, E> {
    /// Polls the work once, unless another reader is polling it. `times_woken` is from `register`.
    fn drive(&self, times_woken: u64) {
        let Some(mut work) = self.work.lock().take() else { return };
        let waker = Waker::from(Arc::clone(&self.readers));
        let poll = || work.as_mut().poll(&mut Context::from_waker(&waker));
        // One reader's `Handle::cancel`, timeout or deadline must not reach work that others wait for.
        let _boundary = boundary!(Share);
        let outcome = match unwind::catch(poll) {
            Ok(Poll::Ready(outcome)) => Ok(outcome),
            Err(panicked) => Err(panicked),
            Ok(Poll::Pending) => {
                *self.work.lock() = Some(work);
                // Readers that were woken during this poll found nothing to poll, so they are woken
                // again now that the work is back.
                if self.readers.0.lock().times_woken != times_woken {
                    waker.wake();
                }
                return;
            }
        };
        unwind::discard(work);
        self.outcome.get_or_init(|| outcome);
        waker.wake();
    }
}

impl<A: Future<Output = Result<T, E>>, T: Clone, E: Clone> Future for Share<A, T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::poll(cx.waker(), || {
            if self.shared.outcome.get().is_none() {
                let times_woken = self.register(cx);
                self.shared.drive(times_woken);
            }
            match self.shared.outcome.get() {
                None => Poll::Pending,
                Some(Ok(outcome)) => Poll::Ready(outcome.clone()),
                Some(Err(panicked)) => panic!("a shared promise {panicked}"),
            }
        })
    }
}

impl<A, T, E> Clone for Share<A, T, E> {
    fn clone(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), waker_id: WakerId::NONE }
    }
}

impl<A, T, E> Drop for Share<A, T, E> {
    fn drop(&mut self) {
        if self.waker_id != WakerId::NONE {
            let _waker = self.shared.readers.0.lock().wakers.leave(self.waker_id);
        }
    }
}

opaque_debug!(Share<A, T, E>);
