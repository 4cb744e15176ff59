//! Frees the slots of a response that its client has stopped reading.
//!
//! When a client reads nothing, the socket fills up and the server stops polling the body. A timer in
//! the body would therefore never be noticed, so a task keeps the time.

use std::{sync::Arc, time::Duration};

use tokio::task::AbortHandle;

use crate::{
    Permit,
    admission::OpenStream,
    time::{Moment, ReusedTimer, Timer},
    util::{Mutex, runtime},
};

/// Keeps slots until it is dropped, or until its time runs out.
pub(super) struct UnreadTimeout {
    response: Arc<Mutex<Response>>,
    task: AbortHandle,
}

struct Response {
    permit: Option<Permit>,
    stream: Option<OpenStream>,
    /// When the server last took a frame. It is `NEVER` while the server waits for the next one,
    /// since a quiet stream of events is not the client's fault.
    unread_since: Moment,
}

impl UnreadTimeout {
    pub(super) fn start(permit: Permit, timeout: Duration) -> Self {
        let stream = permit.count_as_stream();
        let response = Response { permit: Some(permit), stream, unread_since: Moment::now() };
        let response = Arc::new(Mutex::new(response));
        let task = runtime::current().spawn(free_once_unread(Arc::clone(&response), timeout));
        Self { response, task: task.abort_handle() }
    }

    pub(super) fn restart(&self) {
        self.response.lock().unread_since = Moment::now();
    }

    pub(super) fn stop(&self) {
        self.response.lock().unread_since = Moment::NEVER;
    }
}

impl Drop for UnreadTimeout {
    fn drop(&mut self) {
        // The task ends only when its runtime gets to it, which would be late for the slots.
        free(&self.response);
        self.task.abort();
    }
}

async fn free_once_unread(response: Arc<Mutex<Response>>, timeout: Duration) {
    loop {
        let now = Moment::now();
        // The time only ever moves later, so nothing has to wake this task early.
        let due = response.lock().unread_since.min(now) + timeout;
        if due <= now {
            return free(&response);
        }
        ReusedTimer::at(due.to_instant()).await;
    }
}

fn free(response: &Mutex<Response>) {
    // Freeing a slot wakes a request that waits for it, so that is done after unlocking.
    let stream = response.lock().stream.take();
    drop(stream);
    let permit = response.lock().permit.take();
    drop(permit);
}
