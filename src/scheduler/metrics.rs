//! Counts and times a job as it moves.

use std::{mem, sync::Arc};

use super::record::{EndReason, JobMetrics, JobStage, Record};
use crate::{
    Fault, Reason,
    telemetry::{Ending, Failure, GaugeGuard, Kind, MeteredCall, Monitor, Outcome},
    time::Moment,
    util::Mutex,
};

impl JobMetrics {
    /// Returns `None` if the job has neither metrics nor a monitor.
    pub(super) fn new(
        call: MeteredCall,
        monitor: Option<(Arc<Monitor>, Moment)>,
    ) -> Option<Mutex<Self>> {
        if let Some((monitor, _)) = monitor.as_ref().filter(|_| call.is_metered()) {
            monitor.register_series_of(Kind::Scheduler, Moment::now());
        }
        let is_needed = call.is_metered() || monitor.is_some();
        is_needed.then(|| {
            Mutex::new(Self {
                call,
                gauges: Default::default(),
                stage: JobStage::Arriving,
                monitor,
                has_started: false,
            })
        })
    }
}

impl<B: ?Sized> Record<B> {
    fn metrics(&self) -> Option<&Mutex<JobMetrics>> {
        self.extras.as_ref()?.metrics.as_ref()
    }

    pub(super) fn is_metered(&self) -> bool {
        self.metrics().is_some()
    }

    /// Moves the job between the gauges of pending and active jobs.
    ///
    /// Moves are announced outside the scheduler's lock, so they may arrive out of order. The later
    /// stage wins.
    pub(super) fn count_move(&self, stage: JobStage) {
        let Some(metrics) = self.metrics() else { return };
        let series = metrics.lock().call.series();
        // The new gauge is raised, and the old one lowered, outside the lock of the job's metrics.
        let mut gauges = match stage {
            JobStage::Pending => (GaugeGuard::raise(series), GaugeGuard::default()),
            JobStage::Active => (GaugeGuard::default(), GaugeGuard::raise(series)),
            _ => Default::default(),
        };
        let mut metrics = metrics.lock();
        if stage > metrics.stage {
            metrics.stage = stage;
            mem::swap(&mut metrics.gauges, &mut gauges);
        }
    }

    /// Sets the time from which the job's wait is measured, as when it is brought forward.
    pub(super) fn count_as_due(&self, due: Moment) {
        if let Some(mut metrics) = self.metrics().map(Mutex::lock)
            && let Some((_, since)) = &mut metrics.monitor
        {
            *since = due;
        }
    }

    /// Counts a unique job that was merged into a pending one as cancelled, with no wait.
    pub(super) fn count_merged(&self) {
        self.count_as_due(Moment::NEVER);
        self.count_end(EndReason::Cancelled);
    }

    /// Records how long the job waited. Its runner calls this as the job begins to run.
    pub(super) fn count_start(&self) {
        let Some(mut metrics) = self.metrics().map(Mutex::lock) else { return };
        let is_metered = metrics.call.is_metered();
        let now = Moment::now();
        let Some((monitor, since)) = metrics.monitor.as_mut().filter(|_| is_metered) else {
            return;
        };
        let monitor = Arc::clone(monitor);
        let due = mem::replace(since, now);
        metrics.has_started = true;
        drop(metrics);
        monitor.time_job_wait(now.since(due), now);
    }

    pub(super) fn count_refusal(&self, fault: &Fault) {
        let reason = if *fault == Fault::Closed { Reason::Closed } else { Reason::QueueFull };
        self.count(Ending::Error, Outcome::Refused, Some(Failure::Refused(reason)));
    }

    pub(super) fn count_end(&self, reason: EndReason) {
        if self.is_metered() {
            match reason {
                EndReason::Value => self.count(Ending::Value, Outcome::Ok, None),
                EndReason::Cancelled => self.count(Ending::Cancel, Outcome::Cancelled, None),
                EndReason::TimedOut => {
                    self.count(Ending::Error, Outcome::Timeout, Some(Failure::TimedOut))
                }
                EndReason::Failure | EndReason::Refused => {
                    self.count(Ending::Error, Outcome::Error, Some(Failure::Other))
                }
            }
        }
    }

    /// Counts the job's end. It takes the metrics out of the record, so a second call counts
    /// nothing.
    fn count(&self, ending: Ending, outcome: Outcome, failure: Option<Failure>) {
        self.count_move(JobStage::Closed);
        let Some(mut metrics) = self.metrics().map(Mutex::lock) else { return };
        let mut call = mem::replace(&mut metrics.call, MeteredCall::UNMETERED);
        let monitor = metrics.monitor.take();
        let has_started = metrics.has_started;
        drop(metrics);
        if let Some((monitor, since)) = monitor {
            match (failure, Moment::now()) {
                _ if !call.is_metered() => {}
                (Some(Failure::Refused(reason)), now) => {
                    monitor.count_refusal(Kind::Scheduler, reason, now)
                }
                (_, now) if has_started => monitor.time_job(outcome, now.since(since), now),
                (_, now) if now >= since => monitor.time_job_wait(now.since(since), now),
                _ => {}
            }
            monitor.warn_of(failure);
        }
        call.end(ending);
    }
}
