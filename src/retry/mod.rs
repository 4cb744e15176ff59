//! Retry policies, and the one loop that serves the retry layer and `promise::retry`.

mod backoff;
mod budget;
mod policy;
mod retries;

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project::pin_project;

pub(crate) use self::policy::Hint;
pub use self::{backoff::Backoff, budget::RetryBudget, policy::RetryPolicy, retries::Retries};
use crate::{
    admission::RegisteredWaiter,
    call::{
        self, Marks, PreStartCheck, Progress, Role, Signal,
        cancel::{self, CancelRequest},
        held, options, poll_inner,
    },
    deadline,
    telemetry::{GaugeGuard, MeteredCall, Metric, MonitoredCall, Stopwatch},
    time::{Moment, ReusedTimer, Timer},
    util::{Rare, emit, polled_after_completion, unwind},
};

/// Whether the current call can make another attempt after `wait`. `last` is the signal of the
/// attempt before.
pub(crate) fn may_retry_after(wait: Duration, last: Signal) -> bool {
    // tokio rounds a sleep up to the millisecond.
    let fits = |left| wait.saturating_add(Duration::from_millis(1)) <= left;
    cancel::request() == CancelRequest::NotAsked
        && options::may_repeat(last)
        && deadline::remaining().is_none_or(fits)
}

fn missed_deadline(signal: Signal) -> Option<Moment> {
    signal.refusal()?.missed_deadline()
}

/// Whether `signal` says that an attempt could not start before the current deadline. If it only
/// missed a deadline further in, there is time for another attempt.
#[cold]
fn missed_current_deadline(signal: Signal) -> bool {
    let Some(missed) = missed_deadline(signal) else { return false };
    !Marks::HAD_EARLIER_DEADLINE.is_inside()
        && call::current_deadline().is_some_and(|current| missed >= current.into())
}

/// What the loop needs from its user.
pub(crate) trait Attempts<F: Future> {
    fn start(&mut self) -> F;

    fn retry_after(&self, attempt: u32, outcome: &F::Output, hint: Hint) -> Option<Duration>;

    /// Takes the outcome of an attempt that another will follow.
    fn set_aside(&mut self, _outcome: F::Output, _: Signal) {}

    /// Gives the call's result when its last attempt, which has this outcome, came too late to start.
    fn when_too_late(&mut self, outcome: F::Output, signal: Signal) -> (F::Output, Signal) {
        (outcome, signal)
    }

    /// Makes the call visible in snapshots for as long as it backs off.
    fn register_waiter(&self) -> Option<RegisteredWaiter> {
        None
    }

    /// The `executor` field of the loop's events.
    fn name(&self) -> &str;
}

#[pin_project]
pub(crate) struct RetryLoop<A, F> {
    /// `None` once the loop has ended, so that nothing holds the request any longer.
    attempts: Option<A>,
    /// How many attempts have been started.
    made: u32,
    /// Whether the current attempt has been pending anywhere but in one of our queues.
    has_run: bool,
    pre_start_check: PreStartCheck,
    #[pin]
    step: Step<F>,
}

#[pin_project(project = StepProj)]
enum Step<F> {
    Running(#[pin] F),
    /// The wait is gone once the timer has ended.
    BackingOff(Rare<BackOffWait>),
    /// The next attempt may start, unless the loop has ended.
    Due,
}

/// The timer of a back-off, and the guards that show the wait in metrics and snapshots.
struct BackOffWait {
    timer: ReusedTimer,
    _gauge: GaugeGuard,
    _stopwatch: Stopwatch,
    _waiter: Option<RegisteredWaiter>,
}

impl<A, F> RetryLoop<A, F> {
    /// Starts the first attempt when it is polled.
    pub(crate) fn lazy(attempts: A) -> Self {
        Self {
            attempts: Some(attempts),
            made: 0,
            has_run: false,
            pre_start_check: PreStartCheck::default(),
            step: Step::Due,
        }
    }

    /// Takes over from a first attempt that has been started.
    #[inline]
    pub(crate) fn begun(attempts: A, first: F) -> Self {
        Self {
            attempts: Some(attempts),
            made: 1,
            has_run: false,
            pre_start_check: PreStartCheck::default(),
            step: Step::Running(first),
        }
    }

    /// The loop's user, if no attempt is running and the loop has not ended.
    #[inline]
    pub(crate) fn between_attempts(&self) -> Option<&A> {
        self.attempts.as_ref().filter(|_| !matches!(self.step, Step::Running(_)))
    }

