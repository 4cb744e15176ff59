//! Calls a tower service once it is ready, through the very value that said so.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project::pin_project;

use crate::{
    FromFault,
    call::{self, PreStartCheck, Refusal, RequestFor},
    util::{Rare, coop, polled_after_completion},
};

/// A layer such as load-shed would take a spent budget for a service that is not ready.
#[inline]
fn poll_ready<S, R: RequestFor<S>>(
    service: &mut S,
    cx: &mut Context<'_>,
) -> Poll<Result<(), R::Error>> {
    coop::without_budget(cx, |cx| R::poll_ready(service, cx))
}

/// Leaves a clone in its place. The used one may hold a place in a queue, as under load-shed, which
/// would keep a clone from ever being ready.
fn take_used<S: Clone>(service: &mut S) -> S {
    let fresh = service.clone();
    mem::replace(service, fresh)
}

/// The service's future and error are parameters, not projections: rustc cannot always prove a
/// projection `Send` inside `tokio::spawn` ("implementation is not general enough").
#[pin_project(project = DispatchProj)]
pub(crate) enum Dispatch<S, R, F, E> {
    Called(#[pin] F),
    /// Empty once it is done.
    Uncalled(Rare<Uncalled<S, R, E>>),
}

pub(crate) enum Uncalled<S, R, E> {
    /// With a check once the service has made it wait.
    Waiting(S, R, Option<PreStartCheck>),
    Failed(E),
    Refused(Refusal),
}

impl<S, R, F, E> Dispatch<S, R, F, E> {
    pub(crate) const DONE: Self = Self::Uncalled(Rare::NONE);

    fn uncalled(why: Uncalled<S, R, E>) -> Self {
        Self::Uncalled(Some(why).into())
    }

    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self::uncalled(Uncalled::Refused(refusal))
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
    /// If not, the value that began to wait goes with this call and a clone takes its place.
    #[inline]
    pub(crate) fn now(service: &mut S, request: R) -> Self
    where
        S: Clone,
    {
        match poll_ready::<S, R>(service, &mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(())) => Self::Called(request.send_to(service)),
            not_ready => {
                let used = take_used(service);
                match not_ready {
                    Poll::Ready(Err(error)) => Self::failed(error),
                    _ => {
                        Self::uncalled(Uncalled::Waiting(used, request, Some(PreStartCheck::new())))
                    }
                }
            }
        }
    }

    /// Asks `service` at the first poll.
    pub(crate) fn lazy(service: S, request: R) -> Self {
        Self::uncalled(Uncalled::Waiting(service, request, None))
    }

    #[inline(never)]
    fn poll_call(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), E>> {
        let DispatchProj::Uncalled(uncalled) = self.as_mut().project() else {
            return Poll::Ready(Ok(()));
        };
        let readiness = match &mut **uncalled {
            Some(Uncalled::Waiting(service, _, pre_start_check)) => {
                let Poll::Ready(readiness) = poll_ready::<S, R>(service, cx) else {
                    pre_start_check.get_or_insert_with(PreStartCheck::new);
                    return Poll::Pending;
                };
                match pre_start_check {
                    Some(check) if readiness.is_ok() => {
                        ready!(check.poll(cx)).map_err(Refusal::into_error)
                    }
                    _ => readiness,
                }
            }
            _ => Ok(()),
        };
        Poll::Ready(match uncalled.take().unwrap_or_else(|| polled_after_completion()) {
            Uncalled::Waiting(..) if call::deadline_has_passed() => {
                Err(Refusal::too_late().into_error())
            }
            Uncalled::Waiting(mut service, request, _) => {
                readiness.map(|()| self.set(Self::Called(request.send_to(&mut service))))
            }
            Uncalled::Failed(error) => Err(error),
            Uncalled::Refused(refusal) => Err(refusal.into_error()),
        })
    }
}

impl<S, R, F, T, E> Future for Dispatch<S, R, F, E>
where
    R: RequestFor<S, Future = F, Error = E>,
    E: FromFault,
    F: Future<Output = Result<T, E>>,
{
    type Output = Result<T, E>;

    #[inline]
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
    /// Only then may it hold a place further in.
    is_used: bool,
}

impl<S> BehindQueue<S> {
    pub(crate) fn new(service: S) -> Self {
        Self { service, is_used: true }
    }
}

impl<S: Clone> BehindQueue<S> {
    /// For a call that need not wait.
    #[inline(always)]
    pub(crate) fn now<R, F, E>(&mut self, request: R) -> Dispatch<S, R, F, E>
    where
        R: RequestFor<S, Future = F, Error = E>,
        E: FromFault,
    {
        self.is_used = true;
        Dispatch::now(&mut self.service, request)
    }

    /// For a call that waits. Neither it nor the layer may keep a place further in meanwhile.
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
