//! What each thread of a pool keeps from one closure to the next.

use std::{
    future::{Ready, ready},
    sync::Arc,
};

use crate::{
    executor::{
        BlockingTask, BoundCall,
        task::{IsResult, Seal},
    },
    util::{opaque_debug, runtime, unwind},
};

/// A thread's own data: `()`, or a [`ThreadState`].
pub(super) trait Local: 'static {
    /// Whether an idle thread may end.
    const RETIRES: bool;

    /// Drops the data. This is called after a closure has panicked, and before the thread ends.
    fn clear(&mut self);
}

impl Local for () {
    const RETIRES: bool = true;

    fn clear(&mut self) {}
}

/// In the type of an [`Executor::thread_pool_with`](crate::Executor::thread_pool_with), says that
/// each thread has a `T`, and that making one can fail with `E`.
pub struct ThreadState<T, E> {
    pub(super) make: Arc<dyn Fn() -> Result<T, E> + Send + Sync>,
    /// The state, and the runtime in which it was made, which its destructor may expect to be in.
    /// It is `None` until a closure first needs it.
    pub(super) state: Option<(T, tokio::runtime::Handle)>,
}

impl<T: 'static, E: 'static> Local for ThreadState<T, E> {
    const RETIRES: bool = false;

    fn clear(&mut self) {
        if let Some((state, runtime_handle)) = self.state.take() {
            runtime::enter_borrowed(&runtime_handle, || unwind::discard(state));
        }
    }
}

/// A request for [`Executor::thread_pool_with`](crate::Executor::thread_pool_with): a closure that
/// takes the state and returns a `Result`, or a call of a bound function that does.
///
/// This trait is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a task for a pool whose threads each have a `{T}`",
    label = "expected a plain closure that takes the state and returns a `Result`",
    note = "write `|state: &mut {T}| Ok(value)`, with the type"
)]
pub trait StatefulTask<T> {
    /// The task's outcome.
    type Output;

    #[doc(hidden)]
    fn run(self, state: &mut T, seal: Seal) -> Self::Output;
}

#[diagnostic::do_not_recommend]
impl<T, F: FnOnce(&mut T) -> O, O: IsResult> StatefulTask<T> for F {
    type Output = O;

    fn run(self, state: &mut T, _: Seal) -> O {
        self(state)
    }
}

#[diagnostic::do_not_recommend]
impl<T, F: Fn(&mut T, A) -> O, A, O: IsResult> StatefulTask<T> for BoundCall<F, A> {
    type Output = O;

    fn run(self, state: &mut T, _: Seal) -> O {
        (self.f)(state, self.argument)
    }
}

/// A request for a thread whose own data is `L`.
pub(super) trait RunsOn<L> {
    type Future;

    fn run_on(self, local: &mut L) -> Self::Future;
}

impl<R: BlockingTask> RunsOn<()> for R {
    type Future = R::Future;

    fn run_on(self, (): &mut ()) -> R::Future {
        self.start(Seal(()))
    }
}

impl<R, T, MakeError, U, E> RunsOn<ThreadState<T, MakeError>> for R
where
    R: StatefulTask<T, Output = Result<U, E>>,
    E: From<MakeError>,
{
    type Future = Ready<Result<U, E>>;

    fn run_on(self, local: &mut ThreadState<T, MakeError>) -> Self::Future {
        let make = || (local.make)().map(|state| (state, tokio::runtime::Handle::current()));
        ready(match local.state.take().map_or_else(make, Ok) {
            Ok(state) => self.run(&mut local.state.insert(state).0, Seal(())),
            Err(error) => Err(error.into()),
        })
    }
}

opaque_debug!(ThreadState<T, E>);
