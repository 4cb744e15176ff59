//! What a caller can say about one call.

use std::{fmt, sync::Arc, task::Poll};

use super::{Key, Marks, Mistake, Mistakes, Progress, Refusal, Signal, Verdict, poll_inner};
use crate::util::{Scoped, scoped};

scoped! {
    /// The options of the call that is being made or polled.
    pub(super) CurrentOptions: Option<Arc<Options>> = None;
}

/// A call's key, priority and cost, and whether it may be repeated.
///
/// [`Executor::task`](crate::Executor::task) sets the same for one call. This type is for
/// [`OptionsLayer`](crate::layer::OptionsLayer), which takes them from each request, for a
/// layer's `acquire`, and for a request's extensions under the reqwest middleware.
#[derive(Clone, Default)]
#[must_use]
pub struct Options {
    key: Option<Key>,
    priority: Option<i32>,
    cost: Option<u32>,
    repeats: Option<Repeats>,
    /// Whoever has set the cost, for as long as it is unknown whether a weighted limit lies inside
    /// it. Such a limit settles that here. If a call gets through without it, the cost is a mistake.
    cost_check: Option<Arc<Mistakes>>,
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("key", &self.key)
            .field("priority", &self.priority)
            .field("cost", &self.cost)
            .field("repeats", &self.repeats)
            .finish()
    }
}

/// When a call may be made again. Each variant allows less than the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Repeats {
    /// At any time, even while another attempt runs.
    Always,
    /// After any attempt has ended.
    OneAtATime,
    /// Only after an attempt on which the service did not act.
    IfNothingWasDone,
    /// Only after an attempt that never started, because starting one uses the request up.
    IfNeverStarted,
}

impl Repeats {
    /// The strictest setting that still allows another attempt after one with this signal.
    fn needed_after(signal: Signal) -> Self {
        if signal.refusal().is_some_and(Refusal::is_before_start) {
            Self::IfNeverStarted
        } else if signal.verdict().is_some_and(Verdict::is_safe_to_repeat) {
            Self::IfNothingWasDone
        } else {
            Self::OneAtATime
        }
    }
}

impl Options {
    /// No key, a priority of 0, a cost of 1, and safe to repeat.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says whose call it is, for the layers that were given `per_key`.
    pub fn key(mut self, key: impl Into<Key>) -> Self {
        self.key = Some(key.into());
        self
    }

    /// A higher priority leaves every queue first. It interrupts nothing. Default: 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.priority = Some(priority);
        self
    }

    /// The tokens that each attempt takes from a
    /// [`weighted`](crate::layer::RateLimitLayer::weighted) rate limit. Default: 1.
    pub fn cost(mut self, tokens: u32) -> Self {
        self.cost = Some(tokens);
        self
    }

    /// Says that the call is not safe to repeat, so that no layer makes a second attempt, unless
    /// a [`Verdict`](crate::Verdict) says that the service did nothing, or one of our own limits or
    /// breakers refused the first.
    pub fn once(mut self) -> Self {
        self.repeats = Some(Repeats::IfNothingWasDone);
        self
    }

    /// Says that the call is safe to repeat and to hedge, for the reqwest middleware, which else
    /// goes by its method. It replaces an earlier [`once`](Self::once) on this value, but not one that
    /// `task()` or an outer layer has set.
    pub fn repeatable(mut self) -> Self {
        self.repeats = Some(Repeats::Always);
        self
    }

    /// Fills in what is unset from an HTTP request: its host, its method, and whether it can be cloned.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn or_of_request(
        self,
        key: impl FnOnce() -> Key,
        is_safe: bool,
        is_idempotent: bool,
        has_copy: bool,
    ) -> Self {
        let by_method = match (is_safe, is_idempotent) {
            (true, _) => Repeats::Always,
            (_, true) => Repeats::OneAtATime,
            _ => Repeats::IfNothingWasDone,
        };
        let repeats =
            if has_copy { self.repeats.unwrap_or(by_method) } else { Repeats::IfNeverStarted };
        Self { key: Some(self.key.unwrap_or_else(key)), repeats: Some(repeats), ..self }
    }

    /// Fills in what is unset from `defaults`.
    #[cfg(feature = "reqwest-013")]
    pub(crate) fn or(self, defaults: &Self) -> Self {
        Self {
            key: self.key.or_else(|| defaults.key.clone()),
            priority: self.priority.or(defaults.priority),
            cost: self.cost.or(defaults.cost),
            repeats: self.repeats.or(defaults.repeats),
            cost_check: None,
        }
    }

    #[cfg(feature = "http")]
    pub(crate) fn own_key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    #[cfg(feature = "http")]
    pub(crate) fn priority_or_default(&self) -> i32 {
        self.priority.unwrap_or(0)
    }

    #[cfg(feature = "http")]
    pub(crate) fn cost_or_default(&self) -> u32 {
        self.cost.unwrap_or(1)
    }

    /// Whether another attempt may follow one that ended with `signal`.
    pub(crate) fn may_repeat(&self, signal: Signal) -> bool {
        self.repeats <= Some(Repeats::needed_after(signal))
    }

    /// Fills in what is unset from the current options. Of two rules on repeating, the stricter holds.
    pub(crate) fn or_current(self) -> Self {
        let Some(outer) = current() else { return self };
        Self {
            key: self.key.or_else(|| outer.key.clone()),
            priority: self.priority.or(outer.priority),
            cost: self.cost.or(outer.cost),
            repeats: self.repeats.max(outer.repeats),
            cost_check: self.cost_check.or_else(|| outer.cost_check.clone()),
        }
    }

    /// Whether it has a cost that only a weighted limit would act on.
    #[inline]
    pub(crate) fn has_own_cost(&self) -> bool {
        self.cost.is_some_and(|cost| cost != 1)
    }

    /// Has `mistakes` warned if the cost turns out to be ignored. Once one call has shown whether it
    /// is, later calls carry no check.
    #[inline]
    pub(crate) fn with_cost_check(mut self, mistakes: &Arc<Mistakes>) -> Self {
        if self.has_own_cost() && !mistakes.is_settled(Mistake::UnusedCost) {
            self.cost_check = Some(Arc::clone(mistakes));
        }
        self
    }

    /// The marks of a layer that adds these options to the current ones. With them a layer further
    /// out finds that it has missed something.
    #[inline]
    pub(crate) fn marks(&self) -> Marks {
        let mut marks = Marks::NONE;
        if self.key.is_some() && !has_key() {
            marks = marks | Marks::ADDS_KEY;
        }
        if !self.may_repeat(Signal::NONE) && may_repeat(Signal::NONE) {
            marks = marks | Marks::ADDS_ONCE;
        }
        marks
    }

    #[inline(always)]
    pub(crate) fn into_call_options(self) -> CallOptions {
        let is_plain = self.key.is_none()
            && self.priority.is_none()
            && self.cost.is_none()
            && self.repeats.is_none();
        CallOptions((!is_plain).then(|| Arc::new(self)))
    }
}

