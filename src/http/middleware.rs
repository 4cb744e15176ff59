//! An executor under a reqwest client.

use std::fmt::Write;

use http::Extensions;
use reqwest::{Body, Request, Response, ResponseBuilderExt, Url};
use reqwest_middleware::{Error, Next};

use super::{HeldBody, verdict};
use crate::{
    DynExecutor, Executor, Fault, Key, Options, Permit, Verdict, call::Signal,
    executor::ServesAnyValue, util::Mutex,
};

/// Sends the requests of a `reqwest_middleware` client through an executor. See
/// [`Executor::into_middleware`].
///
/// - **Key.** The host and port, as in `"example.org:443"`.
/// - **Verdict.** That of [`verdict`] on a response. A failure to connect is `NotSent`, and a lost
///   connection is `Failed`. A bad URL and a loop of redirects are `Answered`, and so is an error
///   of later middleware that has no reqwest error behind it. When retries run out, you get the last
///   response, whatever its status.
/// - **Repeats.** A method that is not idempotent is [`once`](Options::once), unless the request has
///   an `Idempotency-Key`. A body that cannot be cloned, such as a stream, gets one attempt. A
///   hedge doubles only a safe method, such as GET: the copy of a PUT may get a 409, and win.
/// - **Slots.** They stay taken until the body has been read or the response is dropped. So read
///   each body before you wait for more responses than the limit allows.
/// - **Faults.** They arrive as `Error::Middleware`, where `downcast_ref::<Fault>()` finds them.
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
/// or if the redirect was to the same URL and that answers 429. If a server redirects your POSTs,
/// give the client `Policy::none()`.
#[derive(Clone, Debug)]
pub struct Middleware(DynExecutor<Error>);

impl<S: ServesAnyValue<Error>> Executor<S> {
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
    pub fn into_middleware(self) -> Middleware {
        Middleware(self.into_monitored_dyn())
    }
}

/// The fault stays inside, where `downcast_ref` finds it.
impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::middleware(fault)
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
        let is_idempotent =
            request.method().is_idempotent() || request.headers().contains_key("idempotency-key");
        let options = extensions.get::<Options>().cloned().unwrap_or_default();
        let options = options.or_of_request(
            || key_of(request.url()),
            request.method().is_safe(),
            is_idempotent,
            original.is_some(),
        );
        let once_url =
            original.as_ref().map(Request::url).filter(|_| !options.may_repeat(Signal::NONE));

        let first = Mutex::new(Some(request));
        let attempt = || async {
            let request = first.lock().take().or_else(|| original.as_ref()?.try_clone());
            let request = request.ok_or_else(|| Error::middleware(BodyAlreadySent))?;
            // Each attempt has its own extensions, since a hedge runs two at once.
            let mut extensions = extensions.clone();
            Ok((next.clone().run(request, &mut extensions).await?, extensions))
        };
        let classify = |outcome: &Result<(Response, Extensions), Error>| {
            judge(outcome.as_ref().map(|(response, _)| response), once_url)
        };
        let call = self.0.task().options(options).classify(classify).run_holding(attempt);
        let ((response, attempt_extensions), permit) = call.await?;
        *extensions = attempt_extensions;
        Ok(hold(response, permit))
    }
}

/// The error for a second attempt with a body that cannot be cloned. Only a foreign layer would
/// make such an attempt.
#[derive(Debug, thiserror::Error)]
#[error("the request's body cannot be cloned, and has been sent already")]
struct BodyAlreadySent;

fn key_of(url: &Url) -> Key {
    let (host, port) = (url.host_str().unwrap_or(""), url.port_or_known_default().unwrap_or(0));
    let mut key = String::with_capacity(host.len() + ":65535".len());
    key.push_str(host);
    write!(key, ":{port}").expect("a string takes any text");
    key.into()
}

/// Returns the verdict on an attempt. `once_url` is the URL of the request if it is not safe to
/// repeat.
fn judge(outcome: Result<&Response, &Error>, once_url: Option<&Url>) -> Verdict {
    let (verdict, last_url) = match outcome {
        Ok(response) => (verdict(response.status(), response.headers()), Some(response.url())),
        Err(error) => (judge_error(error), error.url()),
    };
    let page = |url: &Url| (url.origin(), url.path().to_owned(), url.query().map(str::to_owned));
    match verdict {
        // After a redirect, a 429 does not say that the first request did nothing.
        Verdict::Throttled(wait)
            if once_url.is_some_and(|url| Some(page(url)) != last_url.map(page)) =>
        {
            Verdict::Failed(wait)
        }
        verdict => verdict,
    }
}

fn judge_error(error: &Error) -> Verdict {
    match error {
        Error::Reqwest(error) if error.is_connect() => Verdict::NotSent,
        Error::Reqwest(error) if error.is_builder() || error.is_redirect() => Verdict::Answered,
        // Later middleware has called `error_for_status`.
        Error::Reqwest(error) => error
            .status()
            .map_or(Verdict::Failed(None), |status| verdict(status, &http::HeaderMap::new())),
        Error::Middleware(error)
            if error.is::<Fault>()
                || error.chain().any(<dyn std::error::Error>::is::<reqwest::Error>) =>
        {
            Verdict::Failed(None)
        }
        Error::Middleware(_) => Verdict::Answered,
    }
}

/// Makes the body of `response` keep `permit`.
///
/// The body can only be replaced by taking the response apart. That loses the URL, so the URL is
/// put back through the extension in which reqwest looks for it.
fn hold(response: Response, permit: Permit) -> Response {
    if permit.is_empty() {
        return response;
    }
    let with_url = http::Response::builder().url(response.url().clone()).body(());
    let (mut head, body) = http::Response::<Body>::from(response).into_parts();
    head.extensions.extend(with_url.expect("a URL is always valid here").into_parts().0.extensions);
    http::Response::from_parts(head, Body::wrap(HeldBody::new(body, permit))).into()
}
