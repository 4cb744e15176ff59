//! The span that work inherits from the code that started it.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tracing::{Span, dispatcher, span::Entered};

use crate::util::{Scoped, scoped, unwind};

scoped! {
    /// The id and generation of the inherited span. They are visible to all that runs in that span.
    Lineage: Option<(u64, u8)> = None;
}

/// The generation at which work no longer inherits a span.
///
/// A span stays open while its children do. Without a limit, work that opens a span and starts its
/// own successor would keep the whole chain of spans alive, and then close it recursively.
const MAX_GENERATIONS: u8 = 32;

/// An inherited span. If the subscriber panics while entering, leaving or closing it, the panic
/// does not reach the work.
pub(crate) struct TaskSpan {
    span: Span,
    /// How many pieces of work before this one each added spans above it.
    generation: u8,
}

impl TaskSpan {
    #[inline]
    pub(crate) fn inherit() -> Option<Self> {
        let span = unwind::contain("subscriber", Span::current)?;
        let id = span.id()?.into_u64();
        // The chain has only grown if the current span is not the one that was inherited.
        let generation = Lineage::get()
            .map_or(0, |(inherited, generation)| generation + u8::from(inherited != id));
        Some(Self { span, generation }).filter(|_| generation < MAX_GENERATIONS)
    }
}

/// Runs `f` in `span`, if there is one.
#[inline]
pub(crate) fn in_span<T>(span: Option<&TaskSpan>, f: impl FnOnce() -> T) -> T {
    struct Scope<'a>(Option<Entered<'a>>);

    impl Drop for Scope<'_> {
        fn drop(&mut self) {
            unwind::contain("subscriber", || drop(self.0.take()));
        }
    }

    let _scope = span.map(|TaskSpan { span, generation }| {
        let own = span.id().map(|id| (id.into_u64(), *generation));
        let lineage = Lineage::scope(own);
        (Scope(unwind::contain("subscriber", || span.enter())), lineage)
    });
    f()
}

impl Drop for TaskSpan {
    /// Drops the span under its own subscriber. tracing-subscriber closes a span's parent in the
    /// thread's default subscriber, which may be a different one.
    fn drop(&mut self) {
        let span = mem::replace(&mut self.span, Span::none());
        if let Some(own) = span.with_subscriber(|(_, own)| own.clone()) {
            unwind::contain("subscriber", || dispatcher::with_default(&own, || drop(span)));
        }
    }
}

/// A future that is polled and dropped in a span.
#[pin_project(PinnedDrop)]
pub(crate) struct InSpan<F> {
    #[pin]
    future: Option<F>,
    span: Option<TaskSpan>,
}

impl<F> InSpan<F> {
    pub(crate) fn new(future: F, span: Option<TaskSpan>) -> Self {
        Self { future: Some(future), span }
    }
}

impl<F: Future> Future for InSpan<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let future = this.future.as_pin_mut().expect("it is taken only on drop");
        in_span(this.span.as_ref(), || future.poll(cx))
    }
}

#[pin_project::pinned_drop]
impl<F> PinnedDrop for InSpan<F> {
    fn drop(self: Pin<&mut Self>) {
        let mut this = self.project();
        in_span(this.span.as_ref(), || this.future.set(None));
    }
}
