use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use taskwright::{Verdict, http::verdict};

use crate::support::secs;

fn wait(headers: &[(&'static str, &str)]) -> Option<Duration> {
    let header = |&(name, value): &(&'static str, &str)| {
        (HeaderName::from_static(name), HeaderValue::from_bytes(value.as_bytes()).unwrap())
    };
    let headers = headers.iter().map(header).collect();
    let Verdict::Throttled(wait) = verdict(StatusCode::TOO_MANY_REQUESTS, &headers) else {
        panic!("a 429 is not throttling")
    };
    let unavailable = verdict(StatusCode::SERVICE_UNAVAILABLE, &headers);
    assert!(matches!(unavailable, Verdict::Failed(same) if same.is_some() == wait.is_some()));
    wait
}

#[test]
fn only_a_status_that_time_may_mend_is_a_failure() {
    let of = |status| verdict(StatusCode::from_u16(status).unwrap(), &HeaderMap::new());
    for status in [101, 200, 204, 304, 400, 401, 404, 409, 413, 501, 505, 511, 999] {
        assert_eq!(of(status), Verdict::Answered, "{status}");
    }
    for status in [408, 500, 502, 503, 504, 507, 529] {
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
fn a_retry_after_that_is_zero_negative_past_or_nonsense_names_no_wait() {
    for value in ["0", "-5", "+5", "1.5", "", "soon", "\u{663}", "Tue, 01 Dec 2020 10:00:00 GMT"] {
        assert_eq!(wait(&[("retry-after", value)]), None, "{value}");
    }
}
