//! A call's wait for its ticket, and the cancelling of the remote task.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::select;
use tokio::sync::oneshot;

use super::{Shared, driver::Driver, entry::TicketEntry};
use crate::{
    Fault, FromFault,
    admission::EntryId,
    call::{
        InFlight, InSpan, TaskSpan,
        cancel::{self, CancelRequest, CancelResponse},
    },
    util::{emit, runtime, unwind},
};

pub(super) struct TicketWait<K, T, E> {
    shared: Arc<Shared<K, T, E>>,
    entry: Arc<TicketEntry<K, T, E>>,
    entry_id: EntryId,
    /// Receives the cancel function's decision, while that runs on behalf of `Handle::cancel`.
    cancel_reply: Option<oneshot::Receiver<bool>>,
}

impl<K, T, E> TicketWait<K, T, E>
where
    K: Send + Sync + 'static,
    T: Send + 'static,
    E: Send + 'static,
{
    pub(super) fn begin(shared: Arc<Shared<K, T, E>>, ticket: K) -> Self {
        let entry = TicketEntry::new(ticket);
        let layer = &shared.layer;
        let (entry_id, new_driver) = layer.owner.list.add(Arc::clone(&entry));
        if let Some(id) = new_driver {
            Driver::spawn(id, &layer.owner.list, &layer.meter, &entry.runtime);
        }
        Self { shared, entry, entry_id, cancel_reply: None }
    }
}

impl<K, T, E> TicketWait<K, T, E> {
    /// Runs the cancel function, if there is one, in a task that shutdown waits for.
    fn cancel_remotely(&self) -> Option<oneshot::Receiver<bool>> {
        let layer = &self.shared.layer;
        let cancelling = layer.owner.list.cancel_fn()?(Arc::clone(&self.entry));
        let mut in_flight = self.shared.lifecycle.as_ref().map(|lifecycle| lifecycle.track());
        // Only a later abort stops the cancel function, not the one that may have caused this
        // cancel.
        let earlier_aborts = in_flight.as_ref().map_or(0, InFlight::aborts);
        let meter = layer.meter.clone();
        let (sender, receiver) = oneshot::channel();
        let task = async move {
            let executor = meter.name();
            let aborted = poll_fn(|cx| match &mut in_flight {
                Some(in_flight) => {
                    in_flight.poll_abort(cx, earlier_aborts).map(|()| Err(Fault::Cancelled))
                }
                None => Poll::Pending,
            });
            let outcome =
                select(pin!(unwind::catch_async(cancelling)), aborted).await.factor_first().0;
            let agreed = match outcome.unwrap_or_else(|fault| Err(fault.into())) {
                Ok(agreed) => {
                    emit!(debug, executor, agreed, "the cancel function answered");
                    agreed
                }
                Err(error) => {
                    emit!(error, executor, %error, "the cancel function failed");
                    crate::util::unwind::print_if_no_subscriber(format_args!(
                        "the cancel function failed: {error}"
                    ));
                    false
                }
            };
            // There is no receiver if the call was dropped.
            let _ = sender.send(agreed);
        };
        runtime::spawn(&self.entry.runtime, InSpan::new(task, TaskSpan::inherit()));
        Some(receiver)
    }

    /// Starts the cancel function unless it is running, and returns its decision so far.
    fn poll_cancel_response(&mut self, cx: &mut Context<'_>) -> CancelResponse {
        if self.cancel_reply.is_none() {
            self.cancel_reply = self.cancel_remotely();
        }
        let Some(cancel_reply) = &mut self.cancel_reply else {
            return CancelResponse::NoObjection;
        };
        let Poll::Ready(agreed) = Pin::new(cancel_reply).poll(cx) else {
            return CancelResponse::Deciding;
        };
        self.cancel_reply = None;
        if agreed.unwrap_or(false) { CancelResponse::NoObjection } else { CancelResponse::Refused }
    }
}

impl<K, T, E: FromFault> Future for TicketWait<K, T, E> {
    type Output = Result<T, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Poll::Ready(outcome) = self.entry.poll(cx) {
            return Poll::Ready(outcome.map_err(crate::Error::flatten));
        }
        let is_cancel_requested =
            cancel::request() == CancelRequest::Asked || self.cancel_reply.is_some();
        let response = if is_cancel_requested {
            self.poll_cancel_response(cx)
        } else {
            CancelResponse::AskFirst
        };
        if response == CancelResponse::NoObjection {
            // The handle drops this future next, unless something else in it refuses.
            self.entry.resolve(Err(Fault::Cancelled.into()));
        }
        cancel::respond(response);
        Poll::Pending
    }
}

impl<K, T, E> Drop for TicketWait<K, T, E> {
    fn drop(&mut self) {
        self.shared.layer.owner.list.remove(self.entry_id);
        // Cancel the remote task if it is unresolved, unless the cancel function is running
        // already.
        if self.entry.abandon() && self.cancel_reply.is_none() {
            self.cancel_remotely();
        }
    }
}
