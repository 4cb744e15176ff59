//! What an executor consists of, and the `bind` of a pool with state.

use std::{marker::PhantomData, ops::Deref};

use super::{Bind, Executor, Settings, Stack, ThreadState};
use crate::util::opaque_debug;

/// The inside of an [`Executor`]. You never need to name it.
pub struct Parts<S, L> {
    pub(super) stack: Stack<S>,
    pub(super) settings: Settings,
    pub(super) local: PhantomData<fn() -> L>,
}

// A second `bind` on `Executor` itself would make the path `Executor::bind` ambiguous.
impl<S, T, E> Deref for Executor<S, ThreadState<T, E>> {
    type Target = Parts<S, ThreadState<T, E>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<S: Clone, T, E> Parts<S, ThreadState<T, E>> {
    /// For [`thread_pool_with`](Executor::thread_pool_with): an executor whose request is the second
    /// argument of `f`. The first is the thread's state.
    pub fn bind<A, O, F: Fn(&mut T, A) -> O>(&self, f: F) -> Executor<Bind<S, F>> {
        let inner = self.stack.service.clone();
        Executor::new(Bind { inner, f: f.into() }, self.settings.clone())
    }
}

opaque_debug!(Parts<S, L>);
