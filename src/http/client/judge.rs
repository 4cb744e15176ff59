//! The verdict on what came back from reqwest, or from later middleware.

use std::error::Error as StdError;

use http::HeaderMap;
use reqwest::{Response, Url};
use reqwest_middleware::Error;

use super::fault::{causes, fault};
use crate::{Verdict, http::verdict};

// reqwest does not expose the kinds of error below, and their types belong to crates that depend on
// its features. So they are known by their messages. The tests provoke the common ones on real
// connections, and so notice a change of wording.

/// Failures to connect that another attempt would meet again, in lower case.
const LASTING_CONNECT_ERRORS: [&str; 9] = [
    // rustls, OpenSSL, Schannel and Secure Transport all name it.
    "certificate",
    // https in a build without TLS.
    "scheme is not http",
    // https to a port that speaks plain HTTP, from rustls and from OpenSSL.
    "received corrupt message",
    "wrong version number",
    // The two sides have no version or cipher in common, or the server does not trust us.
    "peer is incompatible",
    "fatal alert: handshakefailure",
    "fatal alert: protocolversion",
    "fatal alert: unknownca",
    "proxy authorization required",
];

/// Failures on our own side that come after the connect.
const OWN_ERRORS: [&str; 4] = [
    // Under HTTP/2, hyper reports a failure of the request's body only by resetting the stream.
    "stream error sent by user",
    // Under TLS 1.3, a server refuses a client's certificate only after the handshake.
    "fatal alert: certificate",
    "fatal alert: badcertificate",
    "fatal alert: unknownca",
];

/// reqwest gives this host to a response that middleware has built without a URL.
const PLACEHOLDER_HOST: &str = "no.url.provided.local";

/// h2's errors for a stream that the server promises not to have processed (RFC 9113, section 8.7):
/// one that it refused, and one beyond the last that it takes before a graceful shutdown.
const UNPROCESSED_STREAM_ERRORS: [&str; 2] = [
    "stream error received: refused stream",
    "connection error received: not a result of an error",
];

/// Returns the verdict on an attempt.
pub(super) fn judge(outcome: Result<&Response, &Error>) -> Verdict {
    match outcome {
        Ok(response) => match response.extensions().get::<Verdict>() {
            Some(verdict) => *verdict,
            None => verdict(response.status(), response.headers()),
        },
        Err(error) => match reqwest_error(error) {
            Some(error) => judge_reqwest_error(error),
            None if fault(error).is_some() => Verdict::Failed(None),
            None => Verdict::Answered,
        },
    }
}

/// Corrects the verdict on a request to `url` that is not safe to repeat.
///
/// That nothing was done is no proof if it is said of another request: one after a redirect, or a
/// second one that later middleware has made.
pub(super) fn distrust_other_page(
    verdict: Verdict,
    outcome: Result<&Response, &Error>,
    url: &Url,
) -> Verdict {
    if !verdict.is_safe_to_repeat() {
        return verdict;
    }
    let last_url = match outcome {
        Ok(response) => Some(response.url()),
        Err(error) => reqwest_error(error).and_then(reqwest::Error::url),
    };
    let is_ours = |last: &Url| last.host_str() == Some(PLACEHOLDER_HOST) || is_same_page(url, last);
    if last_url.is_some_and(is_ours) { verdict } else { Verdict::Failed(verdict.retry_after()) }
}

/// reqwest does not say whether it has followed a redirect, so the URL is the only sign. Later
/// middleware may have added to the query, as it does for an API key.
fn is_same_page(sent: &Url, last: &Url) -> bool {
    sent.origin() == last.origin()
        && sent.path() == last.path()
        && sent.query_pairs().all(|pair| last.query_pairs().any(|other| other == pair))
}

/// Finds reqwest's error, also where later middleware has wrapped it.
pub(super) fn reqwest_error(error: &Error) -> Option<&reqwest::Error> {
    causes(error).find_map(<dyn StdError>::downcast_ref)
}

/// Returns whether one of reqwest's own timeouts has expired.
pub(super) fn is_timeout(error: &Error) -> bool {
    reqwest_error(error).is_some_and(reqwest::Error::is_timeout)
}

fn judge_reqwest_error(error: &reqwest::Error) -> Verdict {
    // The error's own message is left out, since it holds the URL.
    let sources = || causes(error).skip(1);
    let mentions = |texts: &[&str]| {
        let mut messages = sources().map(|source| source.to_string().to_lowercase());
        messages.any(|message| texts.iter().any(|text| message.contains(text)))
    };
    // Under HTTP/1, hyper reports the error of a request's body as the source of its own.
    let has_upload_failed = || {
        let mut inner = sources().filter_map(<dyn StdError>::downcast_ref);
        error.is_request() && inner.any(reqwest::Error::is_body)
    };

    if let Some(status) = error.status() {
        // Later middleware has called `error_for_status`.
        verdict(status, &HeaderMap::new())
    } else if error.is_builder() || error.is_redirect() || has_upload_failed() {
        Verdict::Answered
    } else if error.is_connect() {
        if mentions(&LASTING_CONNECT_ERRORS) { Verdict::Answered } else { Verdict::NotSent }
    } else if error.is_request() && mentions(&OWN_ERRORS) {
        Verdict::Answered
    } else if error.is_request() && mentions(&UNPROCESSED_STREAM_ERRORS) {
        Verdict::NotSent
    } else {
        Verdict::Failed(None)
    }
}