/// Options as a future keeps them. Most calls have none.
#[derive(Default)]
pub(crate) struct CallOptions(Option<Arc<Options>>);

impl CallOptions {
    /// Keeps the current options, for a call that is part of a larger stack.
    #[inline]
    pub(crate) fn inherit() -> Self {
        Self(current())
    }

    /// Runs `f` with these options current, and no others.
    #[inline]
    pub(crate) fn enter<T>(&mut self, f: impl FnOnce() -> T) -> T {
        let _options = CurrentOptions::swap_in(&mut self.0);
        f()
    }

    /// As [`enter`](Self::enter), for a poll of the call.
    #[inline]
    pub(crate) fn poll<T>(&mut self, poll: impl FnOnce() -> Poll<T>) -> Progress<T> {
        let progress = self.enter(|| poll_inner(poll));
        // A call that was refused or timed out may not have come as far as the limit.
        if let Some(options) = &self.0
            && let Some(mistakes) = &options.cost_check
            && matches!(progress, Progress::Done(_, signal) if !signal.is_refusal_or_timeout())
        {
            mistakes.warn(Mistake::UnusedCost);
        }
        progress
    }
}

/// Gives `None` if the call has no options.
#[inline]
fn read<T>(f: impl FnOnce(&Arc<Options>) -> T) -> Option<T> {
    let options = CurrentOptions::replace(None)?;
    let output = f(&options);
    CurrentOptions::set(Some(options));
    Some(output)
}

#[inline]
fn current() -> Option<Arc<Options>> {
    read(Arc::clone)
}

#[inline]
pub(crate) fn key() -> Option<Key> {
    read(|options| options.key.clone())?
}

#[inline]
pub(crate) fn has_key() -> bool {
    read(|options| options.key.is_some()).unwrap_or(false)
}

#[inline]
pub(crate) fn priority() -> i32 {
    read(|options| options.priority).flatten().unwrap_or(0)
}

/// Lends `f` the current call's key and cost. It must not ask for the options meanwhile.
#[inline]
pub(crate) fn with_key_and_cost<T>(f: impl FnOnce(Option<&Key>, u32) -> T) -> T {
    CurrentOptions::read(|options| match options {
        Some(options) => f(options.key.as_ref(), options.cost.unwrap_or(1)),
        None => f(None, 1),
    })
}

/// Lets a rate limit show that the current call's cost is not ignored, if it `is_weighted`.
#[inline]
pub(crate) fn confirm_cost_if(is_weighted: impl FnOnce() -> bool) {
    if let Some(Some(mistakes)) = read(|options| options.cost_check.clone())
        && is_weighted()
    {
        mistakes.settle(Mistake::UnusedCost);
    }
}

#[inline]
pub(crate) fn cost() -> u32 {
    read(|options| options.cost).flatten().unwrap_or(1)
}

#[inline]
pub(crate) fn may_repeat(signal: Signal) -> bool {
    read(|options| options.may_repeat(signal)).unwrap_or(true)
}

/// Whether an attempt may begin while another runs.
pub(crate) fn may_overlap() -> bool {
    read(|options| options.repeats <= Some(Repeats::Always)).unwrap_or(true)
}
