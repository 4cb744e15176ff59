//! A call whose slots outlive it.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project::pin_project;

use crate::{Permit, call::held, util::opaque_debug};

/// The future of [`TaskBuilder::run_holding`](super::TaskBuilder::run_holding).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct Holding<F>(#[pin] pub(super) F);

impl<F: Future<Output = Result<T, E>>, T, E> Future for Holding<F> {
    type Output = Result<(T, Permit), E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let slots = held::Collector::new();
        self.project().0.poll(cx).map_ok(|value| (value, slots.take()))
    }
}

opaque_debug!(Holding<F>);
