use std::{
    process::Command,
    sync::{Arc, Mutex},
};

use rustix::process::Signal;

use super::{fetch::site, running::Running, support::serve};

#[track_caller]
fn assert_has_line(output: &str, parts: &[&str]) {
    assert!(
        output.lines().any(|line| parts.iter().all(|part| line.contains(part))),
        "no {parts:?} in\n{output}"
    );
}

#[test]
fn fetch_reads_a_file_and_prints_what_it_has_at_ctrl_c() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let site = runtime.block_on(serve(site::router(Default::default()))).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("\u{feff}{site}healthy\r\n\r\n# a comment\r\n  {site}slow\r\n"))
        .unwrap();

    let mut fetch = Running::start("fetch", &[file.path().to_str().unwrap(), "not a url"]);
    fetch.line_with("healthy: 11 bytes (attempts: 1)");
    fetch.signal(Signal::INT);
    let output = fetch.output();
    assert_has_line(&output, &["not a url", "relative URL"]);
    assert_has_line(&output, &["[3/3]", "slow: cancelled"]);
    assert_has_line(&output, &["fetched 1 of 3"]);
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn fetch_reads_utf16_with_a_byte_order_mark() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let site = runtime.block_on(serve(site::router(Default::default()))).unwrap();
    let list = format!("\u{feff}# a comment\r\n{site}healthy\r\n{site}healthy/é🦀\r\n");
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, utf16(&list, to_bytes)).unwrap();
        let output = Running::start("fetch", &[file.path().to_str().unwrap()]).output();
        assert_has_line(&output, &["healthy/é🦀: 11 bytes"]);
        assert_has_line(&output, &["fetched 2 of 2"]);
    }
}

#[test]
fn fetch_names_the_line_and_cause_of_other_bytes_and_fetches_nothing() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let traffic = Arc::new(Mutex::new(site::Traffic::default()));
    let site = runtime.block_on(serve(site::router(Arc::clone(&traffic)))).unwrap();
    let url = format!("{site}healthy");
    let list = format!("{url}\r\n\r{url}\n{url}/caf");
    let marked = format!("\u{feff}{list}");
    let utf32 = |text: &str, to_bytes: fn(u32) -> [u8; 4]| {
        Vec::from_iter(text.chars().map(u32::from).flat_map(to_bytes))
    };
    let (little, big) = (utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes));
    for (bytes, line, cause) in [
        ([list.as_bytes(), b"\xe9\n"].concat(), 4, "0xE9 is not UTF-8"),
        (utf16(&list, u16::to_le_bytes), 1, "without a byte-order mark"),
        (utf16(&format!("# é\n{list}"), u16::to_be_bytes), 1, "without a byte-order mark"),
        (utf32(&list, u32::to_le_bytes), 1, "UTF-32"),
        (utf32(&marked, u32::to_le_bytes), 1, "UTF-32"),
        (utf32(&marked, u32::to_be_bytes), 1, "UTF-32"),
        ([&little[..], b"e"].concat(), 4, "odd number of bytes"),
        ([&little[..], b"\0\0"].concat(), 4, "NUL"),
        ([&big[..], b"\xd8\x3e\0\n"].concat(), 4, "lone surrogate 0xD83E"),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let mut fetch =
            Command::new(std::env::current_exe().unwrap().with_file_name("../examples/fetch"));
        let output =
            fetch.arg(&url).arg(file.path()).env("NO_PROXY", "127.0.0.1").output().unwrap();
        let place = format!("{}, line {line}:", file.path().display());
        assert_has_line(&String::from_utf8_lossy(&output.stderr), &[&place, cause]);
        assert!(!output.status.success());
    }
    assert!(traffic.lock().unwrap().requests.is_empty());
}

#[test]
fn jobs_drains_on_either_signal() {
    for signal in [Signal::INT, Signal::TERM] {
        let mut jobs = Running::start("jobs", &[]);
        jobs.line_with(r#"job "letter 40" failed: no such address"#);
        jobs.signal(signal);
        let output = jobs.output();
        let numbers =
            output.lines().last().unwrap().split([' ', ',']).filter_map(|word| word.parse().ok());
        let [accepted, delivered, failed] = numbers.collect::<Vec<u32>>()[..] else {
            panic!("{output}")
        };
        assert!(accepted < 400 && accepted == delivered + failed, "{output}");
    }
}

#[test]
fn crawl_reports_each_page_once_down_to_its_depth() {
    let output = Running::start("crawl", &[]).output();
    assert_eq!(output.lines().count(), 6, "{output}");
    for line in [
        ["fetched", "/flaky"],
        ["fetched", "/docs/guide"],
        ["failed", "/missing"],
        ["timed out", "/stuck"],
    ] {
        assert_has_line(&output, &line);
    }
}

#[cfg(feature = "process")]
#[test]
fn isolate_loses_only_the_bad_tasks() {
    let output = Running::start("isolate", &[]).output();
    for line in [
        "(10000): 1229",
        "(50000): 5133",
        "(100000): 9592",
        "SIGABRT",
        "panicked: this task",
        "Spin: timed out",
    ] {
        assert_has_line(&output, &[line]);
    }
}
