//! Reads the wait in a header such as `Retry-After`, in the forms that servers really send.

use std::{
    ops::Range,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use http::{
    HeaderMap,
    header::{DATE, RETRY_AFTER},
};
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};

/// A number in this range is a Unix time, from 2001 to 2286. As a wait it would be over 31 years.
const UNIX_SECONDS: Range<f64> = 1e9..1e10;

/// The same times in milliseconds.
const UNIX_MILLIS: Range<f64> = 1e12..1e13;

/// The same wait as `Retry-After`, in milliseconds. Azure and OpenAI send it, and so does our server.
pub(super) const RETRY_AFTER_MS: &str = "retry-after-ms";

/// Returns the value of [`RETRY_AFTER_MS`] for `wait`. It is rounded up, and is never a whole number of
/// seconds, which a client would take for a guess. See `Verdict::exact_wait`.
pub(super) fn exact_millis(wait: Duration) -> u64 {
    let millis = u64::try_from(wait.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
    millis + u64::from(millis.is_multiple_of(1000))
}

/// Returns the wait that a response asks for, by the more exact of the two headers.
pub(super) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let millis = || parse_number(headers.get(RETRY_AFTER_MS)?.to_str().ok()?.trim());
    let exact = millis().and_then(|millis| Duration::try_from_secs_f64(millis / 1000.0).ok());
    exact.filter(|wait| !wait.is_zero()).or_else(|| wait_in(headers, RETRY_AFTER.as_str()))
}

/// Returns the wait that the header `name` asks for, unless it is absent, 0, past or malformed.
pub(super) fn wait_in(headers: &HeaderMap, name: &str) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let until = |time: SystemTime| {
        let sent_at = text(DATE.as_str()).and_then(parse_date).unwrap_or_else(SystemTime::now);
        time.duration_since(sent_at).ok()
    };
    let until_unix = |seconds| until(UNIX_EPOCH + Duration::from_secs_f64(seconds));

    let value = text(name)?;
    let wait = match parse_number(value) {
        Some(seconds) if UNIX_SECONDS.contains(&seconds) => until_unix(seconds)?,
        Some(millis) if UNIX_MILLIS.contains(&millis) => until_unix(millis / 1000.0)?,
        Some(seconds) => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        None => until(parse_date(value)?)?,
    };
    (!wait.is_zero()).then_some(wait)
}

/// Takes only digits and a point, since `f64` would also read "-1", "inf" and "NaN".
fn parse_number(text: &str) -> Option<f64> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    text.parse().ok().filter(|_| is_plain)
}

/// Takes HTTP's three forms, then the wider one of email (any zone, a day of one digit, a wrong or
/// missing weekday), and then that of RFC 3339.
fn parse_date(text: &str) -> Option<SystemTime> {
    let email = || DateTimeParser::new().relaxed_weekday(true).parse_timestamp(text).ok();
    let rfc_3339 = || text.parse::<Timestamp>().ok();
    // Go and .NET write the year 1 for "no time", which `SystemTime` cannot hold everywhere.
    let other = || email().or_else(rfc_3339).filter(|time| *time >= Timestamp::UNIX_EPOCH);
    httpdate::parse_http_date(text).ok().or_else(|| other().map(SystemTime::from))
}