    #[inline]
    pub(crate) fn end(self: Pin<&mut Self>) {
        let mut this = self.project();
        this.step.set(Step::Due);
        *this.attempts = None;
    }
}

impl<A: Attempts<F>, F: Future> RetryLoop<A, F> {
    #[inline]
    pub(crate) fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        call: &MeteredCall,
    ) -> Progress<F::Output> {
        if !matches!(self.step, Step::Running(_)) && self.as_mut().poll_start(cx, call).is_pending()
        {
            return Progress::Running;
        }
        let this = self.as_mut().project();
        let (Some(attempts), StepProj::Running(future)) = (this.attempts, this.step.project())
        else {
            polled_after_completion()
        };
        let _role = (*this.made > 1).then(|| Role::RETRIES.enter());
        let (outcome, signal) = match poll_inner(|| future.poll(cx)) {
            Progress::Done(outcome, signal) => (outcome, signal),
            Progress::Queued => return Progress::Queued,
            Progress::Running => {
                *this.has_run = true;
                return Progress::Running;
            }
        };

        let mut delay = None;
        if !(signal.is_refusal() && missed_current_deadline(signal)) {
            unwind::contain("retry policy", || {
                delay = attempts.retry_after(*this.made, &outcome, Hint(signal));
            });
        }
        if delay.is_some() || signal.is_refusal() {
            return self.retry_or_end(cx, call, outcome, signal, delay);
        }
        self.end();
        Progress::Done(outcome, signal)
    }

    /// Deals with an attempt that was refused, or after which the policy asks for a `delay`.
    #[cold]
    fn retry_or_end(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        call: &MeteredCall,
        outcome: F::Output,
        signal: Signal,
        delay: Option<Duration>,
    ) -> Progress<F::Output> {
        // A refusal that comes out of the service is that of a side call, which the service may have
        // made after its own work. So it is no proof that the request was never sent.
        let may_have_acted = self.has_run || Marks::REACHED_SERVICE.is_inside();
        let proof = if may_have_acted && signal.is_refusal() { Signal::NONE } else { signal };

        let Some(attempts) = self.as_mut().project().attempts else { polled_after_completion() };
        let was_too_late = missed_deadline(signal).is_some();
        if let Some(delay) = delay
            && may_retry_after(delay, proof)
        {
            // An attempt that never started must not take the place of the last real error.
            if was_too_late {
                drop(outcome);
            } else {
                attempts.set_aside(outcome, signal);
            }
            self.back_off(cx, call, delay);
            return Progress::Running;
        }
        let (outcome, signal) =
            if was_too_late { attempts.when_too_late(outcome, signal) } else { (outcome, signal) };
        self.end();
        Progress::Done(outcome, signal)
    }

    /// Begins the wait before the next attempt. That attempt starts in a later poll even if there is
    /// no delay, so a retry always yields.
    fn back_off(self: Pin<&mut Self>, cx: &mut Context<'_>, call: &MeteredCall, delay: Duration) {
        let mut this = self.project();
        let Some(attempts) = this.attempts else { polled_after_completion() };
        let key = options::key().map(tracing::field::display);
        emit!(debug, executor = attempts.name(), key, attempt = *this.made, ?delay, "retrying");
        held::free();
        MonitoredCall::note_retry();
        let mut timer = ReusedTimer::after(delay);
        if delay.is_zero() || Pin::new(&mut timer).poll(cx).is_ready() {
            this.step.set(Step::Due);
            cx.waker().wake_by_ref();
            return;
        }
        let wait = BackOffWait {
            timer,
            _gauge: call.waiting(),
            _stopwatch: call.stopwatch(),
            _waiter: attempts.register_waiter(),
        };
        this.step.set(Step::BackingOff(Some(wait).into()));
    }

    /// Waits out the back-off, and starts an attempt.
    #[inline(never)]
    fn poll_start(self: Pin<&mut Self>, cx: &mut Context<'_>, call: &MeteredCall) -> Poll<()> {
        let mut this = self.project();
        let Some(attempts) = this.attempts else { polled_after_completion() };
        if let StepProj::BackingOff(wait) = this.step.as_mut().project()
            && let Some(BackOffWait { timer, .. }) = &mut **wait
        {
            ready!(Pin::new(&mut *timer).poll(cx));
            Pin::new(timer).stop();
            **wait = None;
        }
        // A refusal can be ignored here, because the attempt itself will find that it is too late.
        let _ = ready!(this.pre_start_check.poll(cx));
        *this.made = this.made.saturating_add(1);
        if *this.made > 1 {
            call.add(Metric::RetryTotal, 1.0);
        }
        *this.has_run = false;
        this.step.set(Step::Running(attempts.start()));
        Poll::Ready(())
    }
}
