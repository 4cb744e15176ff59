//! What a status and a `Retry-After` mean, by RFC 9110.

use std::time::{Duration, SystemTime};

use http::{
    HeaderMap, StatusCode,
    header::{DATE, RETRY_AFTER},
};

use crate::Verdict;

/// What a response means to a client.
///
/// | Status | Verdict |
/// |---|---|
/// | 429 | `Throttled` |
/// | 408, and every 5xx but those below | `Failed` |
/// | 501, 505, 506, 508, 510 and 511, which no wait fixes; all others | `Answered` |
///
/// The wait is that of `Retry-After`, in seconds or as a date. A date is measured from the
/// response's `Date` if it has one, so the two clocks need not agree. There is no wait if the value
/// is 0, past or malformed.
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
    match status.as_u16() {
        429 => Verdict::Throttled(retry_after(headers)),
        501 | 505 | 506 | 508 | 510 | 511 => Verdict::Answered,
        408 | 500..600 => Verdict::Failed(retry_after(headers)),
        _ => Verdict::Answered,
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |text| httpdate::parse_http_date(text).ok();
    let value = text(RETRY_AFTER).filter(|value| !value.is_empty())?;
    let wait = if value.bytes().all(|byte| byte.is_ascii_digit()) {
        value.parse().map_or(Duration::MAX, Duration::from_secs)
    } else {
        date(value)?
            .duration_since(text(DATE).and_then(date).unwrap_or_else(SystemTime::now))
            .ok()?
    };
    (!wait.is_zero()).then_some(wait)
}
