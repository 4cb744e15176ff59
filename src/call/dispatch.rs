//! Calls a tower service once it is ready, through the very value that said so.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project::pin_project;

use crate::{
    FromFault,
    call::{self, LastCheck, Refusal, RequestFor},
    util::{coop, polled_after_completion},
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
#[pin_project(project = DispatchProj, project_replace = DispatchOwned)]
pub(crate) enum Dispatch<S, R, F, E> {
    /// With a check once the service has made it wait.
    Waiting(S, R, Option<LastCheck>),
    Called(#[pin] F),
    Failed(E),
    Refused(Refusal),
    Done,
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
                    Poll::Ready(Err(error)) => Self::Failed(error),
                    _ => Self::Waiting(used, request, Some(LastCheck::new())),
                }
            }
        }
    }

    /// Asks `service` at the first poll.
    pub(crate) fn lazy(service: S, request: R) -> Self {
        Self::Waiting(service, request, None)
    }

    /// For a call that has to wait in our own queue first.
    pub(crate) fn later(service: &mut S, request: R) -> Self
    where
        S: Clone,
    {
        // Neither the waiting call nor the layer may keep a place further in.
        drop(take_used(service));
        Self::lazy(service.clone(), request)
    }

    fn poll_call(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), E>> {
        let readiness = match self.as_mut().project() {
            DispatchProj::Waiting(service, _, last_check) => {
                let Poll::Ready(readiness) = poll_ready::<S, R>(service, cx) else {
                    last_check.get_or_insert_with(LastCheck::new);
                    return Poll::Pending;
                };
                match last_check {
                    Some(check) if readiness.is_ok() => {
                        ready!(check.poll(cx)).map_err(Refusal::into_error)
                    }
                    _ => readiness,
                }
            }
            _ => Ok(()),
        };
        Poll::Ready(match self.as_mut().project_replace(Self::Done) {
            DispatchOwned::Waiting(..) if call::deadline_has_passed() => {
                Err(Refusal::too_late().into_error())
            }
            DispatchOwned::Waiting(mut service, request, _) => {
                readiness.map(|()| self.set(Self::Called(request.send_to(&mut service))))
            }
            DispatchOwned::Failed(error) => Err(error),
            DispatchOwned::Refused(refusal) => Err(refusal.into_error()),
            _ => polled_after_completion(),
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
