//! All that travels with a call and is not its request.
//!
//! It is in a thread-local, in force during `call` and each poll, so it crosses tower layers that
//! know nothing of it. One that moves the call to another task, such as `Buffer`, loses it.

use std::{cell::Cell, mem::ManuallyDrop, sync::Arc};

use pin_project::pin_project;
use tokio::{runtime, time::Instant};

use super::{
    Options, Signal,
    cancel::{AbortFlag, Cancel},
};

/// Each field says how far it reaches. What stops at the base is hidden from the user's future, so
/// an executor that is used inside a task starts clean.
pub(crate) struct Context {
    /// Set by a handle. Stops at the base.
    pub(super) cancel: Cell<Option<Cancel>>,
    /// Is read only together with `cancel`.
    pub(super) abort_flag: Cell<Option<AbortFlag>>,
    /// Stops at the base.
    pub(super) options: Cell<Option<Arc<Options>>>,
    /// Goes up, from a layer to those around it. One in a user's future stops at the base, and
    /// one under `run` or `submit` stops there.
    pub(super) signal: Cell<Signal>,

    /// The earliest deadline. Reaches into the user's future, submitted work, a pool's closure and
    /// a worker process, but not into what outlives its caller.
    pub(crate) deadline: Cell<Option<Instant>>,
    /// When the earliest timeout expires. Reaches all that is polled inside it.
    pub(crate) expiry: Cell<Option<Instant>>,
    /// Whether queued work was held back for `expiry`. Reaches up to the outermost timeout.
    pub(crate) held_back: Cell<bool>,
    /// The id of the job. Reaches all that is polled inside it.
    pub(crate) job: Cell<Option<u64>>,
    /// The id and generation of the inherited span. Reaches all that runs in that span.
    pub(super) lineage: Cell<Option<(u64, u8)>>,
    /// Reaches all that a pool's closure does.
    pub(crate) lent_runtime: Cell<Option<runtime::Id>>,
    /// Whether a future that has just ended paid tokio's budget. Reaches the one around it.
    pub(crate) is_paid: Cell<bool>,
}

impl Context {
    const fn new() -> ManuallyDrop<Self> {
        // Every scope puts back what it found, so nothing is left to drop when the thread exits.
        ManuallyDrop::new(Self {
            signal: Cell::new(Signal::None),
            options: Cell::new(None),
            cancel: Cell::new(None),
            abort_flag: Cell::new(None),
            deadline: Cell::new(None),
            expiry: Cell::new(None),
            held_back: Cell::new(false),
            job: Cell::new(None),
            lineage: Cell::new(None),
            lent_runtime: Cell::new(None),
            is_paid: Cell::new(false),
        })
    }
}

crate::util::per_thread! {
    static CONTEXT: ManuallyDrop<Context> = Context::new();
}

#[inline]
pub(crate) fn with<T>(f: impl FnOnce(&Context) -> T) -> T {
    CONTEXT.with(|context| f(context))
}

/// Keeps `value` in `field` until the guard is dropped.
#[inline]
pub(crate) fn set<V: Default>(field: impl Fn(&Context) -> &Cell<V>, value: V) -> impl Sized {
    struct Restore<V: Default, F: Fn(&Context) -> &Cell<V>>(F, V);

    impl<V: Default, F: Fn(&Context) -> &Cell<V>> Drop for Restore<V, F> {
        #[inline]
        fn drop(&mut self) {
            with(|context| self.0(context).replace(std::mem::take(&mut self.1)));
        }
    }

    let outer = with(|context| field(context).replace(value));
    Restore(field, outer)
}

/// Hides what stops at the base, until the guard is dropped.
#[inline]
pub(crate) fn leave_layers() -> impl Sized {
    (set(|context| &context.cancel, None), set(|context| &context.options, None), Signal::hide())
}

/// A future of the user's, polled outside the layers. It could be any mix of calls, and some mixes
/// would pass a question on while others would not.
#[pin_project]
pub(crate) struct UserFuture<F>(#[pin] pub(crate) F);

impl<F: Future> Future for UserFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(
        self: std::pin::Pin<&mut Self>,
        cx: &mut std::task::Context<'_>,
    ) -> std::task::Poll<F::Output> {
        let _outside = leave_layers();
        self.project().0.poll(cx)
    }
}
