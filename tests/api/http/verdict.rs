use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use taskwright::{Verdict, http::verdict};

use crate::support::secs;

fn header_map(headers: &[(&'static str, &str)]) -> HeaderMap {
    let header = |&(name, value): &(&'static str, &str)| {
        (HeaderName::from_static(name), HeaderValue::from_bytes(value.as_bytes()).unwrap())
    };
    headers.iter().map(header).collect()
}

fn wait(headers: &[(&'static str, &str)]) -> Option<Duration> {
    let headers = header_map(headers);
    let Verdict::Throttled(wait) = verdict(StatusCode::TOO_MANY_REQUESTS, &headers) else {
        panic!("a 429 is not throttling")
    };
    let unavailable = verdict(StatusCode::SERVICE_UNAVAILABLE, &headers);
    assert!(matches!(unavailable, Verdict::Failed(same) if same.is_some() == wait.is_some()));
    wait
}

#[test]
fn only_a_status_that_time_may_fix_is_a_failure() {
    let of = |status| verdict(StatusCode::from_u16(status).unwrap(), &HeaderMap::new());
    for status in [101, 200, 204, 304, 400, 401, 403, 404, 409, 413, 501, 505, 511] {
        assert_eq!(of(status), Verdict::Answered, "{status}");
    }
    for status in [408, 500, 502, 503, 504, 507, 529, 600, 999] {
        assert_eq!(of(status), Verdict::Failed(None), "{status}");
    }
}

#[test]
fn retry_after_is_seconds_or_a_date_in_any_of_its_three_forms() {
    assert_eq!(wait(&[("retry-after", "0120")]), Some(secs(120)));
    assert_eq!(wait(&[("retry-after", &"9".repeat(30))]), Some(Duration::MAX));
    let sent = ("date", "Tue, 01 Dec 2026 10:00:00 GMT");
    for date in [
        "Tue, 01 Dec 2026 10:01:30 GMT",
        "Tuesday, 01-Dec-26 10:01:30 GMT",
        "Tue Dec  1 10:01:30 2026",
    ] {
        assert_eq!(wait(&[("retry-after", date), sent]), Some(secs(90)), "{date}");
    }
}

#[test]
fn a_date_is_measured_from_our_clock_if_the_response_has_none() {
    let date = httpdate::fmt_http_date(SystemTime::now() + secs(3600));
    let wait = wait(&[("retry-after", &date), ("date", "soon")]).unwrap();
    assert!((secs(3500)..=secs(3600)).contains(&wait), "{wait:?}");
}

#[test]
fn a_retry_after_that_is_zero_negative_past_or_malformed_names_no_wait() {
    for value in [
        "0",
        "0.0",
        "-5",
        "+5",
        "1.5.0",
        ".",
        "NaN",
        "inf",
        "",
        "soon",
        "\u{663}",
        "1600000000",
        "0001-01-01T00:00:00Z",
        "Tue, 01 Dec 2020 10:00:00 GMT",
    ] {
        assert_eq!(wait(&[("retry-after", value)]), None, "{value}");
    }
}

#[test]
fn retry_after_may_be_a_decimal_a_unix_time_or_a_date_in_a_near_standard_form() {
    assert_eq!(wait(&[("retry-after", "2.0")]), Some(secs(2)));
    assert_eq!(wait(&[("retry-after", "0.25")]), Some(Duration::from_millis(250)));
    let sent = ("date", "Tue, 01 Dec 2026 10:00:00 GMT");
    for time in [
        "1796119290",
        "1796119290.0",
        "1796119290000",
        "Tue, 1 Dec 2026 10:01:30 GMT",
        "Tue, 01 Dec 2026 10:01:30 UTC",
        "Tue, 01 Dec 2026 11:01:30 +0100",
        "Fri, 01 Dec 2026 10:01:30 GMT",
        "tue, 01 dec 2026 10:01:30 gmt",
        "01 Dec 2026 10:01:30 GMT",
        "2026-12-01T10:01:30Z",
        "2026-12-01T05:01:30.000-05:00",
    ] {
        assert_eq!(wait(&[("retry-after", time), sent]), Some(secs(90)), "{time}");
    }
}

#[test]
fn a_403_or_413_that_asks_for_a_wait_is_throttled() {
    let of = |status, headers: &[_]| {
        verdict(StatusCode::from_u16(status).unwrap(), &header_map(headers))
    };
    let throttled = |seconds| Verdict::Throttled(Some(secs(seconds)));
    assert_eq!(of(403, &[("retry-after", "3")]), throttled(3));
    assert_eq!(of(413, &[("retry-after", "3")]), throttled(3));
    assert_eq!(of(404, &[("retry-after", "3")]), Verdict::Answered);

    let (spent, reset) = (("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "7"));
    assert_eq!(of(403, &[spent, reset]), throttled(7));
    assert_eq!(of(429, &[spent, reset]), throttled(7));
    assert_eq!(of(429, &[spent, reset, ("retry-after", "3")]), throttled(3));
    assert_eq!(of(200, &[spent, reset]), Verdict::Answered);
    assert_eq!(of(403, &[("x-ratelimit-remaining", "10"), reset]), Verdict::Answered);
    assert_eq!(of(429, &[("x-ratelimit-remaining", "10"), reset]), Verdict::Throttled(None));

    let sent = ("date", "Tue, 01 Dec 2026 10:00:00 GMT");
    assert_eq!(of(403, &[spent, ("x-ratelimit-reset", "1796119290"), sent]), throttled(90));
}

#[test]
fn a_wait_in_milliseconds_overrides_one_in_seconds_unless_it_is_malformed() {
    let beside_seconds = |millis| wait(&[("retry-after", "2"), ("retry-after-ms", millis)]);
    assert_eq!(beside_seconds(" 1250"), Some(Duration::from_millis(1250)));
    assert_eq!(wait(&[("retry-after-ms", "0.5")]), Some(Duration::from_micros(500)));
    for millis in ["0", "", "-5", "inf", "soon", &"9".repeat(30)] {
        assert_eq!(beside_seconds(millis), Some(secs(2)), "{millis}");
    }
}
