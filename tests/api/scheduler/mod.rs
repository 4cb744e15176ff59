mod close;
mod daemons;
mod drain;
mod failures;
mod ignored_options;
mod model;
mod one_key;
mod order;
mod spawn;
mod threads;
mod unique;

use taskwright::{ReportKind, Scheduler, scheduler::Builder};

use crate::support::*;

/// Each report's kind, and the text of its error.
pub type Reports = Log<(ReportKind, String)>;

pub fn reporting(builder: Builder) -> (Scheduler, Reports) {
    let reports = Log::new();
    let log = reports.clone();
    let builder = builder.exception_handler(move |_, report| {
        log.push((report.kind(), report.error().map(ToString::to_string).unwrap_or_default()));
    });
    (builder.build(), reports)
}

fn limited(limit: usize) -> (Scheduler, Reports) {
    reporting(Scheduler::builder().limit(limit))
}

fn failed(code: u32) -> (ReportKind, String) {
    (ReportKind::Failed, Oops::Task(code).to_string())
}

fn overran() -> (ReportKind, String) {
    (ReportKind::CloseTimedOut, String::new())
}

fn counts(scheduler: &Scheduler) -> (usize, usize) {
    (scheduler.active_count(), scheduler.pending_count())
}

fn fail_after(seconds: u64, code: u32) -> impl Future<Output = Outcome> {
    after(secs(seconds), Err(Oops::Task(code)))
}

/// A job that notes `n` when it starts.
fn note(started: &Log<u32>, n: u32) -> impl Future<Output = ()> + use<> {
    let started = started.clone();
    async move { started.push(n) }
}
