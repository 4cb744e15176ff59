//! What a status means, by RFC 9110 and by what well-known APIs do.

use http::{HeaderMap, StatusCode, header::RETRY_AFTER};

use super::retry_after::{retry_after, wait_in};
use crate::Verdict;

/// What a response means to a client.
///
/// | Status | Verdict |
/// |---|---|
/// | 429; 403 or 413 with `Retry-After`; 403 with `X-RateLimit-Remaining: 0` | `Throttled` |
/// | 408, and all from 500 up but those below | `Failed` |
/// | 501, 505, 506, 508, 510 and 511, which no wait fixes; all others | `Answered` |
///
/// The wait is that of `Retry-After-Ms`, in milliseconds, or else that of `Retry-After`. Without
/// either, a throttled response with `X-RateLimit-Remaining: 0` has that of `X-RateLimit-Reset`. The
/// last two may hold a number of seconds, a Unix time or a date. A time is measured from the response's
/// `Date` if it has one, so the two clocks need not agree. There is no wait if the value is 0, past or
/// malformed.
///
/// ```
/// use std::time::Duration;
/// use http::{HeaderMap, StatusCode, header::RETRY_AFTER};
/// use taskwright::{Verdict, http::verdict};
///
/// let headers = HeaderMap::from_iter([(RETRY_AFTER, 30.into())]);
/// let wait = Some(Duration::from_secs(30));
/// assert_eq!(verdict(StatusCode::TOO_MANY_REQUESTS, &headers), Verdict::Throttled(wait));
/// assert_eq!(verdict(StatusCode::NOT_FOUND, &headers), Verdict::Answered);
/// ```
pub fn verdict(status: StatusCode, headers: &HeaderMap) -> Verdict {
    let is_quota_spent = || {
        headers
            .get("x-ratelimit-remaining")
            .is_some_and(|left| left.as_bytes().trim_ascii() == b"0")
    };
    let throttled = || {
        let reset = || wait_in(headers, "x-ratelimit-reset").filter(|_| is_quota_spent());
        Verdict::Throttled(retry_after(headers).or_else(reset))
    };
    match status.as_u16() {
        429 => throttled(),
        403 | 413 if headers.contains_key(RETRY_AFTER) => throttled(),
        403 if is_quota_spent() => throttled(),
        501 | 505 | 506 | 508 | 510 | 511 => Verdict::Answered,
        408 | 500.. => Verdict::Failed(retry_after(headers)),
        _ => Verdict::Answered,
    }
}
