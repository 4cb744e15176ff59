//! Calls a tower service once it is ready, through the very value that said so.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project::pin_project;

use crate::{
    FromFault,
    call::{self, PreStartCheck, Progress, Refusal, RequestFor, Signal},
    util::{Rare, coop, polled_after_completion},
};

/// Asks without tokio's budget, because a layer such as load-shed would take a spent budget for a
/// service that is not ready.
#[inline]
fn poll_ready<S, R: RequestFor<S>>(
    service: &mut S,
    cx: &mut Context<'_>,
) -> Poll<Result<(), R::Error>> {
    coop::without_budget(cx, |cx| R::poll_ready(service, cx))
}

/// Takes a service that has been asked for readiness, and leaves a clone in its place. The used one
/// may hold a place in a queue, as under load-shed, which would keep any clone from being ready.
fn take_used<S: Clone>(service: &mut S) -> S {
    let fresh = service.clone();
    mem::replace(service, fresh)
}

/// A call to an inner service, which may have to wait for that service's readiness first.
///
/// The service's future and error are parameters, not projections: rustc cannot always prove a
/// projection `Send` inside `tokio::spawn` ("implementation is not general enough").
#[pin_project(project = DispatchProj)]
pub(crate) enum Dispatch<S, R, F, E> {
    Called(#[pin] F),
    /// This is empty once its error has been given. `Rare` keeps its drop out of the code of every other call.
    Uncalled(Rare<Uncalled<S, R, E>>),
    Done,
}

pub(crate) enum Uncalled<S, R, E> {
    /// The service has yet to be ready. There is a check once it has made the call wait.
    Waiting(S, R, Option<PreStartCheck>),
    /// `poll_ready` gave this error.
    Failed(E),
    Refused(Refusal),
}

impl<S, R, F, E> Dispatch<S, R, F, E> {
    fn uncalled(why: Uncalled<S, R, E>) -> Self {
        Self::Uncalled(Some(why).into())
    }

    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self::uncalled(Uncalled::Refused(refusal))
    }

    /// Ends a call that was made with [`refused`](Self::refused).
    #[cold]
    pub(crate) fn take_refusal(mut self: Pin<&mut Self>) -> Refusal {
        let Self::Uncalled(uncalled) = &*self else { polled_after_completion() };
        let Some(Uncalled::Refused(refusal)) = **uncalled else { polled_after_completion() };
        self.set(Self::Done);
        refusal
    }

    pub(crate) fn failed(error: E) -> Self {
        Self::uncalled(Uncalled::Failed(error))
    }
}

impl<S, R, F, E> Dispatch<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    E: FromFault,
{
    /// Calls `service` on the spot if it is ready, so that calls keep their order further in.
    #[inline(always)]
    pub(crate) fn now(service: &mut S, request: R) -> Self
    where
        S: Clone,
    {
        match poll_ready::<S, R>(service, &mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(())) => Self::Called(request.send_to(service)),
            Poll::Ready(Err(error)) => {
                drop(take_used(service));
                Self::failed(error)
            }
            // The value that began to wait goes with this call, and a clone takes its place.
            Poll::Pending => {
                let check = Some(PreStartCheck::new());
                Self::uncalled(Uncalled::Waiting(take_used(service), request, check))
            }
        }
    }

    /// Asks `service` at the first poll.
    pub(crate) fn lazy(service: S, request: R) -> Self {
        Self::uncalled(Uncalled::Waiting(service, request, None))
    }

    /// Makes the call if it can be made now. Otherwise it reports why not.
    #[inline(never)]
    fn poll_call(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), E>> {
        let DispatchProj::Uncalled(uncalled) = self.as_mut().project() else {
            polled_after_completion()
        };
        let ready = match &mut **uncalled {
            Some(Uncalled::Waiting(service, _, pre_start_check)) => {
                let Poll::Ready(ready) = poll_start::<S, R, E>(service, pre_start_check, cx) else {
                    return Progress::Running.report();
                };
                ready
            }
            _ => Ok(()),
        };
        let uncalled = uncalled.take().unwrap_or_else(|| polled_after_completion());
        // A failure at the end of the wait takes the place of the waiting call, which is dropped.
        match ready.err().unwrap_or(uncalled) {
            Uncalled::Waiting(mut service, request, _) => {
                self.set(Self::Called(request.send_to(&mut service)));
                Poll::Ready(Ok(()))
            }
            Uncalled::Failed(error) => Progress::Done(Err(error), Signal::NONE).report(),
            Uncalled::Refused(refusal) => Progress::refused(refusal).report(),
        }
    }
}

/// Waits until `service` can be called. If the call is not to be made, the error says why.
fn poll_start<S, R: RequestFor<S, Error = E>, E>(
    service: &mut S,
    pre_start_check: &mut Option<PreStartCheck>,
    cx: &mut Context<'_>,
) -> Poll<Result<(), Uncalled<S, R, E>>> {
    let Poll::Ready(readiness) = poll_ready::<S, R>(service, cx) else {
        pre_start_check.get_or_insert_with(PreStartCheck::new);
        return Poll::Pending;
    };
    let checked = match pre_start_check {
        Some(check) if readiness.is_ok() => ready!(check.poll(cx)),
        _ => Ok(()),
    };
    checked.and_then(|()| call::check_deadline()).map_err(Uncalled::Refused)?;
    Poll::Ready(readiness.map_err(Uncalled::Failed))
}

impl<S, R, F, T, E> Future for Dispatch<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    E: FromFault,
    F: Future<Output = Result<T, E>>,
{
    type Output = Result<T, E>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if !matches!(*self, Self::Called(_)) {
            ready!(self.as_mut().poll_call(cx))?;
        }
        match self.project() {
            DispatchProj::Called(future) => future.poll(cx),
            _ => unreachable!("the call has been made"),
        }
    }
}

/// The service inside a layer that has a queue.
#[derive(Clone)]
pub(crate) struct BehindQueue<S> {
    service: S,
    /// Whether it has been asked for readiness. Only then may it hold a place further in.
    is_used: bool,
}

impl<S> BehindQueue<S> {
    pub(crate) fn new(service: S) -> Self {
        Self { service, is_used: true }
    }
}

impl<S: Clone> BehindQueue<S> {
    /// Dispatches a call that need not wait.
    #[inline(always)]
    pub(crate) fn now<R, F, E>(&mut self, request: R) -> Dispatch<S, R, F, E>
    where
        R: RequestFor<S, Future = F, Error = E>,
        E: FromFault,
    {
        self.is_used = true;
        Dispatch::now(&mut self.service, request)
    }

    /// Keeps a call that has to wait. Neither it nor the layer may keep a place further in meanwhile.
    pub(crate) fn later<R, F, E>(&mut self, request: R) -> Dispatch<S, R, F, E>
    where
        R: RequestFor<S, Future = F, Error = E>,
        E: FromFault,
    {
        if mem::take(&mut self.is_used) {
            drop(take_used(&mut self.service));
        }
        Dispatch::lazy(self.service.clone(), request)
    }
}
