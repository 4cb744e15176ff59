//! What is wrong before there is a connection.

use std::{io::ErrorKind, panic::catch_unwind, time::Duration};

use taskwright::layer::{RateLimitLayer, SharedQuota};

#[test]
fn a_bad_url_is_an_error_that_names_the_cause_and_never_the_password() {
    for (url, cause) in [
        ("", "relative URL"),
        ("127.0.0.1:6379", "relative URL"),
        ("ada:hunter2@127.0.0.1", "must begin with redis://"),
        ("http://ada:hunter2@127.0.0.1", "must begin with redis://"),
        ("redis://", "Missing hostname"),
        ("redis://ada:hunter2@", "empty host"),
        ("redis://ada:hunter2@127.0.0.1:99999", "invalid port"),
        ("redis://ada:hunter2/x@127.0.0.1", "invalid port"),
        ("redis://ada:hunter2@127.0.0.1/first", "database number"),
        #[cfg(not(feature = "redis-tls"))]
        ("rediss://ada:hunter2@127.0.0.1", "for TLS, turn on taskwright's feature `redis-tls`"),
    ] {
        let error = SharedQuota::redis(url, "name").unwrap_err();
        let text = format!("{error} {error:?}");
        assert!(text.contains(cause) && !text.contains("hunter2"), "{url}: {text}");
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
    let quota = SharedQuota::redis("redis://ada:hunter2@127.0.0.1/3", "name").unwrap();
    assert_eq!(format!("{quota:?}"), r#"SharedQuota { name: "name", fallback: 0.1, .. }"#);
}

#[test]
fn sentinels_that_are_missing_or_contradict_each_other_are_an_error() {
    let cases: [(&[&str], &str); 4] = [
        (&[], "at least one Sentinel"),
        (&["redis://:hunter2@127.0.0.1:1", "127.0.0.1:2"], "relative URL"),
        (&["redis://:hunter2@127.0.0.1:1", "redis://127.0.0.1:2"], "only in host and port"),
        (&["redis://127.0.0.1:1/1", "redis://127.0.0.1:2/2"], "only in host and port"),
    ];
    for (urls, cause) in cases {
        let error = SharedQuota::sentinel(urls, "main", "name").unwrap_err();
        let text = format!("{error} {error:?}");
        assert!(text.contains(cause) && !text.contains("hunter2"), "{urls:?}: {text}");
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
}

fn quota(database: u32, name: &str) -> SharedQuota {
    SharedQuota::redis(format!("redis://127.0.0.1/{database}"), name).unwrap()
}

fn limit(database: u32, name: &str) -> RateLimitLayer {
    RateLimitLayer::new(1, Duration::from_secs(1)).shared(quota(database, name))
}

#[test]
fn settings_without_meaning_panic() {
    let cases: [(fn(), &str); 5] = [
        (|| _ = quota(0, "a").fallback(1.5), "fallback must be from 0 to 1, got 1.5"),
        (|| _ = quota(0, "a").fallback(f64::NAN), "got NaN"),
        (|| _ = limit(0, "a").shared(quota(0, "b")), "shared already"),
        (|| _ = limit(0, "a").and(limit(1, "b")), "the same Redis URL"),
        (|| _ = limit(0, "a").and(limit(0, "a")), r#"got "a" twice"#),
    ];
    for (case, message) in cases {
        let panic = catch_unwind(case).unwrap_err();
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        assert!(text.unwrap().contains(message), "{text:?}");
    }
}
