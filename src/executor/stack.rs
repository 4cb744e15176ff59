//! An executor's services, and a way to call them through a shared reference.

use std::sync::Mutex;

use tower_service::Service;

pub struct Stack<S> {
    /// The service is always ready, since foreign services are wrapped in `Tower`.
    pub(super) service: S,
    /// A clone kept between submits, since cloning updates a reference count in every layer. Nobody
    /// ever waits for this mutex, so a task that submits again cannot deadlock on it.
    spare: Mutex<Option<S>>,
}

impl<S> Stack<S> {
    pub(super) fn new(service: S) -> Self {
        Self { service, spare: Mutex::new(None) }
    }

    /// Calls the spare clone, or a temporary clone if the spare is in use or its mutex is poisoned.
    #[inline]
    pub(super) fn call_shared<R>(&self, request: R) -> S::Future
    where
        S: Service<R> + Clone,
    {
        let mut spare = self.spare.try_lock();
        let mut own = None;
        let slot = spare.as_deref_mut().unwrap_or(&mut own);
        slot.get_or_insert_with(|| self.service.clone()).call(request)
    }
}

crate::util::opaque_debug!(Stack<S>);
