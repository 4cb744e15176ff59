//! The response to a request that ended with a fault.

use std::time::Duration;

use http::{Response, StatusCode, header::RETRY_AFTER};

use crate::{Fault, Unset, call::Refusal, http::HeldBody};

/// `Fn(Fault, Response<()>) -> Response<B>`, or [`Unset`].
#[diagnostic::on_unimplemented(
    message = "the function given to `on_fault` must give a `Response<{B}>`, as the service does"
)]
pub trait Answers<B> {
    fn answer(&self, fault: Fault, head: Response<()>) -> Response<Option<B>>;
}

impl<B> Answers<B> for Unset {
    fn answer(&self, _: Fault, head: Response<()>) -> Response<Option<B>> {
        head.map(|()| None)
    }
}

impl<B, F: Fn(Fault, Response<()>) -> Response<B>> Answers<B> for F {
    fn answer(&self, fault: Fault, head: Response<()>) -> Response<Option<B>> {
        self(fault, head).map(Some)
    }
}

/// Returns the status for a fault, with `Retry-After` if the wait is known. If a layer has refused
/// the request, the head has the [`Refused`](crate::Refused) among its extensions.
pub(super) fn head_for(fault: &Fault, refusal: Option<Refusal>) -> Response<()> {
    let mut head = Response::new(());
    let refused = refusal.and_then(Refusal::to_refused);
    let wait = refused.as_ref().and_then(|refused| refused.retry_after());
    *head.status_mut() = match (refusal, fault) {
        (Some(Refusal::RateLimited(_)), _) => StatusCode::TOO_MANY_REQUESTS,
        (Some(Refusal::TokenTooLate(_)), _) if wait.is_some() => StatusCode::TOO_MANY_REQUESTS,
        (_, Fault::Rejected | Fault::CircuitOpen | Fault::Closed | Fault::Cancelled) => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        (_, Fault::TimedOut) => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    if let Some(wait) = wait {
        head.headers_mut().insert(RETRY_AFTER, whole_seconds(wait).max(1).into());
    }
    if let Some(refused) = refused {
        head.extensions_mut().insert(refused);
    }
    head
}

/// Rounds up, so that a client that waits for this long is never early.
pub(super) fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs() + u64::from(wait.subsec_nanos() > 0)
}

/// Makes the whole response from its `head`, with the user's function if there is one.
pub(super) fn respond<B>(
    fault: Fault,
    head: Response<()>,
    on_fault: Option<&impl Answers<B>>,
) -> Response<HeldBody<B>> {
    // The user's function may build a response of its own. A `ServerLayer` further out must still
    // find the `Refused` in it.
    let extensions = head.extensions().clone();
    let mut response = match on_fault {
        Some(on_fault) => on_fault.answer(fault, head),
        None => Unset.answer(fault, head),
    };
    response.extensions_mut().extend(extensions);
    response.map(HeldBody::unheld)
}
