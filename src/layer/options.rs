//! Takes a call's options from its request.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use pin_project::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    Options,
    call::{CallOptions, Marks, Mistakes, RequestFor, poll_layer},
    util::{clone_fields, opaque_debug},
};

/// Gives each call the [`Options`] that a function takes from its request. They reach the layers
/// inside this one.
///
/// ```
/// use taskwright::{Executor, Fault, Options, layer::ThrottleLayer};
///
/// struct Upload {
///     user: u64,
/// }
///
/// let uploads = Executor::tokio()
///     .bind(|upload: Upload| async move { Ok::<_, Fault>(upload.user) })
///     .with_throttle(ThrottleLayer::new(64).per_key(2))
///     .with_options(|upload: &Upload| Options::new().key(upload.user));
/// ```
///
/// What the function leaves unset stays as `task()` or an outer layer set it. tower's `Buffer`
/// moves the call to another task, and the options do not follow. This layer has no metrics.
pub struct OptionsLayer<F>(Arc<OptionsSource<F>>);

struct OptionsSource<F> {
    options_of: F,
    mistakes: Arc<Mistakes>,
}

impl<F> OptionsLayer<F> {
    /// A layer that asks `options_of` for each request.
    pub fn new<R>(options_of: F) -> Self
    where
        F: Fn(&R) -> Options,
    {
        Self(Arc::new(OptionsSource { options_of, mistakes: Arc::default() }))
    }
}

clone_fields!([F] OptionsLayer<F> { 0 });

impl<S, F> Layer<S> for OptionsLayer<F> {
    type Service = WithOptions<S, F>;

    fn layer(&self, inner: S) -> Self::Service {
        WithOptions { inner, layer: self.clone() }
    }
}

/// The service of [`OptionsLayer`].
pub struct WithOptions<S, F> {
    inner: S,
    layer: OptionsLayer<F>,
}

clone_fields!([S: Clone, F] WithOptions<S, F> { inner, layer });

impl<S, F, R> Service<R> for WithOptions<S, F>
where
    S: Service<R>,
    R: RequestFor<S>,
    F: Fn(&R) -> Options,
{
    type Response = R::Response;
    type Error = R::Error;
    type Future = WithOptionsFuture<R::Future>;

    forward_readiness!();

    #[inline(always)]
    fn call(&mut self, request: R) -> Self::Future {
        let OptionsSource { options_of, mistakes } = &*self.layer.0;
        let own = options_of(&request).with_cost_check(mistakes);
        let marks = own.marks();
        let mut options = own.or_current().into_call_options();
        let inner = options.enter(|| request.send_to(&mut self.inner));
        WithOptionsFuture { inner, options, marks }
    }
}

/// The future of [`WithOptions`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct WithOptionsFuture<F> {
    #[pin]
    inner: F,
    options: CallOptions,
    marks: Marks,
}

impl<F: Future> Future for WithOptionsFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        poll_layer(cx.waker(), || {
            let progress = this.options.poll(|| this.inner.poll(cx));
            this.marks.set();
            progress
        })
    }
}

opaque_debug!(OptionsLayer<F>, WithOptions<S, F>, WithOptionsFuture<F>);
