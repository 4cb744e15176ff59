//! The tokio task that runs a job, and then each job that takes over its slot.

use std::{
    cell::Cell,
    future::poll_fn,
    mem,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use tokio::task::coop;

use super::{
    ending::Exit,
    record::{Place, Record, Verdict},
};
use crate::{sync::per_thread, time::Timer, unwind};

per_thread! {
    static CURRENT_JOB: Cell<Option<u64>> = Cell::new(None);
}

/// The id of the job whose code is calling.
pub(super) fn current_job() -> Option<u64> {
    CURRENT_JOB.with(Cell::get)
}

pub(super) fn launch(job: &Arc<Record>) {
    job.runtime.spawn(Runner(Some(Arc::clone(job))).run());
}

struct Runner(Option<Arc<Record>>);

impl Runner {
    async fn run(mut self) {
        while let Some(job) = &self.0 {
            let exit = run_job(job).await;
            self.0 = match job.finish(exit) {
                Some(next) if next.runtime.id() != job.runtime.id() => {
                    launch(&next);
                    None
                }
                next => next,
            };
            if self.0.is_some() {
                // Jobs that never wait must not keep the thread from other tasks.
                coop::consume_budget().await;
            }
        }
    }
}

impl Drop for Runner {
    /// The runtime is shutting down, so its pending jobs will never run either.
    fn drop(&mut self) {
        let Some(job) = self.0.take() else { return };
        let stranded = |other: &&Arc<Record>| other.runtime.id() == job.runtime.id();
        let stranded: Vec<_> =
            job.scheduler.lock().pending.iter().filter(stranded).cloned().collect();
        for other in stranded {
            other.close(Verdict::Cancelled, job.scheduler.close_timeout(), false);
        }
        job.finish(Exit::Stopped).inspect(launch);
    }
}

async fn run_job(job: &Arc<Record>) -> Exit {
    let mut work = job.body.start();
    let timeout = job.extras.as_ref().and_then(|extras| extras.timeout);
    let mut exit = None;
    if let Some(timeout) = timeout {
        let mut timer = pin!(Timer::after(timeout));
        exit = poll_fn(|cx| timer.as_mut().poll_race(cx, |cx| poll_job(job, &mut work, cx))).await;
        if exit.is_none() {
            let (executor, id) = (job.scheduler.name(), job.id);
            job.in_span(|| tracing::debug!(executor, job = id, ?timeout, "timed out"));
            job.close(Verdict::TimedOut, job.scheduler.close_timeout(), false);
        }
    }
    let exit = match exit {
        Some(exit) => exit,
        None => poll_fn(|cx| poll_job(job, &mut work, cx)).await,
    };
    guarded(job, || drop(work)).map_or(Exit::Failure, |()| exit)
}

fn poll_job(job: &Record, work: &mut BoxFuture<'_, bool>, cx: &mut Context<'_>) -> Poll<Exit> {
    let mut waker = Some(cx.waker().clone());
    let mut life = job.life.lock();
    let may_clean_up = job.stop_token().is_some();
    if life.place == Place::Closed || (life.closing.is_some() && !may_clean_up) {
        return Poll::Ready(Exit::Stopped);
    }
    mem::swap(&mut life.runner, &mut waker);
    drop(life);
    let polled = guarded(job, || work.as_mut().poll(cx)).unwrap_or(Poll::Ready(false));
    polled.map(|succeeded| if succeeded { Exit::Value } else { Exit::Failure })
}

/// Runs a job's own code: in its span, and with a panic as its outcome.
#[inline]
fn guarded<T>(job: &Record, f: impl FnOnce() -> T) -> Option<T> {
    let outer = CURRENT_JOB.with(|current| current.replace(Some(job.id)));
    let output = job.in_span(|| unwind::catch(f));
    CURRENT_JOB.with(|current| current.set(outer));
    output.map_err(|panicked| unwind::contain("drop", || job.body.store_fault(panicked))).ok()
}
