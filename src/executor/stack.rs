//! An executor's services, and a way to call them through a shared reference.

use std::sync::Mutex;

use tower_service::Service;

pub struct Stack<S> {
    /// Always ready: foreign services are wrapped in `Tower`.
    pub(super) service: S,
    /// A clone kept between submits, since making one counts a reference in every layer. Nobody
    /// ever waits for this mutex, so a task that submits again cannot deadlock on it.
    spare: Mutex<Option<S>>,
}

impl<S> Stack<S> {
    pub(super) fn new(service: S) -> Self {
        Self { service, spare: Mutex::new(None) }
    }

    #[inline]
    pub(super) fn call_shared<R>(&self, request: R) -> S::Future
    where
        S: Service<R> + Clone,
    {
        let (mut spare, mut own) = (self.spare.try_lock(), None);
        let slot = spare.as_deref_mut().unwrap_or(&mut own);
        slot.get_or_insert_with(|| self.service.clone()).call(request)
    }
}

crate::util::opaque_debug!(Stack<S>);
