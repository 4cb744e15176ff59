//! An executor under a reqwest client.

use http::{Extensions, Method};
use reqwest::{Body, Request, Response};
use reqwest_middleware::{Error, Next};

use super::{
    body,
    extensions::Chain,
    judge::{distrust_other_page, judge},
    request::{host_of, options_of},
};
use crate::{
    DynExecutor, Executor, Options, call::Signal, executor::ServesAnyValue, http::HeldBody,
    util::Mutex,
};
#[cfg(doc)]
use crate::{Verdict, http::verdict};

/// Sends the requests of a `reqwest_middleware` client through an executor. See
/// [`Executor::into_middleware`]. Most programs want a [`ClientPolicy`](super::ClientPolicy) instead.
///
/// - **Key.** The host and port, as in `"example.org:443"`.
/// - **Verdict on a response.** A [`Verdict`] that later middleware has put in its extensions, or else
///   that of [`verdict`]. When retries run out, you get the last response, whatever its status.
/// - **Verdict on an error.** A failure to connect and a refused HTTP/2 stream are `NotSent`, and a
///   lost connection is `Failed`. A bad URL, an untrusted certificate, a loop of redirects and a
///   failure of the request's own body are `Answered`. So is an error of later middleware that has no
///   reqwest error behind it.
/// - **Repeats.** A method that is not idempotent is [`once`](Options::once), unless the request has
///   an `Idempotency-Key`. A body that cannot be cloned, such as a stream, gets one attempt. A
///   hedge doubles only a safe method, such as GET: the copy of a PUT may get a 409, and win.
/// - **Slots.** They stay taken until the body has been read or the response is dropped. So read
///   each body before you wait for more responses than the limit allows.
/// - **Extensions.** What later middleware changes in them goes on to the next attempt, and back to
///   the caller.
/// - **Refusals.** A request that the stack's own limit or breaker refuses is retried, a POST too. To
///   learn when to come back after the last one, add
///   `.with_map_refusal(|refused: Refused| reqwest_middleware::Error::middleware(refused))` last.
/// - **Faults.** They arrive as `Error::Middleware`, where [`fault`](super::fault()) finds them.
///   `is_timeout()` knows only reqwest's own timeouts.
///
/// An [`Options`] among a request's extensions overrides the key and `once`, and gives a priority
/// or a cost:
///
/// ```
/// # fn post(http: reqwest_middleware::ClientWithMiddleware) {
/// use taskwright::Options;
///
/// let search = http.post("https://example.org/search").with_extension(Options::new().repeatable());
/// # }
/// ```
///
/// Timeouts, deadlines and retries end with the response's head. For the body, set reqwest's
/// `read_timeout`.
///
/// reqwest follows redirects inside one attempt, under the first host's key, and does not always
/// show that it did. So a POST that was redirected is sent again if the new host cannot be reached,
/// or if the redirect kept the path and the query, and that answers 429. If a server redirects your POSTs,
/// give the client `Policy::none()`.
#[derive(Clone, Debug)]
pub struct Middleware(DynExecutor<Error>);

/// The services that [`Executor::into_middleware`] takes.
#[diagnostic::on_unimplemented(
    message = "this executor cannot become reqwest middleware",
    label = "it needs the tokio base, under layers that fail with `reqwest_middleware::Error`",
    note = "a function given to `when`, `delay_from` or `on_retry` must take `&reqwest_middleware::Error`, not `&reqwest::Error`; it has the same methods, such as `is_connect`",
    note = "leave out layers that read or change the value, such as `with_map` and `with_classifier`: the middleware judges each response itself"
)]
pub trait ServesMiddleware: ServesAnyValue<Error> {}

#[diagnostic::do_not_recommend]
impl<S: ServesAnyValue<Error>> ServesMiddleware for S {}

impl<S> Executor<S> {
    /// Makes this the [`Middleware`] of a reqwest client. It takes the stacks that
    /// [`into_dyn`](Self::into_dyn) does, and adds a [monitor](crate::layer::MonitorLayer). Keep a
    /// clone for shutdown and snapshots.
    ///
    /// ```
    /// use std::time::Duration;
    /// use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
    /// use taskwright::{Backoff, Executor};
    ///
    /// fn with_retries(http: reqwest::Client) -> ClientWithMiddleware {
    ///     let api = Executor::tokio().with_timeout(Duration::from_secs(2)).with_retry(Backoff::default());
    ///     ClientBuilder::new(http).with(api.into_middleware()).build()
    /// }
    /// ```
    ///
    /// The error that a layer's `when` sees is [`reqwest_middleware::Error`], not `reqwest::Error`.
    // As a bound of the `impl`, this would hide the trait's advice behind "method cannot be called".
    pub fn into_middleware(self) -> Middleware
    where
        S: ServesMiddleware,
    {
        Middleware(self.into_monitored_dyn())
    }
}

#[async_trait::async_trait]
impl reqwest_middleware::Middleware for Middleware {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response, Error> {
        let original = request.try_clone();
        let is_head = request.method() == Method::HEAD;
        let options = extensions.get::<Options>().cloned().unwrap_or_default();
        let options = options_of(&request, options, || host_of(request.url()), original.is_some());
        let once_url =
            original.as_ref().map(Request::url).filter(|_| !options.may_repeat(Signal::NONE));

        let first = Mutex::new(Some(request));
        let chain = Chain::new(next, extensions);
        let attempt = || async {
            let request = first.lock().take().or_else(|| original.as_ref()?.try_clone());
            chain.send(request.ok_or_else(|| Error::middleware(BodyAlreadySent))?).await
        };
        let classify = |outcome: &Result<Response, Error>| {
            let verdict = judge(outcome.as_ref());
            once_url.map_or(verdict, |url| distrust_other_page(verdict, outcome.as_ref(), url))
        };
        let call = self.0.task().options(options).classify(classify).run_holding(attempt);
        let (response, permit) = call.await?;
        if permit.is_empty() || body::length(&response, is_head) == Some(0) {
            return Ok(response);
        }
        let (head, body) = body::split(response);
        Ok(body::join(head, Body::wrap(HeldBody::new(body, permit))))
    }
}

/// The error for a second attempt with a body that cannot be cloned. Only a foreign layer would
/// make such an attempt.
#[derive(Debug, thiserror::Error)]
#[error("the request's body cannot be cloned, and has been sent already")]
struct BodyAlreadySent;
